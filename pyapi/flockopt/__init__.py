"""Fast multi-agent and online convex optimisation.

>>> import flockopt as fo
>>> fo.average([1.0, 2.0, 6.0], fo.Network.path(3)).x.round(6)
np.float64(3.0)
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

import flockopt_core
from flockopt._result import History, Result, Status
from flockopt._stepper import DivergenceError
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
    from flockopt.completion import MatrixCompletion
    from flockopt.consensus import Consensus, average, maximum
    from flockopt.decentralized import (
        ADMM,
        NIDS,
        DualAveraging,
        GradientDescent,
        GradientTracking,
        PushPull,
        minimize,
    )
    from flockopt.feasibility import EvolvingProblem, SubsetResult, max_feasible_subset
    from flockopt.lmi import project_psd
    from flockopt.network import Links, Neighborhood, Network
    from flockopt.online import OnlineGradientDescent
    from flockopt.tracking import Tracker, TrackingResult, track

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "NIDS",
    "Consensus",
    "DivergenceError",
    "DualAveraging",
    "EvolvingProblem",
    "GradientDescent",
    "GradientTracking",
    "History",
    "Links",
    "MatrixCompletion",
    "Neighborhood",
    "Network",
    "OnlineGradientDescent",
    "PushPull",
    "Result",
    "Status",
    "SubsetResult",
    "Tracker",
    "TrackingResult",
    "average",
    "costs",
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

# Everything else loads on first use, so that a program pays for SciPy and Numba only if it
# needs them.
_FAMILIES = {
    "completion": ["MatrixCompletion"],
    "consensus": ["Consensus", "average", "maximum"],
    "decentralized": [
        "ADMM",
        "NIDS",
        "DualAveraging",
        "GradientDescent",
        "GradientTracking",
        "PushPull",
        "minimize",
    ],
    "feasibility": ["EvolvingProblem", "SubsetResult", "max_feasible_subset"],
    "lmi": ["project_psd"],
    "network": ["Links", "Neighborhood", "Network"],
    "online": ["OnlineGradientDescent"],
    "tracking": ["Tracker", "TrackingResult", "track"],
}
_HOMES = {name: family for family, names in _FAMILIES.items() for name in names}


def get_include() -> str:
    """The folder to put on Cython's ``include_path`` in order to ``cimport flockopt_core``.

    Examples
    --------
    >>> os.path.exists(os.path.join(get_include(), "flockopt_core", "sets.pxd"))
    True
    """
    return os.path.dirname(flockopt_core.__path__[0])


def __getattr__(name: str) -> Any:
    if name not in (*__all__, "mpi"):  # A star import must not start MPI, nor need it.
        raise AttributeError(f"module 'flockopt' has no attribute {name!r}")
    module = importlib.import_module(f"flockopt.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
