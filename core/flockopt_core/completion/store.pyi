import numpy as np

from flockopt_core.support.arrays import Floats, Ints

def merge(
    old: tuple[Ints, np.ndarray, Floats], keys: Ints, values: Floats, n_users: int
) -> tuple[Ints, np.ndarray, Floats]: ...
