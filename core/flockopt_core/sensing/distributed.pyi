from flockopt_core.network.mixing import Block
from flockopt_core.support.arrays import Floats

class Ascent:
    nit: int
    u: Floats
    squares: Floats
    def run(self, block: Block, rounds: int) -> int: ...
    def tracked(self) -> Floats: ...
    def hear(self, matrices: Floats) -> None: ...
