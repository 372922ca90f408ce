"""The base of the costs that are a loss on each row's prediction."""

import struct
from abc import abstractmethod
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from flockopt._input import checks
from flockopt._loading.lazy import cached
from flockopt._stored import (
    Given,
    Table,
    restored_matrix,
    stored_matrix,
)
from flockopt.costs._cost import Cost
from flockopt.costs._rows import Rows, even
from flockopt.costs._sums import Order, Sums
from flockopt_core.costs import builtin, losses
from flockopt_core.costs.compiled import Form, bind
from flockopt_core.costs.forms import in_form
from flockopt_core.costs.handle import CFunction, on_arrays
from flockopt_core.linalg.scan import even_table
from flockopt_core.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from typing_extensions import Self

# Below this many numbers, forming the normal equations takes as long as a hundred gradients.
_FEW_NUMBERS = 500
_MOST_SHARED = 10_000
_PACK = struct.Struct("d").pack


class RowCost(Cost):
    """Agent i's cost is ``sum(weights[i] * loss(X[i] @ x, y[i])) + l2 * x @ x / 2``.

    A subclass gives the loss and its two derivatives in the prediction z, as plain functions that
    Numba can compile. The loss must be zero at a perfect fit. The slope also runs on vectors of
    predictions, so it may use only arithmetic and `exp`.
    """

    _greatest_curvature: ClassVar[float | None] = None  # The loss's, if it has one.
    _has_scatter = False
    _l2 = 0.0
    _targets: Floats

    _table = Table(
        rows=Given("_rows.matrix", stored_matrix, restored_matrix),
        counts=Given("_rows.counts"),
        targets="_targets",
        weights=Given("_weights"),
        l2=Given("_l2"),
    )

    @staticmethod
    @abstractmethod
    def _loss(z: float, y: float) -> float: ...

    @staticmethod
    @abstractmethod
    def _slope(z: float, y: float) -> float: ...

    @staticmethod
    @abstractmethod
    def _curvature(z: float, y: float) -> float: ...

    def _read(self, name: str, X: Any, l2: float, weights: Any) -> Rows:
        """Check and keep all but the targets."""
        rows, given = Rows.read(name, X, sparse=True), None
        if weights is not None:
            given = rows.one_per_row("weights", weights)
            checks.number("weights", given.min(initial=0.0), at_least=0)
        self._hold(rows, given, checks.number("l2", l2, at_least=0))
        return rows

    def _hold(self, rows: Rows, weights: Floats | None, l2: float) -> None:
        self._rows, self._n_agents, self._dim, self._l2 = rows, rows.n_agents, rows.dim, l2
        self._weights = _filled(rows.n_rows, 1.0) if weights is None else weights
        self._has_bound = self._greatest_curvature is not None
        self._ridge = l2 * rows.n_agents

    def _construct(self, rows: Any, counts: Ints, weights: Any = None, l2: float = 0.0) -> None:
        self._hold(Rows(rows, counts), weights, l2)

    def _take(self, agents: Ints) -> Cost:
        rows, kept = self._rows.take(agents)
        other = self._like(len(agents), _targets=self._targets[kept])
        other._hold(rows, self._weights[kept], self._l2)
        return other

    def _permuted(self, name: str, order: list[int]) -> "Self":
        other = self._like(self._n_agents)
        other._hold(self._rows.in_columns(order), self._weights, self._l2)
        return other

    def _compile(self, form: Form) -> CFunction:
        return _bound_to(type(self), form, self._rows, self._targets, self._weights, self._l2)

    def _add_to(self, sums: Sums, x: Floats, scale: float) -> None:
        from flockopt_core.costs.sums import add_rows  # It loads LAPACK, which rounds do without.

        curvature = sums.curvature if sums.factor is None else sums.factor.T.reshape(-1)
        data = *self._rows.arrays, self._targets, self._weights
        expansion = losses.expansion(_loss_of(type(self)))
        value = add_rows(expansion, *data, scale, x, sums.gradient, sums.order, curvature)
        sums.add_value(value, misfit=2 * value)
        if self._l2:
            sums.add_ridge(scale * self._ridge, x)

    def _total(self, x: Floats) -> float:
        sums = Sums(self._dim, Order.GRADIENT)  # Unlike `value`, this needs no x for each agent.
        self._add_to(sums, x, 1.0)
        return sums.value

    def _compile_bound(self) -> CFunction:
        most = self._greatest_curvature
        assert most is not None
        return gram_times(
            self._rows, self._weights if most == 1 else most * self._weights, self._l2
        )

    def _bound_diagonal(self) -> Floats:
        assert self._greatest_curvature is not None
        return self._greatest_curvature * self._rows.squares(self._weights) + self._ridge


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

    Examples
    --------
    >>> LeastSquares([[[1.0], [2.0]], [[3.0]]], [[1.0, 2.0], [0.0]]).value([1.0])
    4.5
    """

    _greatest_curvature = 1.0
    _is_quadratic = True

    def __init__(self, A: Any, b: Any, *, weights: Any = None) -> None:
        table = even_table(A, b) if weights is None else None
        if table is None:
            read = self._read("A", A, 0.0, weights)
            self._targets, self._axes = read.one_per_row("b", b), read.axes
            return
        # A tick's data gets here. It needs only its gradient, so the rest is left until asked for.
        self._matrix, self._targets, self._n_agents, k = rows, targets, n, _ = table
        self._dim = dim = rows.shape[1]
        if n * k * dim < _FEW_NUMBERS:
            address, starts, self._weights, l2 = _small_table(n, k)
            self._c_gradient = on_arrays(address, (starts, rows, targets, self._weights, l2))
        else:
            self._weights = _filled(n * k, 1.0)

    @cached
    def _rows(self) -> Rows:
        return Rows(self._matrix, even(self._n_agents, len(self._targets) // self._n_agents)[0])

    @staticmethod
    def _loss(z: float, y: float) -> float:
        return (z - y) * (z - y) / 2

    @staticmethod
    def _slope(z: float, y: float) -> float:
        return z - y

    @staticmethod
    def _curvature(z: float, y: float) -> float:
        return 1.0

    def _compile(self, form: Form) -> CFunction:
        rows = self._rows
        few = rows.n_rows < max(self._n_agents * self._dim / 2, _FEW_NUMBERS / self._dim)
        if form == Form.VALUE or rows.sparse or few:
            return super()._compile(form)
        # With this many rows the normal equations are cheaper, whatever the amount of data.
        linear = -rows.transposed_times(self._weights * self._targets)
        return bind(in_form(form, builtin.quadratic, None), rows.gram(self._weights), linear)


def _filled(count: int, value: float) -> Floats:
    """An array that is only read. Small ones are shared, since a tick should not make them anew."""
    return _shared(count, value) if count <= _MOST_SHARED else np.full(count, value)


_shared = lru_cache(maxsize=8)(np.full)


@lru_cache(maxsize=8)
def _small_table(n_agents: int, k: int) -> tuple[int, Ints, Floats, bytes]:
    """All that least squares on k rows an agent binds, but the data."""
    address = _address(LeastSquares, Form.GRADIENT, False)
    return address, even(n_agents, k)[1], _filled(n_agents * k, 1.0), _PACK(0.0)


def gram_times(rows: Rows, weights: Floats, l2: float) -> CFunction:
    """(X[i].T @ diag(weights[i]) @ X[i] + l2) @ v, as least squares with no targets."""
    return _bound_to(LeastSquares, Form.GRADIENT, rows, _filled(rows.n_rows, 0.0), weights, l2)


def _bound_to(
    kind: type[RowCost], form: Form, rows: Rows, targets: Floats, weights: Floats, l2: float
) -> CFunction:
    values, *pattern = rows.arrays if rows.sparse else (rows.matrix,)
    arrays = rows.starts, values, targets, weights, _PACK(l2), *pattern
    return on_arrays(_address(kind, form, rows.sparse), arrays)


@cache
def _address(kind: type[RowCost], form: Form, sparse: bool) -> int:
    function = in_form(form, *losses.kernels(_loss_of(kind), sparse), not sparse)
    return bind(function).handle[0]


@cache
def _loss_of(kind: type[RowCost]) -> losses.Loss:
    return losses.Loss(kind._loss, kind._slope, kind._curvature)
