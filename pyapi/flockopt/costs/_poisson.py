"""Poisson regression."""

from typing import Any

from flockopt._input import checks
from flockopt.costs._row_cost import RowCost
from flockopt_core.jit.elementary import exp, log


class Poisson(RowCost):
    """Agent i's cost is half the deviance of its counts y, plus ``l2 * x @ x / 2``.

    With the mean ``m = exp(X[i] @ x)``, that is ``sum(weights[i] * (m - y + y * log(y / m)))``.

    Parameters
    ----------
    X, l2, weights
        As for `Logistic`.
    y : list of array_like, shape (k_i,), or array_like, shape (n, k)
        The counts or rates, zero or more.

    Examples
    --------
    >>> Poisson([[[1.0]], [[1.0]]], [[0], [4]]).gradient([0.0])
    array([[ 1.],
           [-3.]])
    """

    def __init__(self, X: Any, y: Any, *, l2: float = 0.0, weights: Any = None) -> None:
        rows = self._read("X", X, l2, weights)
        self._targets, self._axes = rows.one_per_row("y", y), rows.axes
        checks.number("y", self._targets.min(initial=0.0), at_least=0)

    @staticmethod
    def _loss(z: float, y: float) -> float:
        return exp(z) - y + y * (log(max(y, 1e-300)) - z)

    @staticmethod
    def _slope(z: float, y: float) -> float:
        return exp(z) - y

    @staticmethod
    def _curvature(z: float, y: float) -> float:
        return exp(z)
