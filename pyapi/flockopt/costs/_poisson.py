"""Poisson regression."""

import math
from typing import Any

from flockopt._input import checks
from flockopt.costs._row_cost import OFFSET, RowCost
from flockopt_core.jit.elementary import exp, log, polynomial
from flockopt_core.support.arrays import Floats

_NEAR = 0.05
_SERIES = tuple(1 / math.factorial(k) for k in range(9, 1, -1))


class Poisson(RowCost):
    """Agent i's cost is half the deviance of its counts y, plus ``l2 * x @ x / 2``.

    With the mean ``m = exp(X[i] @ x)``, that is ``sum(weights[i] * (m - y + y * log(y / m)))``.

    Parameters
    ----------
    X, l2, weights, copy
        As for `Logistic`.
    y : list of array_like, shape (k_i,), or array_like, shape (n, k)
        The counts or rates, zero or more.
    offset : like `y`, optional
        It is added to ``X[i] @ x``. For counts over an exposure, give the logarithm of that.

    Examples
    --------
    >>> Poisson([[[1.0]], [[1.0]]], [[0], [4]]).gradient([0.0])
    array([[ 1.],
           [-3.]])
    """

    _table = RowCost._table | OFFSET

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        l2: float = 0.0,
        weights: Any = None,
        offset: Any = None,
        copy: bool = True,
    ) -> None:
        rows = self._read("X", X, l2, weights, copy)
        self._extras = None if offset is None else rows.one_per_row("offset", offset)
        self._targets, self._axes = rows.one_per_row("y", y), rows.axes
        checks.number("y", self._targets.min(initial=0.0), at_least=0)

    @staticmethod
    def _loss(z: float, y: float, c: float) -> float:
        # It is y (exp(u) - 1 - u). Near a fit, large counts would cancel and leave only rounding.
        u = z + c - log(max(y, 1e-300))
        series = y * u * u * polynomial(_SERIES, u)
        direct = exp(z + c) - y - y * u
        return series if abs(u) < _NEAR else direct

    @staticmethod
    def _slope(z: float, y: float, c: float) -> float:
        return exp(z + c) - y

    @staticmethod
    def _curvature(z: float, y: float, c: float) -> float:
        return exp(z + c)

    def _far_slopes(self, y: Floats) -> tuple[Floats, float]:
        return -y, math.inf
