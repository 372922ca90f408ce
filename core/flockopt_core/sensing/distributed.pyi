from flockopt_core.arrays import Floats
from flockopt_core.network import Block

class Ascent:
    nit: int
    u: Floats
    squares: Floats
    def run(self, block: Block, rounds: int) -> int: ...
    def tracked(self) -> Floats: ...
    def hear(self, matrices: Floats) -> None: ...
