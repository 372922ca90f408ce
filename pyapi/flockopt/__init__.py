"""Fast multi-agent and online convex optimisation.

>>> import flockopt as fo
>>> fo.average([1.0, 2.0, 6.0], fo.Network.path(3)).x.round(6)
np.float64(3.0)
"""

import importlib
from typing import TYPE_CHECKING, Any

from flockopt._result import History, Result, Status

if TYPE_CHECKING:
    from flockopt import costs, plot, sets
    from flockopt.consensus import Consensus, average
    from flockopt.decentralized import DualAveraging, GradientTracking, minimize
    from flockopt.network import Network

__version__ = "0.1.0"

__all__ = [
    "Consensus",
    "DualAveraging",
    "GradientTracking",
    "History",
    "Network",
    "Result",
    "Status",
    "average",
    "costs",
    "minimize",
    "plot",
    "sets",
]

# Everything else loads on first use, so that a program pays for SciPy and Numba only if it
# needs them.
_HOMES = {
    "Consensus": "consensus",
    "DualAveraging": "decentralized",
    "GradientTracking": "decentralized",
    "Network": "network",
    "average": "consensus",
    "minimize": "decentralized",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'flockopt' has no attribute {name!r}")
    module = importlib.import_module(f"flockopt.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
