import numpy as np
from numpy.typing import NDArray

from flockopt_core.support.arrays import Floats, Ints

class System:
    def __init__(
        self,
        dim: int,
        starts: Ints,
        sizes: Ints,
        constant: Floats,
        values: Floats,
        indptr: Ints | None,
        indices: NDArray[np.int32] | None,
    ) -> None: ...
    def violations(self, z: Floats) -> Floats: ...
    def tightest(
        self, z: Floats, scales: Floats, most: int, skipped: NDArray[np.uint8]
    ) -> tuple[Ints, Floats]: ...
    def slopes(self, units: Floats) -> Floats: ...
    def cuts(self, z: Floats, chosen: Ints) -> Floats: ...
    def gradients(self, z: Floats, chosen: Ints) -> Floats: ...
    def sweep(
        self,
        z: Floats,
        chosen: Ints,
        inverse: Floats,
        relaxation: float,
        margin: float,
        constraint: tuple[int, int],
        passes: int,
    ) -> bool: ...
