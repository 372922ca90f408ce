from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

from flockopt_core.feasibility.family import Family
from flockopt_core.support.arrays import Floats

class Role(IntEnum):
    OPTIONAL = 0
    MANDATORY = 1
    RULED_OUT = 2

class Search:
    def __init__(self, family: Family, roles: NDArray[Any], key: int) -> None: ...
    def enter(self, x: Floats, chosen: NDArray[Any]) -> bool | None: ...
    def random_walk(self, x: Floats, steps: int, first: float, last: float) -> None: ...
    def grow(self, x: Floats, patience: int) -> int: ...
    def swap(self, x: Floats, best: Floats, tries: int) -> int: ...
