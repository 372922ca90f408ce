"""Minimising the sum of the agents' costs, with messages between neighbours only."""

from flockopt.decentralized._admm import ADMM
from flockopt.decentralized._dual_averaging import DualAveraging
from flockopt.decentralized._gradient_descent import GradientDescent
from flockopt.decentralized._gradient_tracking import GradientTracking
from flockopt.decentralized._minimize import minimize
from flockopt.decentralized._nids import NIDS
from flockopt.decentralized._push_pull import PushPull

__all__ = [
    "ADMM",
    "NIDS",
    "DualAveraging",
    "GradientDescent",
    "GradientTracking",
    "PushPull",
    "minimize",
]
