from flockopt_core.arrays import Floats
from flockopt_core.network import Block

def run(
    block: Block,
    n: int,
    first: int,
    rounds: int,
    terms: tuple[Floats, Floats, Floats],
    tracked: Floats,
    moves: Floats,
    squares: Floats,
    max_step: float,
) -> None: ...
