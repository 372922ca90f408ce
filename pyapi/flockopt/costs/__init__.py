"""Convex costs. One object holds a cost for each agent; the network minimises their sum."""

from flockopt.costs._cost import Cost, stack
from flockopt.costs._custom import Custom
from flockopt.costs._huber import Huber
from flockopt.costs._huber_regression import HuberRegression
from flockopt.costs._log_sum_exp import LogSumExp
from flockopt.costs._logistic import Logistic
from flockopt.costs._poisson import Poisson
from flockopt.costs._quadratic import Linear, Quadratic
from flockopt.costs._row_cost import LeastSquares

__all__ = [
    "Cost",
    "Custom",
    "Huber",
    "HuberRegression",
    "LeastSquares",
    "Linear",
    "LogSumExp",
    "Logistic",
    "Poisson",
    "Quadratic",
    "stack",
]
