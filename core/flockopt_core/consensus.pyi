from enum import IntEnum

from flockopt_core.arrays import Floats, Ints
from flockopt_core.channel import Channel
from flockopt_core.network import Block

class Method(IntEnum):
    PLAIN = 0
    CHEBYSHEV = 1
    ROBUST = 2
    GOSSIP = 3
    MAXIMUM = 4

class Rounds:
    block: Block
    nit: int
    recurrence: dict[str, float]
    buffers: Floats
    def __init__(
        self,
        block: Block,
        width: int,
        method: Method = ...,
        channel: Channel | None = None,
        ids: Ints | None = None,
        key: int = 0,
    ) -> None: ...
    @property
    def current(self) -> Floats: ...
    @property
    def sent(self) -> list[Floats]: ...
    def leading(self, divided: bool) -> Floats: ...
    def begin(self) -> None: ...
    def collect(self) -> None: ...
    def mix_rows(self, start: int, stop: int) -> None: ...
    def finish(self) -> None: ...
    def run(self, rounds: int) -> None: ...
