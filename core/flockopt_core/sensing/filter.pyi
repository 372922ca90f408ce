from flockopt_core.network.mixing import Block
from flockopt_core.network.rounds import Rounds
from flockopt_core.support.arrays import Floats

def first_unsuitable(Q: Floats, single: bool) -> int: ...

class Filter(Rounds):
    n: int
    n_total: int
    m: int
    p: int
    shares: Floats
    mixed: list[Floats]
    x: Floats
    information: Floats
    x_agents: Floats
    information_agents: Floats
    def __init__(self, block: Block, n_total: int, m: int, p: int) -> None: ...
