from flockopt_core.network.mixing import Block
from flockopt_core.support.arrays import Floats

def first_unsuitable(Q: Floats, single: bool) -> int: ...

class Filter:
    block: Block
    nit: int
    n: int
    n_total: int
    m: int
    p: int
    shares: Floats
    x: Floats
    information: Floats
    x_agents: Floats
    information_agents: Floats
    def __init__(self, block: Block, n_total: int, m: int, p: int) -> None: ...
    def run(self, rounds: int) -> None: ...
