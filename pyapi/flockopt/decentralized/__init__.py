"""Minimising the sum of the agents' costs, with messages between neighbours only."""

from flockopt.decentralized._admm import ADMM
from flockopt.decentralized._covariance import covariance
from flockopt.decentralized._dual_averaging import DualAveraging
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._gradient_descent import GradientDescent
from flockopt.decentralized._gradient_tracking import GradientTracking
from flockopt.decentralized._lbfgs import LBFGS
from flockopt.decentralized._minimize import minimize
from flockopt.decentralized._newton import Newton
from flockopt.decentralized._newton_tracking import NewtonTracking
from flockopt.decentralized._nids import NIDS
from flockopt.decentralized._push_pull import PushPull

__all__ = [
    "ADMM",
    "LBFGS",
    "NIDS",
    "DualAveraging",
    "FirstOrderMethod",
    "GradientDescent",
    "GradientTracking",
    "Newton",
    "NewtonTracking",
    "PushPull",
    "covariance",
    "minimize",
]
