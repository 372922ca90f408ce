from collections.abc import Callable
from enum import IntEnum

from flockopt_core.support.arrays import Floats

class Kind(IntEnum):
    FALLOFF = 0
    RANGE_BEARING = 1

class SensorModel: ...

class Radial(SensorModel):
    def __init__(self, kind: Kind, first: float, second: float, third: float = 0.0) -> None: ...
    def matrices(
        self, positions: Floats, points: Floats, max_step: float
    ) -> tuple[Floats, Floats]: ...

class Callback(SensorModel):
    def __init__(
        self, function: Callable[[Floats, Floats, float], tuple[Floats, Floats]]
    ) -> None: ...
