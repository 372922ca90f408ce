from enum import IntEnum
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from flockopt_core.collisions.guard import Guard
from flockopt_core.support.loans import Loan

class Action(IntEnum):
    STEP = 0
    UPDATE = 1
    NIT = 2
    POSITIONS = 3
    ASSIGNMENT = 4
    COVERED = 5
    TARGET_DUALS = 6
    SPEED_DUALS = 7

class _Settings(TypedDict):
    max_step: float
    radius: float
    cohesion: float
    sigmoid: bool
    steepness: float
    step_size: float

class Team:
    def lend(self) -> Loan: ...
    settings: _Settings
    def __init__(
        self, positions: NDArray[np.float64], n_targets: int, guard: Guard | None = None
    ) -> None: ...
    @property
    def arrays(self) -> dict[str, NDArray[Any]]: ...
    @property
    def nit(self) -> int: ...
    @property
    def n_active(self) -> int: ...
    @property
    def scans(self) -> int: ...
    def resume(self, n_active: int) -> None: ...
    def covered(self) -> NDArray[np.bool_]: ...
    def step(
        self, targets: object, active: object, measured: object, out: object
    ) -> NDArray[np.float64] | None: ...
