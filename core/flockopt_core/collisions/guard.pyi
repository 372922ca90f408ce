from enum import IntEnum

from flockopt_core.support.arrays import Floats
from flockopt_core.support.loans import Loan

BYTES_PER_AGENT: int

class Action(IntEnum):
    STEP = 0
    NIT = 1
    DELAYS = 2

class Guard:
    def lend(self) -> Loan: ...
    nit: int
    def __init__(self, n: int, dim: int) -> None: ...
    @property
    def memory(self) -> Floats: ...
    def set_limits(self, separation: float, max_step: float) -> None: ...
    def set_walls(
        self,
        obstacles: list[Floats],
        edges: list[Floats],
        curved: bool,
        workspace: Floats | None,
        scratch: Floats | None,
    ) -> None: ...
    def step(self, positions: object, moves: object, out: object) -> bool: ...
