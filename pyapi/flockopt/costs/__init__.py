"""Convex costs. One object holds a cost for each agent; the network minimises their sum."""

from flockopt.costs._cost import Cost, stack
from flockopt.costs._custom import Custom
from flockopt.costs._fitting import Huber, LeastSquares, Logistic, LogSumExp
from flockopt.costs._quadratic import Linear, Quadratic

__all__ = [
    "Cost",
    "Custom",
    "Huber",
    "LeastSquares",
    "Linear",
    "LogSumExp",
    "Logistic",
    "Quadratic",
    "stack",
]
