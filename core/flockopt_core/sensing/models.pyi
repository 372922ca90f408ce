from enum import IntEnum

from flockopt_core.arrays import Floats

class Kind(IntEnum):
    FALLOFF = 0
    RANGE_BEARING = 1

def radial(
    kind: Kind,
    parameters: tuple[float, float, float],
    positions: Floats,
    points: Floats,
    floor: float,
    Q: Floats,
    dQ: Floats,
) -> None: ...
def harmonic_mean(Q: Floats, out: Floats) -> None: ...
