"""The base of the costs that are a loss on each row's prediction."""

import math
import struct
from abc import abstractmethod
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from flockopt._input import checks
from flockopt._loading.lazy import cached
from flockopt._stored import (
    Field,
    Given,
    Table,
    restored_matrix,
    stored_matrix,
)
from flockopt.costs._asymptote import CANCELLED, RISING, Asymptote
from flockopt.costs._cost import Cost
from flockopt.costs._rows import Rows, even
from flockopt.costs._scores import Residuals, Scores
from flockopt_core.costs import builtin, losses
from flockopt_core.costs.compiled import Form, bind
from flockopt_core.costs.forms import in_form
from flockopt_core.costs.gram import tiled_gram
from flockopt_core.costs.handle import CFunction, on_arrays
from flockopt_core.costs.sums import Order, Sums
from flockopt_core.linalg.scan import even_table
from flockopt_core.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from typing_extensions import Self

    from flockopt_core.costs.rows import RowSums

# Below this many numbers, forming the normal equations takes as long as a hundred gradients.
_FEW_NUMBERS = 500
_MOST_SHARED = 10_000
_RUN = 4096  # Rows that NumPy takes at a time, where it makes copies of them.
_CLEARLY = 1e-6  # A prediction that moves by this share of its terms does not do so by accident.
_PACK = struct.Struct("d").pack

# The entry of a subclass whose extras are offsets.
OFFSET = Table(offset=Field("_extras", when=lambda cost: cost._extras is not None))


