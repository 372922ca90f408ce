from enum import IntEnum

from flockopt_core.arrays import Floats

RUNGS: Floats

class Total(IntEnum):
    GAP = 0
    TURNOVER = 1
    MOVE = 2
    HEADROOM = 3
    OPEN = 4
    SCALARS = 5

class Agents:
    stiffnesses: Floats
    def __init__(self, coupling: Floats, lower: Floats, upper: Floats) -> None: ...
    def survey(
        self, H: Floats, gradient: Floats, point: Floats, x: Floats, demand: Floats
    ) -> Floats: ...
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
        direction: Floats,
    ) -> Floats: ...
