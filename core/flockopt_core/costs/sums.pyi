from enum import IntEnum

import numpy as np

from flockopt_core.arrays import Floats, Ints

class Order(IntEnum):
    GRADIENT = 0
    DIAGONAL = 1
    GRAM = 2
    FACTOR = 3

def add_rows(
    expansion: int,
    values: Floats,
    starts: Ints | None,
    columns: np.ndarray | None,
    targets: Floats,
    weights: Floats,
    scale: float,
    x: Floats,
    gradient: Floats,
    order: Order,
    curvature: Floats | None,
) -> float: ...
