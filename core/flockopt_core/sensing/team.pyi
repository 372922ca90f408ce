from collections.abc import Callable

from flockopt_core.collisions.guard import Guard
from flockopt_core.sensing.exploration import Exploration
from flockopt_core.sensing.sensors import Sensors
from flockopt_core.support.arrays import Floats

class Team:
    sensors: Sensors
    def __init__(
        self,
        members: Sensors,
        search: Exploration | None,
        guard: Guard | None,
        planner: str | Callable[[Team], Floats],
        rounds: int,
    ) -> None: ...
    def step(
        self,
        measurements: object,
        seen: object,
        information: object,
        positions: object,
        out: object,
    ) -> Floats | None: ...
    def fuse(self, rounds: int) -> None: ...
    def goals(self, *, central: bool, in_view: bool) -> Floats: ...
