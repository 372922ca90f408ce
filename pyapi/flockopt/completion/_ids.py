"""From any hashable ids to rows and columns."""

import numbers
import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from enum import Enum
from itertools import count, filterfalse, repeat
from typing import Any, NamedTuple

import numpy as np

from flockopt._input import checks, rounding
from flockopt_core.support.arrays import Ints


class Batch(NamedTuple):
    """Some ids, as the distinct ones and where each entry is among those."""

    distinct: list[Hashable]
    places: Ints
    single: bool  # Whether it was one id, and not a sequence.


def read(name: str, value: Any) -> Batch:
    checks.unmasked(name, value)
    if hasattr(value, "to_numpy") and hasattr(value, "ndim"):
        array = value.to_numpy()  # Dates must stay as pandas gives them, which hash differently.
        value = value if array.dtype.kind in "mM" and array.ndim == 1 else array
    elif hasattr(value, "to_pylist"):  # The entries of a PyArrow array are not Python's numbers.
        value = value.to_pylist()
    if isinstance(value, np.ndarray) and value.ndim != 1:
        if value.ndim:
            raise ValueError(f"{name} must have shape (n,), got {value.shape}")
        value = value[()]
    if isinstance(value, set | dict):
        raise TypeError(f"{name} must be in order, like a list, got {checks.describe(value)}")
    single = isinstance(value, str | bytes | frozenset | Enum) or not isinstance(value, Iterable)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufUS":
        values, places = np.unique(value, return_inverse=True)
        distinct = values.tolist()
        if value.dtype.kind != "f":
            return Batch(distinct, places, False)
        if rounding.is_single(value.dtype):
            _require_exact(name, values)
    else:
        seen: dict[Hashable, int] = {}
        try:
            found = [seen.setdefault(each, len(seen)) for each in ([value] if single else value)]
        except TypeError as error:
            raise TypeError(f"{name} must be hashable: {error}") from None
        distinct, places = list(seen), np.array(found, np.int64)
    for each in distinct:
        if _is_missing(each):
            raise ValueError(f"{name} must not have missing values, got {each!r}")
    return Batch(distinct, places, single)


def _require_exact(name: str, ids: np.ndarray) -> None:
    large = np.isfinite(ids) & (abs(ids) >= 2 ** (np.finfo(ids.dtype).nmant + 1))
    if large.any():
        raise ValueError(
            f"{name} holds {ids[large][0]:.0f} as {ids.dtype}, which cannot tell such large ids "
            "from their neighbours; read them as integers"
        )


def _kind(of: type) -> type:
    """Ids of one kind can be equal to each other."""
    return next((kind for kind in (numbers.Number, str, bytes) if issubclass(of, kind)), of)


def _spelling(value: Any) -> Hashable:
    """What 1, "1", "1.0" and b"1" have in common, as do a date or a UUID and its text."""
    if isinstance(value, numbers.Number):
        return value
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    for number in int, float:
        with suppress(ValueError):
            return number(text)
    return text.removesuffix(" 00:00:00")


def _is_missing(value: Any) -> bool:
    """None, NaN and their like in pandas, most of which could never be looked up again."""
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True


class Index:
    """Numbers ids in the order of their arrival."""

    def __init__(self, ids: Iterable[Hashable] = ()) -> None:
        self.ids = list(ids)
        self._numbers = dict(zip(self.ids, count()))
        self._types = set(map(type, self.ids))
        self._spelled: dict[type, dict[Hashable, Hashable]] = {}  # Filled once kinds have differed.
        self._n_spelled = 0

    def read(self, name: str, value: Any, *, adding: bool = False) -> Batch:
        """An unknown id that spells a known one of another type is refused, unless it is added."""
        with suppress(TypeError):
            if isinstance(value, tuple) and value and value in self._numbers:
                return read(name, [value])._replace(single=True)
        batch = read(name, value)
        types = self._types.union(map(type, batch.distinct))
        if len(types) > 1 and len(set(map(_kind, types))) > 1 and (pair := self._twins(batch)):
            problem = f"{name} has {pair[0]!r}, but the model knows that id as {pair[1]!r}"
            if not adding:
                raise TypeError(f"{problem}; give ids in one type")
            warnings.warn(f"{problem}; they now count as two", stacklevel=4)
        return batch

    def _twins(self, batch: Batch) -> tuple[Hashable, Hashable] | None:
        for each in self.ids[self._n_spelled :]:
            self._spelled.setdefault(_kind(type(each)), {})[_spelling(each)] = each
        self._n_spelled = len(self.ids)
        for each in filterfalse(self._numbers.__contains__, batch.distinct):
            for kind, known in self._spelled.items():
                if kind is not _kind(type(each)) and _spelling(each) in known:
                    return each, known[_spelling(each)]
        return None

    def find(self, batch: Batch) -> Ints:
        """The number of each entry, or -1 for an unknown id."""
        return self._numbered(batch)[batch.places]

    def _numbered(self, batch: Batch) -> Ints:
        found = map(self._numbers.get, batch.distinct, repeat(-1))
        return np.fromiter(found, np.int64, len(batch.distinct))

    def add(self, batch: Batch) -> Ints:
        """Number the new ids, and return the numbers of all the distinct ones."""
        numbers, first = self._numbered(batch), len(self.ids)
        if len(unknown := (numbers < 0).nonzero()[0]):
            self.ids += map(batch.distinct.__getitem__, unknown.tolist())
            self._types.update(map(type, self.ids[first:]))
            self._numbers.update(zip(self.ids[first:], count(first)))
            numbers[unknown] = np.arange(first, len(self.ids))
        return numbers

    def truncate(self, length: int) -> None:
        """Forget all but the first ids."""
        for each in self.ids[length:]:
            self._numbers.pop(each, None)
        del self.ids[length:]
        self._spelled, self._n_spelled = {}, 0
