"""Matching by label: the index and columns of data frames, and the names of a network's agents.

The rule is in `order`. The same labels in another order are matched. Labels that are partly shared
and contradict position are refused. Anything else goes by position.
"""

import sys
from collections.abc import Collection, Hashable, Iterable, Sequence
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from flockopt._input import frames, nested

Labels = Collection[Hashable] | None


class Numbers(tuple[Hashable, ...]):
    """Labels that only number the agents. Others' numbers may be off by one, and are no clash."""


class Axes(tuple[Labels, ...]):
    """The labels of each axis of an array. It is empty, and so false, if no axis has any."""

    def __new__(cls, each: Iterable[Labels] = ()) -> "Axes":
        each = tuple(each)
        return super().__new__(cls, each if any(it is not None for it in each) else ())

    @property
    def rows(self) -> Labels:
        return self[0] if self else None

    @property
    def columns(self) -> Labels:
        return self[-1] if self else None

    def record(self) -> list[Any]:
        """In plain values: a list for names, and a tuple for `Numbers`."""
        return [None if it is None else (tuple if type(it) is Numbers else list)(it) for it in self]

    @classmethod
    def restored(cls, record: list[Any]) -> "Axes":
        return cls(Numbers(each) if isinstance(each, tuple) else each for each in record)


NONE = Axes()
_ONLY_ARRAYS = {np.ndarray}


def first(candidates: Iterable[Labels]) -> Labels:
    for each in candidates:
        if each is not None:
            return each
    return None


def merged(candidates: Iterable[Sequence[Labels]]) -> Axes:
    """For each axis, the labels of the first candidate that has some there."""
    known = list(filter(None, candidates))
    return Axes(map(first, zip_longest(*known))) if known else NONE


def of_agents(network: Labels, data: Labels) -> Labels:
    """What to match agents by: the network's names, else the data's, else the network's numbers."""
    return first([data, network] if isinstance(network, Numbers) else [network, data])


def some(labels: Labels, places: Iterable[int]) -> Labels:
    if labels is None:
        return None
    kind = Numbers if isinstance(labels, Numbers) else tuple
    return kind(map(list(labels).__getitem__, places))


def joined(parts: Sequence[Labels]) -> Labels:
    """Those of groups of agents, one after the other, if every group has some."""
    known = [part for part in parts if part is not None]
    return tuple(chain.from_iterable(known)) if len(known) == len(parts) else None


def order(name: str, given: Labels, wanted: Labels) -> list[int] | None:
    """Which of `given` to put at each place, or None to go by position.

    If `given` is the longer, as when agents join, its other labels follow in their own order.
    """
    if given is None or wanted is None or given is wanted:
        return None
    if hasattr(given, "equals") and given.equals(wanted):
        return None
    only_numbers = isinstance(given, Numbers) or isinstance(wanted, Numbers)
    ours, theirs = list(wanted), list(given)
    leading = ours[: len(theirs)]
    if theirs[: len(ours)] == leading or (only_numbers and len(ours) != len(theirs)):
        return None
    places = {label: k for k, label in enumerate(theirs)}
    if len(places) == len(theirs) and len(places.keys() & leading) == len(leading):
        return [*map(places.pop, leading), *places.values()]
    if not only_numbers:
        _refuse_a_clash(name, theirs, ours)
    return None


def _refuse_a_clash(name: str, given: list[Hashable], wanted: list[Hashable]) -> None:
    # By their text, so that 1 and "1" in different places are noticed too.
    in_given, in_wanted = set(map(str, given)), set(map(str, wanted))
    for k, (found, expected) in enumerate(zip(given, wanted, strict=False)):
        differ = str(found) != str(expected)
        if differ and (str(found) in in_wanted or str(expected) in in_given):
            raise ValueError(
                f"{name} cannot be matched by label: {found!r:.60} is at position {k}, where "
                f"{expected!r:.60} belongs. Give each of the same labels once, or give none"
            )


def _is_pandas(value: object) -> bool:
    return isinstance(value, frames.pandas_types())


def _carries_labels(kind: type) -> bool:
    return issubclass(kind, frames.pandas_types()) or frames.is_foreign(kind)


def _of_index(index: Any) -> Labels:
    """A default index, from 0 to n - 1 and with no name, is no label."""
    default = index.name is None and index.equals(sys.modules["pandas"].RangeIndex(len(index)))
    return None if default else index


def _items(value: Any) -> Any:
    """What is in a list or in a Series of objects, if any of that has labels of its own."""
    if frames.may_exist() and nested.is_list(items := nested.held(value)):
        return items if any(map(_carries_labels, nested.types_in(items))) else None
    return None


def _is_plain(value: Any) -> bool:
    """A quick test for most of what has no labels."""
    if type(value) is list:
        return set(map(type, value)) == _ONLY_ARRAYS
    return value is None or (type(value) is np.ndarray and not value.dtype.hasobject)


def of(value: Any) -> Axes:
    """The labels that an argument carries. In a list, the first item that has some counts."""
    if _is_plain(value) or not frames.may_exist():
        return NONE
    if frames.is_foreign(type(value)):
        return Axes([None, frames.names(value)])
    if (items := _items(value)) is None and not _is_pandas(value):
        return NONE
    own = list(map(_of_index, value.axes)) if _is_pandas(value) else [None]
    inner = NONE if items is None else merged(map(of, items))
    found = Axes([*own, *inner])
    return found and Axes([*found, *[None] * (nested.depth(value) - len(found))])


def columns_of(argument: object) -> Labels:
    """The labels of the variables, in an array or in a cost, a set or a regulariser."""
    if argument is None:
        return None
    axes = getattr(argument, "_axes", None)
    return (axes if isinstance(axes, Axes) else of(argument)).columns


def matched(name: str, value: Any, axes: Sequence[Labels]) -> Any:
    """`value`, with its leading axes in the order of these labels."""
    if not axes or (type(value) is np.ndarray and not value.dtype.hasobject):
        return value
    if frames.is_foreign(type(value)) and len(axes) > 1:
        found = order(f"the columns of {name}", frames.names(value), axes[1])
        return frames.in_order(value, found) if found else value
    if _is_pandas(value):
        for axis, (index, wanted) in enumerate(zip(value.axes, axes, strict=False)):
            what = f"the {('index', 'columns')[axis]} of {name}"
            if wanted is not None and (found := order(what, _of_index(index), wanted)):
                value = value.take(found, axis=axis)
    if (inner := Axes(axes[1:])) and (items := _items(value)) is not None:
        return [matched(f"{name}[{k}]", item, inner) for k, item in enumerate(items)]
    return value


def followed(name: str, value: Any, axes: Sequence[Labels]) -> tuple[Any, Axes]:
    """For data that comes at every tick: it, matched to the last, and the labels for the next."""
    value = matched(name, value, axes)
    return value, merged([of(value), axes])


def square(name: str, value: Any, wanted: Labels = None) -> Any:
    """Matrices whose rows and columns name the same things, in one order: `wanted`, if given."""
    if not (axes := of(value)):
        return value
    return matched_from_end(name, value, [first([wanted, *axes[-2:]])] * 2)


def matched_from_end(name: str, value: Any, axes: Sequence[Labels]) -> Any:
    """The same for trailing axes, as in broadcasting: one point for all, or one for each agent."""
    if not axes or not (count := len(of(value))):
        return value
    return matched(name, value, ([None] * count + list(axes))[-count:])
