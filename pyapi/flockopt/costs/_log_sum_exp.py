"""A smooth maximum."""

from typing import Any

import numpy as np

from flockopt._stored import Given, Table
from flockopt.costs._cost import Cost
from flockopt.costs._row_cost import gram_times
from flockopt.costs._rows import Rows
from flockopt_core.costs import builtin, values
from flockopt_core.costs.compiled import Form, bind
from flockopt_core.costs.forms import in_form
from flockopt_core.costs.handle import CFunction
from flockopt_core.costs.sums import Sums
from flockopt_core.support.arrays import Floats, Ints


class LogSumExp(Cost):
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

    _by_column = ("rows",)

    _table = Table(
        rows=Given("_rows.matrix"), counts=Given("_rows.counts"), offsets=Given("_offsets")
    )

    def __init__(self, A: Any, b: Any) -> None:
        rows = Rows.read("A", A)
        self._construct(rows.matrix, rows.counts, rows.one_per_row("b", b))
        self._axes = rows.axes

    def _construct(self, rows: Floats, counts: Ints, offsets: Floats) -> None:
        self._rows, self._offsets = Rows(rows, counts), offsets
        self._n_agents, self._dim = len(counts), rows.shape[1]

    def _take(self, agents: Ints) -> Cost:
        rows, kept = self._rows.take(agents)
        return self._like(len(agents), _rows=rows, _offsets=self._offsets[kept])

    def _compile(self, form: Form) -> CFunction:
        function = in_form(form, builtin.softmax, values.softmax)
        return bind(function, self._rows.starts, self._rows.matrix, self._offsets)

    def _add_hessian(self, sums: Sums, x: Floats, scale: float) -> None:
        # An agent's Hessian is the covariance of its rows, weighted by their softmax.
        rows, levels = self._rows, self._rows.matrix @ x + self._offsets
        shares = np.exp(levels - rows.spread(rows.reduce(levels, np.maximum)))
        shares /= rows.spread(rows.reduce(shares))
        centred = rows.matrix - rows.spread(rows.transposed_times(shares))
        sums.add_gram(np.sqrt(scale * shares)[:, None] * centred)

    def _compile_bound(self) -> CFunction:
        return gram_times(self._rows, np.full(self._rows.n_rows, 0.5), 0.0)

    def _bound_diagonal(self) -> Floats:
        return np.einsum("kj,kj->j", self._rows.matrix, self._rows.matrix) / 2
