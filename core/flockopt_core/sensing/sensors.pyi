import numpy as np
from numpy.typing import NDArray

from flockopt_core.network.mixing import Block
from flockopt_core.sensing.filter import Fusion
from flockopt_core.sensing.models import SensorModel
from flockopt_core.support.arrays import Floats

class Sensors(Fusion):
    steps: int
    u: Floats
    squares: Floats
    positions: Floats
    moves: Floats
    seen: NDArray[np.bool_]
    def __init__(
        self,
        positions: Floats,
        block: Block | None,
        first: int,
        model: SensorModel,
        tau: Floats,
        max_step: float,
        reach: float,
        key: int,
    ) -> None: ...
    def observe(
        self, measurements: object, seen: object, information: object, positions: object
    ) -> bool: ...
    def start_plan(self) -> None: ...
    def tracked(self) -> Floats: ...
    def hear(self, matrices: Floats) -> None: ...
    def ascend(self, done: int) -> None: ...
    def take_plan(self) -> None: ...
    def choose(self, positions: Floats, destinations: Floats) -> None: ...
