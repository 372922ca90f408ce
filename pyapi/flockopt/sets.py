"""Closed convex sets, for use as constraints."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from flockopt import _checks
from flockopt_core.arrays import Floats
from flockopt_core.sets import Kind, project_in_place, scratch_length

__all__ = ["Affine", "Ball", "Box", "ConvexSet", "Halfspace", "Intersection", "L1Ball", "Simplex"]

_NO_COMMON_POINT = "the sets of the intersection have no common point, or only just touch"

# The exact projection onto a polyhedron takes time cubic in the dimension.
_EXACT_UP_TO = 300


def _spec(kind: Kind, parameters: Sequence[ArrayLike]) -> Floats:
    spec = np.concatenate([[kind, 0.0], *map(np.ravel, parameters)])
    spec[1] = len(spec)
    return spec


class ConvexSet(ABC):
    """What all sets can do. ``a & b`` is their intersection.

    Examples
    --------
    >>> import flockopt as fo
    >>> disk = fo.sets.Ball([0, 0], 1)
    >>> disk.project([3, 4]), float(disk.distance([3, 4])), disk.contains([[0, 1], [1, 1]])
    (array([0.6, 0.8]), 4.0, array([ True, False]))
    """

    _kind: Kind
    _dim: int | None = None
    _separable = False  # Whether it constrains each coordinate by itself.

    @property
    def dim(self) -> int | None:
        """The dimension, or None for a set that fits any."""
        return self._dim

    @abstractmethod
    def _parameters(self, dim: int) -> list[ArrayLike]:
        """The pieces of the encoding that `flockopt_core/sets.pxd` lists for this kind."""

    def _encode(self, dim: int) -> Floats:
        return _spec(self._kind, self._parameters(dim))

    def project(self, x: ArrayLike) -> Floats:
        """The nearest point of the set to each point of `x`, which has shape (..., dim)."""
        points = _checks.floats("x", x)
        if points.ndim == 0 or points.shape[-1] == 0 or self._dim not in (None, points.shape[-1]):
            raise ValueError(f"x must have shape (..., {self._dim or 'dim'}), got {points.shape}")
        _Projector(self, points.shape[-1])(points)
        return points

    def distance(self, x: ArrayLike) -> Floats:
        """The Euclidean distance from each point of `x`, shape (..., dim), to the set."""
        return np.hypot.reduce(self.project(x) - _checks.floats("x", x), axis=-1, initial=0.0)

    def contains(self, x: ArrayLike, *, rtol: float = 1e-9, atol: float = 1e-12) -> np.ndarray:
        """Whether each point of `x` is within ``atol + rtol * max(abs(point))`` of the set."""
        rtol = _checks.number("rtol", rtol, at_least=0)
        atol = _checks.number("atol", atol, at_least=0)
        return self.distance(x) <= atol + rtol * abs(_checks.floats("x", x)).max(axis=-1)

    def __and__(self, other: "ConvexSet") -> "Intersection":
        return Intersection(self, other) if isinstance(other, ConvexSet) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self._dim})"


class _Projector:
    """A set encoded for one dimension, with the scratch that the kernels need."""

    def __init__(self, convex_set: ConvexSet, dim: int) -> None:
        self.dim = dim
        self.spec = convex_set._encode(dim)
        self.work = np.empty(scratch_length(self.spec, dim))
        iterative = self.spec[0] >= Kind.POLYHEDRON
        self._batch = max(1, (2**10 if iterative else 2**22) // dim)

    @property
    def handle(self) -> tuple[int, int]:
        return self.spec.ctypes.data, self.work.ctypes.data

    def __call__(self, points: Floats) -> Floats:
        """Project C-ordered points in place."""
        rows = points.reshape(-1, self.dim)
        for start in range(0, len(rows), self._batch):  # Ctrl-C is heard between batches.
            if not project_in_place(self.spec, rows[start : start + self._batch], self.work):
                raise ValueError(_NO_COMMON_POINT)
        return points


def _number_or_vector(name: str, value: ArrayLike, *, finite: bool = True) -> Floats:
    array = _checks.floats(name, value, finite=finite)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or have shape (dim,), got shape {array.shape}")
    return array


class Box(ConvexSet):
    """The points with ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float or array_like, shape (dim,)
        The bounds, which may be infinite. A number applies to every coordinate.

    Examples
    --------
    >>> Box(0, [1, float("inf")]).project([-2, 5])
    array([0., 5.])
    """

    _kind = Kind.BOX
    _separable = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low = _number_or_vector("lower", lower, finite=False)
        high = _number_or_vector("upper", upper, finite=False)
        if low.ndim and high.ndim:
            _checks.has_shape("upper", high, low.shape)
        self._bounds = low, high = np.broadcast_arrays(low, high)
        good = (low <= high) & (low < np.inf) & (high > -np.inf)
        if not good.all():
            k = good.argmin()
            raise ValueError(
                f"lower and upper must enclose a number, got {low.flat[k]} and {high.flat[k]}"
            )
        self._dim = low.size if low.ndim else None

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [np.broadcast_to(bound, dim) for bound in self._bounds]


class _NormBall(ConvexSet):
    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._center = _number_or_vector("center", center)
        self._radius = _checks.number("radius", radius, at_least=0)
        self._dim = self._center.size if self._center.ndim else None

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._radius, np.broadcast_to(self._center, dim)]


class Ball(_NormBall):
    """The points within a Euclidean distance of a centre.

    Parameters
    ----------
    center : float or array_like, shape (dim,)
        A number applies to every coordinate.
    radius : float
        Zero or more.

    Examples
    --------
    >>> Ball([1, 1], 2).project([1, 9])
    array([1., 3.])
    """

    _kind = Kind.BALL


class L1Ball(_NormBall):
    """The points with ``sum(abs(x - center)) <= radius``.

    Parameters
    ----------
    center : float or array_like, shape (dim,)
        A number applies to every coordinate.
    radius : float
        Zero or more.

    Examples
    --------
    >>> L1Ball(0, 1).project([2, 0.5])
    array([1., 0.])
    """

    _kind = Kind.L1_BALL


def _unit_rows(rows: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Scale equations to rows of length one; a zero row stays as it is."""
    lengths = np.hypot.reduce(rows, axis=1, initial=0.0)
    lengths[lengths == 0] = 1.0
    with np.errstate(over="ignore"):
        offsets = offsets / lengths
    _checks.all_finite("b, divided by the length of its row,", offsets)
    return rows / lengths[:, None], offsets


