from flockopt_core.network.mixing import Block
from flockopt_core.network.rounds import Rounds
from flockopt_core.support.arrays import Floats

class Ascent(Rounds):
    u: Floats
    squares: Floats
    def ascend(self, block: Block, rounds: int) -> int: ...
    def tracked(self) -> Floats: ...
    def hear(self, matrices: Floats) -> None: ...
