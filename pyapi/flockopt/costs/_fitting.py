"""Costs that fit data, of which each agent may hold any amount."""

from typing import Any

import numpy as np

from flockopt import _checks
from flockopt.costs._cost import Cost
from flockopt.costs._rows import Rows
from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs import entries
from flockopt_core.costs.block import Form, bind
from flockopt_core.costs.handle import BlockFunction


class _RowCost(Cost):
    """A function of A[i] @ x whose second derivative is at most `_steepest`."""

    _steepest = 1.0
    _b: Floats  # A number for each row.

    def __init__(self, name: str, value: Any) -> None:
        self._rows = Rows(name, value)
        self._n_agents, self._dim = self._rows.n_agents, self._rows.dim

    def _take(self, agents: Ints) -> Cost:
        rows, kept = self._rows.take(agents)
        return self._like(len(agents), _rows=rows, _b=self._b[kept])

    def _bound_times(self, v: Floats) -> Floats:
        return self._steepest * self._rows.transposed_times(self._rows.times(v))

    def _bound_diagonal(self) -> Floats:
        return self._steepest * np.einsum("kj,kj->j", self._rows.matrix, self._rows.matrix)


class LeastSquares(_RowCost):
    """Agent i's cost is ``sum((A[i] @ x - b[i]) ** 2) / 2``.

    Parameters
    ----------
    A : list of array_like, shape (k_i, dim), or array_like, shape (n, k, dim)
        Each agent's rows. An agent may have none.
    b : list of array_like, shape (k_i,), or array_like, shape (n, k)
        Their targets.

    Examples
    --------
    >>> LeastSquares([[[1.0], [2.0]], [[3.0]]], [[1.0, 2.0], [0.0]]).value([1.0])
    4.5
    """

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__("A", A)
        self._b = self._rows.one_per_row("b", b)

    def _compile(self, form: Form) -> BlockFunction:
        rows = self._rows
        if form == Form.VALUE or self._n_agents * self._dim > 2 * len(rows.matrix):
            return bind(entries.LEAST_SQUARES[form], rows.starts, rows.matrix, self._b)
        # With this many rows the normal equations are cheaper, whatever the amount of data.
        return bind(entries.QUADRATIC[form], rows.gram(), -rows.transposed_times(self._b))


class Logistic(_RowCost):
    """Agent i's cost is ``sum(log(1 + exp(-y[i] * (X[i] @ x)))) + l2 * x @ x / 2``.

    Parameters
    ----------
    X : list of array_like, shape (k_i, dim), or array_like, shape (n, k, dim)
        Each agent's samples. For an intercept, add a column of ones.
    y : list of array_like, shape (k_i,), or array_like, shape (n, k)
        Their labels: -1 and 1, or 0 and 1.
    l2 : float, default 0
        The ridge weight on each agent. Without it, separable data has no minimiser.

    Examples
    --------
    >>> Logistic([[[2.0]], [[4.0]]], [[1], [0]]).gradient([0.0])
    array([[-1.],
           [ 2.]])
    """

    _steepest = 0.25

    def __init__(self, X: Any, y: Any, *, l2: float = 0.0) -> None:
        super().__init__("X", X)
        labels = self._rows.one_per_row("y", y)
        seen = set(np.unique(labels).tolist())
        if not (seen <= {-1, 1} or seen <= {0, 1}):
            raise ValueError(f"y must hold -1 and 1, or 0 and 1, got {sorted(seen)[:5]}")
        self._b = np.where(labels > 0, 1.0, -1.0)
        self._l2 = _checks.number("l2", l2, at_least=0)

    def _compile(self, form: Form) -> BlockFunction:
        rows, l2 = self._rows, np.array([self._l2])
        return bind(entries.LOGISTIC[form], rows.starts, rows.matrix, self._b, l2)

    def _bound_times(self, v: Floats) -> Floats:
        return super()._bound_times(v) + self._l2 * v

    def _bound_diagonal(self) -> Floats:
        return super()._bound_diagonal() + self._l2 * self._n_agents


class LogSumExp(_RowCost):
    """Agent i's cost is ``log(sum(exp(A[i] @ x + b[i])))``, a smooth maximum.

    Parameters
    ----------
    A : list of array_like, shape (k_i, dim), or array_like, shape (n, k, dim)
        Each agent's rows. An agent with none has no cost.
    b : list of array_like, shape (k_i,), or array_like, shape (n, k)
        Their offsets.

    Examples
    --------
    >>> LogSumExp([[[1.0], [-1.0]]], [[0.0, 0.0]]).value([1000.0])
    1000.0
    """

    _steepest = 0.5

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__("A", A)
        self._b = self._rows.one_per_row("b", b)

    def _compile(self, form: Form) -> BlockFunction:
        return bind(entries.LOG_SUM_EXP[form], self._rows.starts, self._rows.matrix, self._b)


class Huber(Cost):
    """A robust estimate of one location from the agents' readings of it.

    Each coordinate e of each error ``x - reading`` costs ``e**2 / 2`` up to ``abs(e) = delta``,
    and ``delta * (abs(e) - delta / 2)`` beyond.

    Parameters
    ----------
    readings : list of array_like, shape (k_i, dim), or array_like, shape (n, k, dim)
        Each agent's readings. An agent may have none.
    delta : float
        Where the loss turns linear, in the units of the readings. For normal noise with
        outliers, 1.345 standard deviations is usual.

    Examples
    --------
    >>> Huber([[[0.0], [0.5]], [[100.0]]], delta=1.0).gradient([0.0])
    array([[-0.5],
           [-1. ]])
    """

    def __init__(self, readings: Any, delta: float) -> None:
        self._rows = Rows("readings", readings)
        self._n_agents, self._dim = self._rows.n_agents, self._rows.dim
        self._delta = _checks.positive("delta", delta)

    def _compile(self, form: Form) -> BlockFunction:
        starts, columns = self._rows.starts, np.ascontiguousarray(self._rows.matrix.T)
        return bind(entries.HUBER[form], starts, columns, starts[-1:], np.array([self._delta]))

    def _take(self, agents: Ints) -> Cost:
        return self._like(len(agents), _rows=self._rows.take(agents)[0])

    def _bound_times(self, v: Floats) -> Floats:
        return self._rows.counts[:, None] * v

    def _bound_diagonal(self) -> Floats:
        return np.full(self._dim, float(len(self._rows.matrix)))

    def _rough_location(self) -> Floats | None:
        return np.median(self._rows.matrix, axis=0) if len(self._rows.matrix) else None
