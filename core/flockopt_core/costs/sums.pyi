import numpy as np

from flockopt_core.support.arrays import Floats, Ints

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
    order: int,
    curvature: Floats | None,
) -> float: ...
