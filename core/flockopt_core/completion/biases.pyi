import numpy as np

from flockopt_core.arrays import Floats, Ints

def fit_biases(
    ratings: tuple[Ints, np.ndarray, Floats],
    user_sums: Floats,
    item_sums: Floats,
    start: Floats,
    user_ridge: float,
    item_ridge: float,
    sweeps: int,
) -> tuple[Floats, Floats]: ...
