from enum import IntEnum

from flockopt_core.support.arrays import Floats

class Slot(IntEnum):
    PENALTY = 0
    ALTERNATE = 1
    SET = 2
    SET_WORK = 3
    SHARE = 4
    PARAMETERS = 5

class Penalty(IntEnum):
    NONE = 0
    ELASTIC = 1
    FUNCTION = 2

def prox_in_place(spec: Floats, x: Floats, steps: Floats, work: Floats) -> bool: ...
