from flockopt_core.feasibility.family import Family
from flockopt_core.support.arrays import Floats, Ints

def walk(
    family: Family,
    members: Ints,
    first: Ints,
    mandatory: Ints,
    x: Floats,
    steps: int,
    gamma: float,
    growth: float,
    key: int,
) -> Floats: ...