class RowCost(Cost):
    """Agent i's cost is ``sum(weights[i] * loss(X[i] @ x, y[i], c[i])) + l2 * x @ x / 2``.

    A subclass gives the loss and its two derivatives in the prediction z, as plain functions that
    Numba can compile. The loss must be zero at a perfect fit. The slope also runs on vectors of
    predictions, so it may use only what `jit.simd` offers, and `exp`. c is the row's number in
    `_extras`, or 0.
    """

    _greatest_curvature: ClassVar[float | None] = None  # The loss's, if it has one.
    _has_scatter = False
    _l2 = 0.0
    _targets: Floats
    _weights: Floats | None = None
    _extras: Floats | None = None
    _trials: Floats | None = None  # They are a factor of the weights.

    _table = Table(
        rows=Given("_rows.matrix", stored_matrix, restored_matrix),
        counts=Given("_rows.counts"),
        targets="_targets",
        weights=Given("_weights"),
        l2=Given("_l2"),
    )

    @staticmethod
    @abstractmethod
    def _loss(z: float, y: float, c: float) -> float: ...

    @staticmethod
    @abstractmethod
    def _slope(z: float, y: float, c: float) -> float: ...

    @staticmethod
    @abstractmethod
    def _curvature(z: float, y: float, c: float) -> float: ...

    @abstractmethod
    def _far_slopes(self, y: Floats) -> tuple[Floats | float, Floats | float]:
        """The limits of the slope, as the prediction falls and as it rises without end."""

    @property
    def _functions(self) -> losses.Loss:
        return losses.Loss(self._loss, self._slope, self._curvature)

    def _read(self, name: str, X: Any, l2: float, weights: Any, copy: bool) -> Rows:
        """Check and keep all but the targets."""
        rows, given = Rows.read(name, X, sparse=True, copy=checks.flag("copy", copy)), None
        if weights is not None:
            given = rows.one_per_row("weights", weights)
            checks.number("weights", given.min(initial=0.0), at_least=0)
        self._hold(rows, given, checks.number("l2", l2, at_least=0))
        return rows

    def _hold(self, rows: Rows, weights: Floats | None, l2: float) -> None:
        self._rows, self._n_agents, self._dim, self._l2 = rows, rows.n_agents, rows.dim, l2
        self._weights, self._ridge = weights, l2 * rows.n_agents
        self._has_bound = self._greatest_curvature is not None

    def _construct(self, rows: Any, counts: Ints, weights: Any = None, l2: float = 0.0) -> None:
        self._hold(Rows(rows, counts), weights, l2)

    @property
    def _n_rows(self) -> int:  # type: ignore[override]
        return len(self._targets)

    def _every_weight(self) -> Floats:
        return _filled(self._n_rows, 1.0) if self._weights is None else self._weights

    def _take(self, agents: Ints) -> Cost:
        rows, kept = self._rows.take(agents)
        extras, trials, weights = (
            it if it is None else it[kept] for it in (self._extras, self._trials, self._weights)
        )
        other = self._like(
            len(agents), _targets=self._targets[kept], _extras=extras, _trials=trials
        )
        other._hold(rows, weights, self._l2)
        return other

    def _permuted(self, name: str, order: list[int]) -> "Self":
        other = self._like(self._n_agents)
        other._hold(self._rows.in_columns(order), self._weights, self._l2)
        return other

    def _compile(self, form: Form) -> CFunction:
        extras = _filled(self._n_rows, 0.0) if self._extras is None else self._extras
        numbers = self._targets, self._every_weight(), _PACK(self._l2), extras
        return _bound_to(self._functions, form, self._rows, numbers)

    @cached
    def _pass(self) -> "RowSums":
        return self._pass_of(self._functions, self._weights, self._ridge)

    def _pass_of(self, loss: losses.Loss, weights: Floats | None, ridge: Any = 0.0) -> "RowSums":
        from flockopt_core.costs.rows import RowSums  # It loads LAPACK, which rounds do without.

        rows = self._rows
        blocks, pattern = ([rows.matrix.data], rows.pattern) if rows.sparse else (rows.blocks, None)
        kernels = losses.expansion(loss), 0 if rows.sparse else tiled_gram()
        starts, targets, extras = rows.starts, self._targets, self._extras
        return RowSums(*kernels, rows.dim, blocks, pattern, starts, targets, weights, extras, ridge)

    def _add_to(self, sums: Sums, x: Floats, scale: float) -> None:
        self._pass.add_to(sums, x, scale)

    def _total(self, x: Floats) -> float:
        sums = Sums(self._dim, Order.GRADIENT)  # Unlike `value`, this needs no x for each agent.
        self._add_to(sums, np.ascontiguousarray(x), 1.0)
        return sums.value

    def _scores(self, x: Floats, with_factor: bool) -> Scores:
        rows, slopes, weights = self._rows, self._pass.slopes(x), self._every_weight()
        # A row's trials make one observation, but its weight says how often that was seen.
        trials = 1.0 if self._trials is None else self._trials
        counts = np.divide(weights, trials, out=np.zeros(len(slopes)), where=np.greater(trials, 0))
        totals = rows.transposed_times(weights * slopes) + self._l2 * x
        sums = Sums(self._dim, Order.FACTOR)
        if with_factor:
            self._pass_of(_SQUARES, weights * trials * slopes**2).add_to(sums, x, 1.0)
        return Scores(rows.reduce(counts), totals, sums.factor)

    def _asymptote(self, direction: Floats) -> Asymptote:
        if self._l2:
            return RISING
        slope, fades = 0.0, False
        for run, A in self._rows.in_runs(_RUN):
            weights = 1.0 if self._weights is None else self._weights[run]
            z, terms = weights * (A @ direction), weights * (abs(A) @ abs(direction))
            moved = abs(z) > CANCELLED * terms
            below, above = self._far_slopes(self._targets[run])
            slope += float(np.where(z > 0, above, below)[moved] @ z[moved])
            fades = fades or bool((abs(z) > _CLEARLY * terms).any())
            if slope == math.inf:
                return RISING
        return Asymptote(slope, slope, fades and not self._has_linear_pieces)

    def _compile_bound(self) -> CFunction:
        most = self._greatest_curvature
        assert most is not None
        weights = self._every_weight()
        return gram_times(self._rows, weights if most == 1 else most * weights, self._l2)

    def _bound_diagonal(self) -> Floats:
        assert self._greatest_curvature is not None
        return self._greatest_curvature * self._rows.squares(self._every_weight()) + self._ridge


