import numpy as np
from numpy.typing import NDArray

from flockopt_core.network.mixing import Block
from flockopt_core.sensing.connectivity import Connectivity
from flockopt_core.sensing.distributed import Ascent
from flockopt_core.sensing.filter import Filter
from flockopt_core.sensing.models import Model
from flockopt_core.support.arrays import Floats

class Sensors:
    fusion: Filter
    ascent: Ascent
    radio: Connectivity
    nit: int
    positions: Floats
    moves: Floats
    seen: NDArray[np.bool_]
    def __init__(
        self,
        positions: Floats,
        block: Block | None,
        first: int,
        model: Model,
        tau: Floats,
        max_step: float,
        reach: float,
        key: int,
    ) -> None: ...
    def observe(
        self, measurements: object, seen: object, information: object, positions: object
    ) -> bool: ...
    def start_plan(self) -> None: ...
    def take_plan(self) -> None: ...
    def choose(self, positions: Floats, destinations: Floats) -> None: ...
