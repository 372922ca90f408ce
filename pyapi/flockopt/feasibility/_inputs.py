"""The arguments that every method on a list of sets takes."""

from collections.abc import Iterable, Sized

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt.sets._set import ConvexSet, as_set, in_one_order
from flockopt_core.support.arrays import Floats, Ints


def sets_and_start(
    sets: Iterable[ConvexSet], x0: ArrayLike | None, columns: labels.Labels = None
) -> tuple[list[ConvexSet], Floats, labels.Axes]:
    """The sets as a list, and a start of their dimension."""
    given = checks.items("sets", sets, "a list of sets")
    members = [as_set(f"sets[{k}]", item) for k, item in enumerate(given)]
    if not members:
        raise ValueError("sets must hold at least one set, got none")
    dims = sorted({member.dim for member in members if member.dim is not None})
    if len(dims) > 1:
        raise ValueError(f"sets must have one dimension, got {dims}")
    members, axes = in_one_order(members, columns)
    if x0 is not None:
        axes = labels.merged([axes, labels.of(x0)])
        start = labels.matched("x0", x0, axes)
        return members, checks.coordinates("x0", start, (dims[0] if dims else "dim",)), axes
    if not dims:
        raise ValueError("all the sets fit any dimension, so x0 must be given to fix it")
    return members, np.zeros(dims[0]), axes


def picked(mandatory: ArrayLike | None, sets: object, count: int) -> Ints:
    """The places of the mandatory sets. A mask is matched to a Series of sets by label."""
    given = () if mandatory is None else mandatory
    return checks.indices("mandatory", given, count, names=labels.of(sets).rows)


def starts_of(parts: Iterable[Sized]) -> Ints:
    """Where each part starts when they are laid end to end, and where the last one ends."""
    return np.cumsum([0, *map(len, parts)], dtype=np.int64)