class LeastSquares(RowCost):
    """Agent i's cost is ``sum(weights[i] * (A[i] @ x - b[i]) ** 2) / 2``.

    Parameters
    ----------
    A : list of array_like or of sparse matrices, shape (k_i, dim), or array_like, shape (n, k, dim)
        Each agent's rows. An agent may have none. Sparse rows stay sparse.
    b : list of array_like, shape (k_i,), or array_like, shape (n, k)
        Their targets.
    weights : like `b`, optional
        Zero or more. A weight of two counts a row twice.
    copy : bool, default True
        With False, rows that are C-ordered arrays of float64 are used where they lie, and must not
        be changed while the cost is in use. Any others are still copied.

    Examples
    --------
    >>> LeastSquares([[[1.0], [2.0]], [[3.0]]], [[1.0, 2.0], [0.0]]).value([1.0])
    4.5
    """

    _greatest_curvature = 1.0
    _is_quadratic = True

    def __init__(self, A: Any, b: Any, *, weights: Any = None, copy: bool = True) -> None:
        table = even_table(A, b) if weights is None and copy is True else None
        if table is None:
            read = self._read("A", A, 0.0, weights, copy)
            self._targets, self._axes = read.one_per_row("b", b), read.axes
            return
        # A tick's data gets here. It needs only its gradient, so the rest is left until asked for.
        self._matrix, self._targets, self._n_agents, k = rows, targets, n, _ = table
        self._dim = dim = rows.shape[1]
        if n * k * dim < _FEW_NUMBERS:
            address, starts, ones, l2 = _small_table(n, k)
            self._c_gradient = on_arrays(address, (starts, rows, targets, ones, l2, ones))

    @cached
    def _rows(self) -> Rows:
        return Rows(self._matrix, even(self._n_agents, len(self._targets) // self._n_agents)[0])

    @staticmethod
    def _loss(z: float, y: float, c: float) -> float:
        return (z - y) * (z - y) / 2

    @staticmethod
    def _slope(z: float, y: float, c: float) -> float:
        return z - y

    @staticmethod
    def _curvature(z: float, y: float, c: float) -> float:
        return 1.0

    def _far_slopes(self, y: Floats) -> tuple[float, float]:
        return -math.inf, math.inf

    def _residuals(self, x: Floats) -> Residuals:
        count = self._n_rows if self._weights is None else self._weights.sum()
        return Residuals(2 * self._total(x), float(count))

    def _compile(self, form: Form) -> CFunction:
        rows = self._rows
        few = rows.n_rows < max(self._n_agents * self._dim / 2, _FEW_NUMBERS / self._dim)
        if form == Form.VALUE or rows.sparse or few:
            return super()._compile(form)
        # With this many rows the normal equations are cheaper, whatever the amount of data.
        weights = self._every_weight()
        linear = -rows.transposed_times(weights * self._targets)
        return bind(in_form(form, builtin.quadratic, None), rows.gram(weights), linear)


_SQUARES = losses.Loss(LeastSquares._loss, LeastSquares._slope, LeastSquares._curvature)


def _filled(count: int, value: float) -> Floats:
    """An array that is only read. Small ones are shared, since a tick should not make them anew."""
    return _shared(count, value) if count <= _MOST_SHARED else np.full(count, value)


_shared = lru_cache(maxsize=8)(np.full)


@lru_cache(maxsize=8)
def _small_table(n_agents: int, k: int) -> tuple[int, Ints, Floats, bytes]:
    """All that least squares on k rows an agent binds, but the data."""
    address = _address(_SQUARES, Form.GRADIENT, False)
    return address, even(n_agents, k)[1], _filled(n_agents * k, 1.0), _PACK(0.0)


def gram_times(rows: Rows, weights: Floats, l2: float) -> CFunction:
    """(X[i].T @ diag(weights[i]) @ X[i] + l2) @ v, as least squares with no targets."""
    zeros = _filled(rows.n_rows, 0.0)
    return _bound_to(_SQUARES, Form.GRADIENT, rows, (zeros, weights, _PACK(l2), zeros))


def _bound_to(loss: losses.Loss, form: Form, rows: Rows, numbers: tuple[Any, ...]) -> CFunction:
    """`numbers` are the targets, the weights, l2 and the extras."""
    values, pattern = (rows.matrix.data, rows.pattern) if rows.sparse else (rows.matrix, ())
    return on_arrays(_address(loss, form, rows.sparse), (rows.starts, values, *numbers, *pattern))


@cache
def _address(loss: losses.Loss, form: Form, sparse: bool) -> int:
    return bind(in_form(form, *losses.kernels(loss, sparse), not sparse)).handle[0]
