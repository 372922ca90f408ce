from enum import IntEnum

from flockopt_core.support.arrays import Floats

GAP: int
N_EXTREMES: int

class Phase(IntEnum):
    SURVEY = 0
    RENEW = 1
    RECENTRE = 2
    TRIAL = 3

def size_of_sums(r: int) -> int: ...

class Question:
    r: int
    phase: int
    money: float
    def __init__(self, r: int) -> None: ...
    @staticmethod
    def of(numbers: Floats) -> Question: ...
    @property
    def size(self) -> int: ...
    @property
    def is_first(self) -> bool: ...
    @property
    def makes_sense(self) -> bool: ...
    @property
    def volumes(self) -> Floats: ...
    @property
    def numbers(self) -> Floats: ...
    @property
    def prices(self) -> Floats: ...
