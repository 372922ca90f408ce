"""Fast multi-agent and online convex optimisation.

>>> import flockopt as fo
>>> print(fo.average([1.0, 2.0, 6.0], fo.Network.path(3)).x.round(6))
3.0
"""

import os
from typing import TYPE_CHECKING

import flockopt_core
from flockopt._loading.lazy import on_first_use
from flockopt._result import History, Result, Status
from flockopt._running.stepper import DivergenceError
from flockopt._warm_up import warm_up

if TYPE_CHECKING:
    from flockopt import (
        costs,
        feasibility,
        lmi,
        nodes,
        online,
        plot,
        regularizers,
        sde,
        sensing,
        sets,
        tracking,
    )
    from flockopt import mpi as mpi
    from flockopt import sklearn as sklearn
    from flockopt.allocation import Allocation, AllocationResult, allocate
    from flockopt.collisions import CollisionFilter
    from flockopt.completion import MatrixCompletion
    from flockopt.consensus import Consensus, average, maximum
    from flockopt.decentralized import (
        ADMM,
        LBFGS,
        NIDS,
        DualAveraging,
        FirstOrderMethod,
        GradientDescent,
        GradientTracking,
        Newton,
        NewtonTracking,
        PushPull,
        covariance,
        minimize,
    )
    from flockopt.feasibility import EvolvingProblem, SubsetResult, max_feasible_subset
    from flockopt.lmi import project_psd
    from flockopt.network import Links, Neighborhood, Network
    from flockopt.online import OnlineGradientDescent
    from flockopt.tracking import Tracker, TrackingResult, track

__version__ = "0.2.0"

__all__ = [
    "ADMM",
    "LBFGS",
    "NIDS",
    "Allocation",
    "AllocationResult",
    "CollisionFilter",
    "Consensus",
    "DivergenceError",
    "DualAveraging",
    "EvolvingProblem",
    "FirstOrderMethod",
    "GradientDescent",
    "GradientTracking",
    "History",
    "Links",
    "MatrixCompletion",
    "Neighborhood",
    "Network",
    "Newton",
    "NewtonTracking",
    "OnlineGradientDescent",
    "PushPull",
    "Result",
    "Status",
    "SubsetResult",
    "Tracker",
    "TrackingResult",
    "allocate",
    "average",
    "costs",
    "covariance",
    "feasibility",
    "get_include",
    "lmi",
    "max_feasible_subset",
    "maximum",
    "minimize",
    "nodes",
    "online",
    "plot",
    "project_psd",
    "regularizers",
    "sde",
    "sensing",
    "sets",
    "track",
    "tracking",
    "warm_up",
]

_HOMES = {
    "": [
        "costs",
        "feasibility",
        "lmi",
        "mpi",  # It is not in __all__, because a star import must not start MPI, nor need it.
        "nodes",
        "online",
        "plot",
        "regularizers",
        "sde",
        "sensing",
        "sets",
        "sklearn",  # Nor is this, which needs an extra.
        "tracking",
    ],
    "allocation": ["Allocation", "AllocationResult", "allocate"],
    "collisions": ["CollisionFilter"],
    "completion": ["MatrixCompletion"],
    "consensus": ["Consensus", "average", "maximum"],
    "decentralized": [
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
    ],
    "feasibility": ["EvolvingProblem", "SubsetResult", "max_feasible_subset"],
    "lmi": ["project_psd"],
    "network": ["Links", "Neighborhood", "Network"],
    "online": ["OnlineGradientDescent"],
    "tracking": ["Tracker", "TrackingResult", "track"],
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)


def get_include() -> str:
    """The folder to put on Cython's ``include_path`` in order to ``cimport flockopt_core``.

    Examples
    --------
    >>> os.path.exists(os.path.join(get_include(), "flockopt_core", "tracking", "tick.pxd"))
    True
    """
    return os.path.dirname(flockopt_core.__path__[0])
