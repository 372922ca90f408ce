from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from flockopt_core.allocation.sweep import Question
from flockopt_core.support.arrays import Floats

class Verdict(IntEnum):
    SEARCHING = 0
    CONVERGED = 1
    INFEASIBLE = 2
    DIVERGED = 3
    PRECISION_LIMIT = 4

class Root:
    question: Question
    residual: float
    surveys: int
    verdict: int
    def __init__(self, question: Question) -> None: ...
    def surveyed(self, money: float, volume: Floats, price: Floats, slack: Floats) -> Root: ...
    def renewed(self, asked: Question) -> Root: ...
    def following(self, sums: Floats, limits: NDArray[np.bool_], tol: float) -> Root: ...
