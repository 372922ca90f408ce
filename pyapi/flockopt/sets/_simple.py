"""The sets whose projection has a closed form."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels, rounding
from flockopt._stored import Field, Given, Table
from flockopt.sets._faces import Faces
from flockopt.sets._set import NO_COMMON_POINT, ConvexSet
from flockopt_core.sets.projections import Kind
from flockopt_core.support.arrays import Floats

_CONSISTENT = 1e-9  # How far dependent equations may disagree, beside the largest right-hand side.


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
    _by_column = "lower", "upper"

    _table = Table(
        lower=Given(lambda self: self._bounds[0].copy()),
        upper=Given(lambda self: self._bounds[1].copy()),
    )

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        if type(lower) is not np.ndarray or type(upper) is not np.ndarray:
            upper, self._axes = labels.followed("upper", upper, labels.of(lower))
        low = checks.number_or_vector("lower", lower, finite=False)
        high = checks.number_or_vector("upper", upper, finite=False)
        if low.ndim and high.ndim:
            checks.has_shape("upper", high, low.shape)
        self._bounds = low, high = np.broadcast_arrays(low, high)
        good = (low <= high) & (low < np.inf) & (high > -np.inf)
        if np.count_nonzero(good) < good.size:
            k = good.argmin()
            raise ValueError(
                f"lower and upper must enclose a number, got {low.flat[k]} and {high.flat[k]}"
            )
        self._dim = low.size if low.ndim else None

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [np.broadcast_to(bound, dim) for bound in self._bounds]

    def _faces(self, dim: int) -> Faces:
        lower, upper = (np.full(dim, bound) for bound in self._bounds)
        return Faces.none(dim)._replace(lower=lower, upper=upper)

    def _in_units(self, units: Floats) -> ConvexSet:
        return Box(self._bounds[0] / units, self._bounds[1] / units)


class _NormBall(ConvexSet):
    _by_column = ("center",)

    _table = Table(center=Given("_center"), radius=Given("_radius"))

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._axes = labels.of(center)
        self._center = checks.number_or_vector("center", center)
        self._radius = checks.number("radius", radius, at_least=0)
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
    checks.all_finite("b, divided by the length of its row,", offsets)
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
    _by_column = ("a",)

    _table = Table(
        a=Given(lambda self: self._normal[0]), b=Given(lambda self: float(self._offset[0]))
    )

    def __init__(self, a: ArrayLike, b: float) -> None:
        self._axes = labels.of(a)
        normal = checks.floats("a", a, ("dim",))
        if not normal.any():
            raise ValueError("a must have a non-zero entry, got all zeros")
        self._normal, self._offset = _unit_rows(normal[None], np.array([checks.number("b", b)]))
        self._dim = normal.size

    def _construct(self, a: Floats, b: float) -> None:
        self._normal, self._offset, self._dim = a[None], np.array([b]), a.size  # a has length one.

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._offset, self._normal]

    def _faces(self, dim: int) -> Faces:
        return Faces.none(dim)._replace(inequalities=np.column_stack([self._offset, self._normal]))

    def _in_units(self, units: Floats) -> ConvexSet:
        return Halfspace(self._normal[0] * units, self._offset[0])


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
    _by_column = ("A",)

    _table = Table(
        A=Given(lambda self: self._planes[:, 1:]),
        b=Given(lambda self: self._planes[:, 0]),
        equations=Field("_equations", optional=True),
    )

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        axes = labels.of(A)
        self._axes = labels.Axes(axes[-1:])
        A, b = checks.real_array("A", A), checks.real_array("b", labels.matched("b", b, axes[:-1]))
        rows = checks.floats("A", np.atleast_2d(A), ("m", "dim"))
        rows, offsets = _unit_rows(rows, checks.floats("b", np.atleast_1d(b), (len(rows),)))
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        rank = rounding.rank(rows, singular, A.dtype)
        rounded = rounding.is_single(A.dtype) or rounding.is_single(b.dtype)
        reachable = left[:, :rank].T @ offsets
        missed = abs(left[:, :rank] @ reachable - offsets).max()
        if missed > (rounding.SINGLE if rounded else _CONSISTENT) * abs(offsets).max():
            raise ValueError(f"A @ x == b has no solution: the nearest misses by {missed:.3g}")
        self._planes = np.column_stack([reachable / singular[:rank], right[:rank]])
        # Mixing the rows loses their small entries, which count where a variable is large.
        self._equations = np.column_stack([offsets, rows]) if rank == len(rows) else self._planes
        self._dim = rows.shape[1]

    def _construct(self, A: Floats, b: Floats) -> None:
        self._planes, self._dim = np.column_stack([b, A]), A.shape[1]  # The rows are orthonormal.
        self._equations = self._planes

    @classmethod
    def _merged(cls, members: list[ConvexSet]) -> list[ConvexSet]:
        # One affine set is cheaper than several, and shows at once whether they conflict.
        planes = [member._equations for member in members if isinstance(member, Affine)]
        if len(planes) < 2 or not len(equations := np.vstack(planes)):
            return members
        others = [member for member in members if not isinstance(member, Affine)]
        try:
            merged = Affine(equations[:, 1:], equations[:, 0])
        except ValueError:
            raise ValueError(NO_COMMON_POINT) from None
        merged._axes = labels.merged(it._axes for it in members if isinstance(it, Affine))
        return [merged, *others]

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._planes]

    def _faces(self, dim: int) -> Faces:
        return Faces.none(dim)._replace(equations=self._equations)

    def _in_units(self, units: Floats) -> ConvexSet:
        return (
            Affine(self._planes[:, 1:] * units, self._planes[:, 0]) if len(self._planes) else self
        )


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

    _table = Table(total=Given("_total"))

    def __init__(self, total: float = 1.0) -> None:
        self._total = checks.positive("total", total)

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._total]

    def _faces(self, dim: int) -> Faces:
        total = np.r_[self._total, np.ones(dim)][None]
        return Faces.none(dim)._replace(lower=np.zeros(dim), equations=total)
