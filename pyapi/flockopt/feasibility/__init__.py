"""Sets that may have no common point, and networks that choose which agents to admit."""

from typing import TYPE_CHECKING

from flockopt._loading.lazy import on_first_use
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

# These need Numba and SciPy, which a search among sets does not.
__getattr__, __dir__ = on_first_use(
    __name__,
    {
        "_evolving": ["EvolvingProblem", "Pivot"],
        "_study": ["SensorCase", "SensorStudy", "sensor_study"],
    },
)
