"""A robust location."""

from typing import Any

import numpy as np

from flockopt._input import checks
from flockopt._stored import Given, Table
from flockopt.costs._cost import Cost
from flockopt.costs._rows import Rows
from flockopt.costs._scores import Residuals, Scores
from flockopt_core.costs import builtin, values
from flockopt_core.costs.adapters import multiply
from flockopt_core.costs.compiled import Form, bind
from flockopt_core.costs.forms import in_form
from flockopt_core.costs.handle import CFunction
from flockopt_core.costs.sums import Sums
from flockopt_core.support.arrays import Floats, Ints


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

    _has_linear_pieces, _has_scatter = True, False
    _by_column = ("readings",)

    _table = Table(
        readings=Given("_rows.matrix"), counts=Given("_rows.counts"), delta=Given("_delta")
    )

    def __init__(self, readings: Any, delta: float) -> None:
        rows = Rows.read("readings", readings)
        self._construct(rows.matrix, rows.counts, checks.positive("delta", delta))
        self._axes = rows.axes

    def _construct(self, readings: Floats, counts: Ints, delta: float) -> None:
        self._rows, self._delta = Rows(readings, counts), delta
        self._n_agents, self._dim = len(counts), readings.shape[1]

    def _take(self, agents: Ints) -> Cost:
        return self._like(len(agents), _rows=self._rows.take(agents)[0])

    def _compile(self, form: Form) -> CFunction:
        starts, columns = self._rows.starts, np.ascontiguousarray(self._rows.matrix.T)
        function = in_form(form, builtin.huber, values.huber, unroll=False)
        return bind(function, starts, columns, starts[-1:], np.array([self._delta]))

    def _add_to(self, sums: Sums, x: Floats, scale: float) -> None:
        errors, delta = x - self._rows.matrix, self._delta
        slopes, sizes = np.clip(errors, -delta, delta), abs(errors)
        # Outliers count as errors of delta in the misfit, so that one cannot loosen a tolerance.
        sums.add_value(
            scale * np.vdot(slopes, errors - slopes / 2), misfit=scale * np.vdot(slopes, slopes)
        )
        sums.gradient[:] += scale * slopes.sum(axis=0)
        sums.secant[:] += scale * (delta / np.where(sizes > delta, sizes, np.inf)).sum(axis=0)
        if sums.order:
            sums.add_diagonal(scale * (sizes <= delta).sum(axis=0))

    def _residuals(self, x: Floats) -> Residuals:
        sizes = abs(x - self._rows.matrix)
        inliers = np.count_nonzero(sizes <= self._delta)
        return Residuals(float(np.square(np.minimum(sizes, self._delta)).sum()), float(inliers))

    def _scores(self, x: Floats, with_factor: bool) -> Scores:
        scores = np.clip(x - self._rows.matrix, -self._delta, self._delta)
        return Scores(self._rows.counts.astype(float), self._rows.reduce(scores), scores)

    def _compile_bound(self) -> CFunction:
        return multiply(self._rows.counts.astype(np.float64))

    def _bound_diagonal(self) -> Floats:
        return np.full(self._dim, float(self._rows.n_rows))

    def _rough_location(self) -> Floats | None:
        return np.median(self._rows.matrix, axis=0) if self._rows.n_rows else None
