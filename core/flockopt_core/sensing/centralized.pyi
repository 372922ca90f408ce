from collections.abc import Callable

from flockopt_core.sensing.models import SensorModel
from flockopt_core.support.arrays import Floats

def plan(
    model: SensorModel,
    max_range: float,
    positions: object,
    estimates: object,
    information: object,
    tau: object,
    max_step: float,
    tol: float,
    check_size: Callable[[int, int, int], None],
) -> tuple[Floats, float, float] | None: ...
