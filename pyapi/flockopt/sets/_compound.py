"""Sets that are made of other sets."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt.sets._set import NO_COMMON_POINT, ConvexSet, as_set, encoded
from flockopt.sets._simple import Affine
from flockopt_core.arrays import Floats
from flockopt_core.sets import Kind

# The exact projection onto a polyhedron takes time cubic in the dimension.
_EXACT_UP_TO = 300


class Intersection(ConvexSet):
    """The points that lie in all of some sets.

    Its projection is exact if all the members have flat faces, and otherwise iterative. It raises
    ValueError if the sets have no common point.

    Parameters
    ----------
    *sets : ConvexSet
        One or more sets, or one list of them.

    Examples
    --------
    >>> from flockopt.sets import Ball, Halfspace
    >>> Intersection(Ball(0, 1), Halfspace([0, 1], 0.6)).project([3, 3]).round(6)
    array([0.8, 0.6])
    """

    _kind = Kind.INTERSECTION

    def __init__(self, *sets: ConvexSet | list[ConvexSet]) -> None:
        given = sets[0] if len(sets) == 1 and isinstance(sets[0], list | tuple) else sets
        if not given:
            raise ValueError("sets must hold at least one set, got none")
        self._members: list[ConvexSet] = []
        for k, item in enumerate(given):
            member = as_set(f"sets[{k}]", item)
            self._members += member._members if isinstance(member, Intersection) else [member]
        dims = {member.dim for member in self._members if member.dim is not None}
        if len(dims) > 1:
            raise ValueError(f"sets must have one dimension, got {sorted(dims)}")
        self._dim = dims.pop() if dims else None

        # One affine set is cheaper than several, and shows at once whether they conflict.
        planes = [member._planes for member in self._members if isinstance(member, Affine)]
        if len(planes) > 1 and len(equations := np.vstack(planes)):
            others = [member for member in self._members if not isinstance(member, Affine)]
            try:
                self._members = [Affine(equations[:, 1:], equations[:, 0]), *others]
            except ValueError:
                raise ValueError(NO_COMMON_POINT) from None

    def _parameters(self, dim: int) -> list[ArrayLike]:
        specs = [member._encode(dim) for member in self._members]
        apart = [spec for spec in specs if spec[0] in (Kind.BALL, Kind.CUSTOM)]
        if len(specs) - len(apart) > 1 and dim <= _EXACT_UP_TO:
            faceted = [p for p in self._pieces(dim) if p[0] not in (Kind.BALL, Kind.CUSTOM)]
            specs = [encoded(Kind.POLYHEDRON, faceted), *apart]
        return [len(specs), *specs]

    def _in_units(self, units: Floats) -> ConvexSet | None:
        members = [part for member in self._members if (part := member._in_units(units))]
        return Intersection(members) if len(members) == len(self._members) else None

    def _pieces(self, dim: int) -> list[Floats]:
        return [piece for member in self._members for piece in member._pieces(dim)]

    def _encode(self, dim: int) -> Floats:
        count, *specs = self._parameters(dim)
        return np.asarray(specs[0]) if count == 1 else encoded(self._kind, [count, *specs])


class Product(ConvexSet):
    """Consecutive runs of coordinates, each in its own simple set."""

    _kind = Kind.PRODUCT

    def __init__(self, parts: list[tuple[ConvexSet, int]]) -> None:
        self._parts, self._dim = parts, sum(dim for _, dim in parts)

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [np.r_[size, part._encode(size)] for part, size in self._parts]
