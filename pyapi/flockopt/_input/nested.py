"""What lists of lists hold. NumPy drops the masks and the labels of whatever it finds in them."""

import sys
from collections import UserList, deque
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from flockopt._input import frames

LISTS = list, tuple, deque, UserList
_MOST_AXES = 32  # NumPy 1's limit. It also ends the search of a list that holds itself.


def is_list(value: object) -> bool:
    """Whether it is a row of other things, as an array of objects is."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1
    return isinstance(value, LISTS)


def held(value: Any) -> Any:
    """The array in a Series, which may be one of objects. Anything else is returned as it is."""
    pandas = sys.modules.get("pandas")
    return value.values if pandas and isinstance(value, pandas.Series) else value


def depth(value: Any) -> int:
    """The number of axes, going by the first item of each list."""
    count = 0
    while is_list(value := held(value)) and count < _MOST_AXES:
        count, value = count + 1, value[0] if len(value) else None
    return count + (2 if frames.is_foreign(type(value)) else getattr(value, "ndim", 0))


def types_in(value: Any) -> set[type]:
    """The types at every depth of a list. It looks at each number without running Python code."""
    levels: list[set[type]] = []
    while len(levels) < _MOST_AXES:
        items: Iterable[Any] = value
        for kinds in levels:
            if not all(issubclass(kind, LISTS) for kind in kinds):
                items = (item for item in items if isinstance(item, LISTS))
            items = chain.from_iterable(items)
        levels.append(set(map(type, items)))
        if not any(issubclass(kind, LISTS) for kind in levels[-1]):
            break
    return set().union(*levels)


def any_masked(value: Any) -> bool:
    """Whether an array, or any array within a list, has a masked entry."""
    if (ma := sys.modules.get("numpy.ma")) is None:
        return False
    if isinstance(value, ma.MaskedArray) and ma.is_masked(value):
        return True
    if not is_list(value) or not any(issubclass(t, ma.MaskedArray) for t in types_in(value)):
        return False
    return any(map(any_masked, value))
