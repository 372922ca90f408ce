import numpy as np
from numpy.typing import NDArray

from flockopt_core.lmi.polyak import System
from flockopt_core.network import rounds
from flockopt_core.network.mixing import Block
from flockopt_core.support.arrays import Floats, Ints

class Rounds(rounds.Rounds):
    estimates: Floats
    memory: Ints
    first: Ints
    held: Ints
    keys: NDArray[np.uint64]
    def __init__(
        self, first: Ints, held: Ints, keys: NDArray[np.uint64], n_rows: int, dim: int, slots: int
    ) -> None: ...
    @property
    def current(self) -> Floats: ...
    def pose(
        self,
        block: Block,
        system: System,
        inverse: Floats,
        relaxation: float,
        margin: float,
        constraint: tuple[int, int],
        gradient: tuple[int, int],
        descent: Floats | None,
        step: float,
        decay: bool,
    ) -> None: ...
