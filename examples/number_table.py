"""Read a table of numbers as people and spreadsheets save it, or say where it is wrong."""

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np

Row = tuple[int, list[str]]  # The number of a line, and its cells.


def read_columns(path: Path, names: str, *, ids: str = "", header: bool = True) -> np.ndarray:
    """The named columns, as the rows of an array. Those in `ids` must hold whole numbers.

    The text is UTF-8 or UTF-16, split by commas, semicolons, tabs or spaces, and may begin with a
    title. Without a `header`, the file has just these columns, in this order.
    """
    wanted, whole = names.split(), ids.split()
    separator, columns, rows = _below_the_title(path, _lines(path), wanted, header)
    if not rows:
        raise ValueError(f"{path}: there are no rows of numbers")
    places = [columns.index(name.lower()) for name in wanted]
    commas = separator != "," and _has_decimal_commas(path, rows, places)
    table = []
    for line, cells in rows:
        if len(cells) > len(columns):
            raise ValueError(
                f"{path}, line {line}: expected {len(columns)} fields, got {len(cells)}"
            )
        cells += [""] * (len(columns) - len(cells))
        for name, place in zip(wanted, places, strict=True):
            table.append(number := _number(cells[place], commas))
            if not (number.is_integer() if name in whole else math.isfinite(number)):
                kind = f"a number, such as -1{',' if commas else '.'}5"
                kind = "a whole number" if name in whole else kind
                raise ValueError(
                    f"{path}, line {line}: {name} must be {kind}, got {cells[place]!r}"
                )
    return np.reshape(table, (len(rows), -1)).T


def _lines(path: Path) -> list[str]:
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return [line.rstrip(",;\t \x1a") for line in text.splitlines()]


def _below_the_title(
    path: Path, lines: list[str], wanted: list[str], header: bool
) -> tuple[str, list[str], list[Row]]:
    """The separator, the names of the columns in lower case, and the rows of data.

    A title is whatever comes before the header, or with no header before the first number.
    """
    names, nearest = [name.lower() for name in wanted], None
    for start, line in enumerate(lines):
        separator = next((mark for mark in "\t;," if mark in line), " ")
        for number, cells in _rows(path, lines, start, start + 1, separator):
            if not header and not math.isnan(_number(cells[0], "," in cells[0])):
                return separator, names, _rows(path, lines, start, None, separator)
            columns = [cell.lower() for cell in cells]
            missing = [name for name in wanted if name.lower() not in columns]
            if not missing:
                return separator, columns, _rows(path, lines, start + 1, None, separator)
            if nearest is None or len(missing) < len(nearest[1]):
                nearest = number, missing
    if header and nearest:
        number, missing = nearest
        raise ValueError(f"{path}, line {number}: expected a header with {', '.join(missing)}")
    return " ", names, []


def _rows(path: Path, lines: list[str], start: int, stop: int | None, separator: str) -> list[Row]:
    """Those of some lines that are not blank."""
    reader = csv.reader(lines[start:stop], delimiter=separator, skipinitialspace=True)
    try:
        rows = [(start + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {start + reader.line_num}: {error}") from None
    return [(number, cells) for number, cells in rows if any(cells)]


def _has_decimal_commas(path: Path, rows: list[Row], places: list[int]) -> bool:
    """A comma before exactly three digits may mark thousands, so some other must settle it."""
    found = [
        (line, cells[k]) for line, cells in rows for k in places if "," in "".join(cells[k : k + 1])
    ]
    if found and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in found):
        line, cell = found[0]
        raise ValueError(
            f"{path}, line {line}: {cell!r} could be thousands or decimals; use points"
        )
    return bool(found)


def _number(cell: str, commas: bool) -> float:
    if commas and "." in cell:  # Beside decimal commas, a point marks thousands or is a slip.
        return math.nan
    try:
        return float((cell.replace(",", ".") if commas else cell).replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
