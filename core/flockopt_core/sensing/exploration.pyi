import numpy as np
from numpy.typing import NDArray

from flockopt_core.support.arrays import Floats

def cell_counts(bounds: Floats, max_range: float) -> Floats: ...

class Exploration:
    lost: NDArray[np.bool_]
    unvisited: NDArray[np.bool_]
    def __init__(self, bounds: Floats, max_range: float, n: int, m: int) -> None: ...
