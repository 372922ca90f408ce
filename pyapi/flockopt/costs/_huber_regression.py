"""Linear regression that outliers cannot drag far."""

from typing import TYPE_CHECKING, Any

import numpy as np

from flockopt._input import checks
from flockopt._loading.lazy import cached
from flockopt._stored import Given, Table
from flockopt.costs._row_cost import RowCost
from flockopt.costs._scores import Residuals
from flockopt_core.costs.losses import Loss
from flockopt_core.costs.sums import Order, Sums
from flockopt_core.jit.simd import at_least, at_most
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from flockopt_core.costs.rows import RowSums


class HuberRegression(RowCost):
    """Agent i's cost is ``sum(weights[i] * huber(A[i] @ x - b[i]))``.

    The Huber loss of a residual r is ``r ** 2 / 2`` up to `delta`, and rises linearly beyond.

    Parameters
    ----------
    A, b, weights, copy
        As for `LeastSquares`.
    delta : float
        The size of residual at which a row becomes an outlier. 1.345 standard deviations of the
        noise is usual.

    Examples
    --------
    >>> HuberRegression([[[1.0], [1.0]]], [[0.5, 100.0]], delta=1).gradient([0.0])
    array([[-1.5]])
    """

    _greatest_curvature = 1.0
    _has_linear_pieces = True

    _table = RowCost._table | Table(delta=Given("_delta"))

    def __init__(
        self, A: Any, b: Any, delta: float, *, weights: Any = None, copy: bool = True
    ) -> None:
        rows = self._read("A", A, 0.0, weights, copy)
        self._targets, self._axes = rows.one_per_row("b", b), rows.axes
        self._set_delta(checks.positive("delta", delta))

    def _construct(self, *args: Any, **given: Any) -> None:
        delta = given.pop("delta")
        super()._construct(**given)
        self._set_delta(delta)

    def _set_delta(self, delta: float) -> None:
        self._delta, self._extras = delta, np.full(self._rows.n_rows, delta)

    @staticmethod
    def _loss(z: float, y: float, c: float) -> float:
        inner = min(abs(z - y), c)
        return inner * (abs(z - y) - inner / 2)

    @staticmethod
    def _slope(z: float, y: float, c: float) -> float:
        return at_least(at_most(z - y, c), -c)

    @staticmethod
    def _curvature(z: float, y: float, c: float) -> float:
        return 1.0 if abs(z - y) <= c else 0.0

    def _far_slopes(self, y: Floats) -> tuple[float, float]:
        return -self._delta, self._delta

    @cached
    def _pass_for_outliers(self) -> "RowSums":
        return self._pass_of(Loss(_cut_square, self._slope, _secant), self._weights)

    def _add_to(self, sums: Sums, x: Floats, scale: float) -> None:
        # Outliers count as errors of delta in the misfit, so that one cannot loosen a tolerance.
        self._pass.add_to(sums, x, scale, False)
        self._pass_for_outliers.add_to(
            cut := Sums(self._dim, Order.DIAGONAL, sums.stride), x, scale
        )
        sums.add_value(0.0, misfit=cut.misfit)
        sums.secant[:] += cut.curvature

    def _residuals(self, x: Floats) -> Residuals:
        slopes, weights = self._pass.slopes(x), self._every_weight()
        return Residuals(float(weights @ slopes**2), float(weights @ (abs(slopes) < self._delta)))


def _cut_square(z: float, y: float, c: float) -> float:
    inner = min(abs(z - y), c)
    return inner * inner / 2


def _secant(z: float, y: float, c: float) -> float:
    return c / abs(z - y) if abs(z - y) > c else 0.0
