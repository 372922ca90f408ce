from enum import IntEnum

from flockopt_core.arrays import Floats

class Kind(IntEnum):
    BOX = 0
    BALL = 1
    HALFSPACE = 2
    AFFINE = 3
    SIMPLEX = 4
    L1_BALL = 5
    POLYHEDRON = 6
    INTERSECTION = 7
    PRODUCT = 8

def scratch_length(spec: Floats, dim: int) -> int: ...
def project_in_place(spec: Floats, x: Floats, work: Floats) -> bool: ...
