from flockopt_core.network.rounds import Rounds
from flockopt_core.support.arrays import Floats

class Fusion(Rounds):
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
