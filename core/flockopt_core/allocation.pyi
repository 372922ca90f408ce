from enum import IntEnum

from flockopt_core.arrays import Floats

class Total(IntEnum):
    VALUE = 0
    GAP = 1
    TURNOVER = 2
    MOVE = 3
    HEADROOM = 4
    OPEN = 5
    SCALARS = 6

class Agents:
    stiffnesses: Floats
    def __init__(self, coupling: Floats, lower: Floats, upper: Floats) -> None: ...
    def answer(
        self,
        H: Floats,
        gradient: Floats,
        point: Floats,
        centre: Floats,
        x: Floats,
        stiffness: float,
        volume: Floats,
        price: Floats,
        offset: Floats,
    ) -> Floats: ...
