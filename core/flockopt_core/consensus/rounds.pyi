from enum import IntEnum

from flockopt_core.network import rounds
from flockopt_core.network.channel import Channel
from flockopt_core.network.mixing import Block
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.loans import Loan

SPOILING_FALL: float

class Action(IntEnum):
    STEP = 0
    UPDATE = 1
    NIT = 2

class Method(IntEnum):
    PLAIN = 0
    CHEBYSHEV = 1
    ROBUST = 2
    GOSSIP = 3
    MAXIMUM = 4

class Plane(IntEnum):
    SCRATCH = 2
    OFFERED = 3
    TAKEN = 5
    GROWTH = 7

class Rounds(rounds.Iteration):
    fallen: bool
    def lend(self) -> Loan: ...
    recurrence: dict[str, float]
    buffers: Floats
    def __init__(
        self,
        block: Block,
        channel: Channel | None,
        order: Ints | None,
        shape: tuple[int, ...],
        inputs: Floats,
        method: Method,
        weighted: bool,
        ids: Ints,
        key: int,
    ) -> None: ...
    @property
    def current(self) -> Floats: ...
    def replace(self, values: object) -> bool | None: ...
    def mix_rows(self, start: int, stop: int) -> None: ...
