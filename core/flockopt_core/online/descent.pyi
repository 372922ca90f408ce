from enum import IntEnum
from typing import Any

from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.loans import Loan

class Action(IntEnum):
    STEP = 0
    NIT = 1
    POINT = 2

class Learner:
    def lend(self) -> Loan: ...
    nit: int
    x: Floats
    corrected: Floats
    drift: Floats
    correction: Floats
    moments: Floats
    def __init__(self, shape: tuple[int, ...]) -> None: ...
    def set_up(self, settings: dict[str, Any], operator: Any) -> None: ...
    def step(self, gradient: object, out: object) -> int: ...
    def run(
        self,
        handle: tuple[int, int],
        first: int,
        terms: int,
        sizes: Ints,
        points: Floats,
        gradients: Floats,
    ) -> int: ...
