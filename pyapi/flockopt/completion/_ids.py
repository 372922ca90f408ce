"""From any hashable ids to rows and columns."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from enum import Enum
from itertools import count, repeat
from typing import Any, NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt_core.arrays import Ints


class Batch(NamedTuple):
    """Some ids, as the distinct ones and where each entry is among those."""

    distinct: list[Hashable]
    places: Ints
    single: bool  # Whether it was one id, and not a sequence.


def read(name: str, value: Any) -> Batch:
    if getattr(value, "mask", None) is not None and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; remove them")
    if hasattr(value, "to_numpy") and hasattr(value, "ndim"):
        array = value.to_numpy()  # Dates must stay as pandas gives them, which hash differently.
        value = value if array.dtype.kind in "mM" and array.ndim == 1 else array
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

    def read(self, name: str, value: Any) -> Batch:
        with suppress(TypeError):
            if isinstance(value, tuple) and value and value in self._numbers:
                return read(name, [value])._replace(single=True)
        return read(name, value)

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
            self._numbers.update(zip(self.ids[first:], count(first)))
            numbers[unknown] = np.arange(first, len(self.ids))
        return numbers

    def truncate(self, length: int) -> None:
        """Forget all but the first ids."""
        for each in self.ids[length:]:
            self._numbers.pop(each, None)
        del self.ids[length:]