class Halfspace(ConvexSet):
    """The points with ``a @ x <= b``.

    Parameters
    ----------
    a : array_like, shape (dim,)
        The outward normal, which must not be zero.
    b : float
        The offset.

    Examples
    --------
    >>> Halfspace([0, 2], 2).project([5, 4])
    array([5., 1.])
    """

    _kind = Kind.HALFSPACE

    def __init__(self, a: ArrayLike, b: float) -> None:
        normal = _checks.floats("a", a, ("dim",))
        if not normal.any():
            raise ValueError("a must have a non-zero entry, got all zeros")
        self._normal, self._offset = _unit_rows(normal[None], np.array([_checks.number("b", b)]))
        self._dim = normal.size

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._offset, self._normal]


class Affine(ConvexSet):
    """The solutions of ``A @ x == b``.

    Parameters
    ----------
    A : array_like, shape (m, dim) or (dim,)
        The rows may depend on each other, as long as a solution exists.
    b : array_like, shape (m,), or float
        The right-hand side.

    Examples
    --------
    >>> Affine([[1, 1]], [2]).project([3, 3]).round(6)
    array([1., 1.])
    """

    _kind = Kind.AFFINE

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        rows = _checks.floats("A", np.atleast_2d(_checks.real_array("A", A)), ("m", "dim"))
        offsets = _checks.floats("b", np.atleast_1d(_checks.real_array("b", b)), (len(rows),))
        rows, offsets = _unit_rows(rows, offsets)
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        rank = int((singular > max(rows.shape) * np.finfo(float).eps * singular[0]).sum())
        reachable = left[:, :rank].T @ offsets
        missed = abs(left[:, :rank] @ reachable - offsets).max()
        if missed > 1e-9 * abs(offsets).max():
            raise ValueError(f"A @ x == b has no solution: the nearest misses by {missed:.3g}")
        self._planes = np.column_stack([reachable / singular[:rank], right[:rank]])
        self._dim = rows.shape[1]

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._planes]


class Simplex(ConvexSet):
    """The points with ``x >= 0`` and ``sum(x) == total``, in any dimension.

    Parameters
    ----------
    total : float, default 1
        Positive.

    Examples
    --------
    >>> Simplex().project([1, 0.5, -1])
    array([0.75, 0.25, 0.  ])
    """

    _kind = Kind.SIMPLEX

    def __init__(self, total: float = 1.0) -> None:
        self._total = _checks.positive("total", total)

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._total]


class Intersection(ConvexSet):
    """The points that lie in all of some sets.

    Its projection is exact if no member is a `Ball`, and otherwise iterative. It raises
    ValueError if the sets have no common point.

    Parameters
    ----------
    *sets : ConvexSet
        One or more sets, or one list of them.

    Examples
    --------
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
            member = _convex_set(f"sets[{k}]", item)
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
                raise ValueError(_NO_COMMON_POINT) from None

    def _parameters(self, dim: int) -> list[ArrayLike]:
        specs = [member._encode(dim) for member in self._members]
        flat = [spec for spec in specs if spec[0] != Kind.BALL]
        if len(flat) > 1 and dim <= _EXACT_UP_TO:
            specs = [_spec(Kind.POLYHEDRON, flat), *(s for s in specs if s[0] == Kind.BALL)]
        return [len(specs), *specs]

    def _encode(self, dim: int) -> Floats:
        count, *specs = self._parameters(dim)
        return np.asarray(specs[0]) if count == 1 else _spec(self._kind, [count, *specs])


class _Product(ConvexSet):
    """Consecutive runs of coordinates, each in its own simple set."""

    _kind = Kind.PRODUCT

    def __init__(self, parts: list[tuple[ConvexSet, int]]) -> None:
        self._parts, self._dim = parts, sum(dim for _, dim in parts)

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [np.r_[size, part._encode(size)] for part, size in self._parts]


def _convex_set(name: str, value: object) -> ConvexSet:
    if not isinstance(value, ConvexSet):
        raise TypeError(f"{name} must be a set from flockopt.sets, got {_checks.describe(value)}")
    return value


def _checked_constraint(value: object, dim: int) -> ConvexSet | None:
    """A solver's `constraint` argument."""
    constraint = None if value is None else _convex_set("constraint", value)
    if constraint is not None and constraint.dim not in (None, dim):
        raise ValueError(f"constraint has dim {constraint.dim}, but the problem has {dim}")
    return constraint
