"""Minimising the sum of the agents' costs, with messages between neighbours only."""

from flockopt.decentralized._dual_averaging import DualAveraging
from flockopt.decentralized._gradient_tracking import GradientTracking
from flockopt.decentralized._minimize import minimize

__all__ = ["DualAveraging", "GradientTracking", "minimize"]
