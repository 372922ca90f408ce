"""Sets that may have no common point, and networks that choose which agents to admit."""

import importlib
from typing import TYPE_CHECKING, Any

from flockopt.feasibility._contraction import Stage
from flockopt.feasibility._search import SubsetSearch
from flockopt.feasibility._steering import SteeredProjections, steered_projections
from flockopt.feasibility._subset import SubsetResult, max_feasible_subset

if TYPE_CHECKING:
    from flockopt.feasibility._evolving import EvolvingProblem, Pivot
    from flockopt.feasibility._study import SensorCase, SensorStudy, sensor_study

__all__ = [
    "EvolvingProblem",
    "Pivot",
    "SensorCase",
    "SensorStudy",
    "Stage",
    "SteeredProjections",
    "SubsetResult",
    "SubsetSearch",
    "max_feasible_subset",
    "sensor_study",
    "steered_projections",
]


def __getattr__(name: str) -> Any:
    # These need Numba and SciPy, which a search among sets does not.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "_study" if name.lower().startswith("sensor") else "_evolving"
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)
