"""What every set can do, which includes meeting others."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._stored import Given, Labelled, Table
from flockopt.sets._faces import Faces
from flockopt_core.costs.callback import take_error
from flockopt_core.sets.projections import Kind, project_in_place, scratch_length
from flockopt_core.support.arrays import Floats

T = TypeVar("T")

NO_COMMON_POINT = "the set is empty: its parts have no common point, or only just touch"

# The exact projection onto a polyhedron takes time cubic in the dimension.
_EXACT_UP_TO = 300


def projection_error() -> BaseException:
    """Why a kernel's projection failed."""
    return take_error(ValueError(f"{NO_COMMON_POINT}; or a regulariser outweighs it by far"))


def encoded(kind: Kind, parameters: Sequence[ArrayLike]) -> Floats:
    spec = np.concatenate([[kind.value, 0.0], *parameters], axis=None)
    spec[1] = len(spec)
    return spec


class ConvexSet(Labelled, ABC):
    """What all sets can do. ``a & b`` is their intersection.

    Examples
    --------
    >>> import flockopt as fo
    >>> disk = fo.sets.Ball([0, 0], 1)
    >>> disk.project([3, 4]), float(disk.distance([3, 4])), disk.contains([[0, 1], [1, 1]])
    (array([0.6, 0.8]), 4.0, array([ True, False]))
    """

    _needs_python = False  # Whether its projection calls back into the interpreter.
    _kind: Kind
    _dim: int | None = None
    _separable = False  # Whether it constrains each coordinate by itself.

    @property
    def dim(self) -> int | None:
        """The dimension, or None for a set that fits any."""
        return self._dim

    @abstractmethod
    def _parameters(self, dim: int) -> list[ArrayLike]:
        """The pieces of the encoding that the core's `sets/projections.pxd` lists for this kind."""

    def _encode(self, dim: int) -> Floats:
        return encoded(self._kind, self._parameters(dim))

    def _pieces(self, dim: int) -> list[Floats]:
        """Encoded sets that `cut` accepts, of which this one is the intersection."""
        return [self._encode(dim)]

    def _in_units(self, units: Floats) -> "ConvexSet | None":
        """The same set in the variables x / units, if that is a set of the same kind."""
        return None

    def _faces(self, dim: int) -> Faces | None:
        """None unless it is a polyhedron with few of them."""
        return None

    def _allows(self, x: Floats, direction: Floats) -> bool:
        """Whether it is known to hold the whole ray from its point x in that direction."""
        faces = self._faces(len(x))
        return faces is not None and faces.allow(direction)

    @classmethod
    def _merged(cls, members: list["ConvexSet"]) -> list["ConvexSet"]:
        """An intersection's members, with those of this kind made one if that is cheaper."""
        return members

    def _points(self, x: ArrayLike) -> Floats:
        return checks.floats("x", labels.matched_from_end("x", x, self._axes) if self._axes else x)

    def project(self, x: ArrayLike) -> Floats:
        """The nearest point of the set to each point of `x`, which has shape (..., dim)."""
        points = self._points(x)
        if points.ndim == 0 or points.shape[-1] == 0 or self._dim not in (None, points.shape[-1]):
            raise ValueError(f"x must have shape (..., {self._dim or 'dim'}), got {points.shape}")
        Projector(self, points.shape[-1])(points)
        return points

    def distance(self, x: ArrayLike) -> Floats:
        """The Euclidean distance from each point of `x`, shape (..., dim), to the set."""
        return np.hypot.reduce(self.project(x) - self._points(x), axis=-1, initial=0.0)

    def contains(self, x: ArrayLike, *, rtol: float = 1e-9, atol: float = 1e-12) -> np.ndarray:
        """Whether each point of `x` is within ``atol + rtol * max(abs(point))`` of the set."""
        rtol = checks.number("rtol", rtol, at_least=0)
        atol = checks.number("atol", atol, at_least=0)
        return self.distance(x) <= atol + rtol * abs(checks.floats("x", x)).max(axis=-1)

    def __and__(self, other: "ConvexSet") -> "ConvexSet":
        return Intersection(self, other) if isinstance(other, ConvexSet) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self._dim})"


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

    _table = Table(sets=Given("_members"))

    @property
    def _needs_python(self) -> bool:  # type: ignore[override]
        return any(member._needs_python for member in self._members)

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

        self._members, self._axes = in_one_order(self._members)
        for kind in {type(member) for member in self._members}:
            self._members = kind._merged(self._members)

    def _construct(self, sets: list[ConvexSet]) -> None:
        Intersection.__init__(self, sets)

    def _permuted(self, name: str, order: list[int]) -> "Intersection":
        return Intersection([member._reordered(name, order) for member in self._members])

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

    def _faces(self, dim: int) -> Faces | None:
        each = [faces for member in self._members if (faces := member._faces(dim))]
        return reduce(Faces.meeting, each) if len(each) == len(self._members) else None

    def _allows(self, x: Floats, direction: Floats) -> bool:
        return all(member._allows(x, direction) for member in self._members)

    def _pieces(self, dim: int) -> list[Floats]:
        return [piece for member in self._members for piece in member._pieces(dim)]

    def _encode(self, dim: int) -> Floats:
        count, *specs = self._parameters(dim)
        return np.asarray(specs[0]) if count == 1 else encoded(self._kind, [count, *specs])


class Projector:
    """A set encoded for one dimension, with the scratch that the kernels need."""

    def __init__(self, convex_set: ConvexSet, dim: int) -> None:
        self.set, self.dim = convex_set, dim  # The encoding may point into the set.
        self.spec = convex_set._encode(dim)
        self.work = np.empty(scratch_length(self.spec, dim))
        iterative = self.spec[0] >= Kind.CUSTOM
        self._batch = max(1, (2**10 if iterative else 2**22) // dim)

    @property
    def handle(self) -> tuple[int, int]:
        return self.spec.ctypes.data, self.work.ctypes.data

    def __call__(self, points: Floats) -> Floats:
        """Project C-ordered points in place."""
        rows = points.reshape(-1, self.dim)
        for start in range(0, len(rows), self._batch):  # Ctrl-C is heard between batches.
            if not project_in_place(self.spec, rows[start : start + self._batch], self.work):
                raise projection_error()
        return points


def as_set(name: str, value: object) -> ConvexSet:
    return checks.instance(name, value, ConvexSet, "a set from flockopt.sets")


def in_columns(name: str, value: T, columns: labels.Labels) -> T:
    """A set with its variables in that order. Anything else is left for a later check."""
    return value._in_columns(name, columns) if isinstance(value, ConvexSet) else value


def in_one_order(
    sets: list[ConvexSet], columns: labels.Labels = None
) -> tuple[list[ConvexSet], labels.Axes]:
    """The sets with their variables in the order of `columns`, or else of the first with labels."""
    axes = labels.merged([[columns], *(member._axes for member in sets)])
    if not axes:
        return sets, axes
    return [it._in_columns(f"sets[{k}]", axes.columns) for k, it in enumerate(sets)], axes


def checked_constraint(value: object, dim: int, columns: labels.Labels = None) -> ConvexSet | None:
    """A solver's `constraint` argument."""
    constraint = None if value is None else as_set("constraint", value)
    if constraint is not None and constraint.dim not in (None, dim):
        raise ValueError(f"constraint has dim {constraint.dim}, but the problem has {dim}")
    return constraint and constraint._in_columns("constraint", columns)
