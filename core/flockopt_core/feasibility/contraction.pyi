from flockopt_core.arrays import Floats, Ints
from flockopt_core.feasibility.family import Family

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
