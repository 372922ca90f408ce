"""Read a table of numbers as people and spreadsheets save it, or say where it is wrong."""

import codecs
import csv
import math
from pathlib import Path

import numpy as np


def read_columns(path: Path, names: str, *, ids: str = "", header: bool = True) -> np.ndarray:
    """The named columns, as the rows of an array. Those in `ids` must hold whole numbers.

    The text is UTF-8 or UTF-16, split by commas, semicolons, tabs or spaces. Without a `header`,
    the file has just these columns, in this order.
    """
    wanted, whole, rows = names.split(), ids.split(), _rows(path)
    columns = [name.lower() for name in wanted]
    if header and rows:
        line, found = rows.pop(0)
        columns = [name.lower() for name in found]
        if missing := [name for name in wanted if name.lower() not in columns]:
            raise ValueError(f"{path}, line {line}: expected a header with {', '.join(missing)}")
    if not rows:
        raise ValueError(f"{path}: there are no rows of numbers")
    places, table = [columns.index(name.lower()) for name in wanted], []
    for line, cells in rows:
        if len(cells) != len(columns):
            raise ValueError(
                f"{path}, line {line}: expected {len(columns)} fields, got {len(cells)}"
            )
        for name, place in zip(wanted, places, strict=True):
            table.append(number := _number(cells[place]))
            if not (number.is_integer() if name in whole else math.isfinite(number)):
                kind = "a whole number" if name in whole else "a number, such as -1.5"
                raise ValueError(
                    f"{path}, line {line}: {name} must be {kind}, got {cells[place]!r}"
                )
    return np.reshape(table, (len(rows), -1)).T


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """The number and the cells of each line that is not blank, without empty cells at its end."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = [line.rstrip(",;\t \x1a") for line in text.splitlines()]
    first = next(filter(None, lines), "")
    separator = next((mark for mark in "\t;," if mark in first), " ")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader if any(row)]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
