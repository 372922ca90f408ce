from enum import IntEnum

from flockopt_core.support.arrays import Floats

class Kind(IntEnum):
    BOX = 0
    BALL = 1
    HALFSPACE = 2
    AFFINE = 3
    SIMPLEX = 4
    L1_BALL = 5
    CUSTOM = 6
    SUBLEVEL = 7
    POLYHEDRON = 8
    INTERSECTION = 9
    PRODUCT = 10

def scratch_length(spec: Floats, dim: int) -> int: ...
def project_in_place(spec: Floats, x: Floats, work: Floats) -> bool: ...
