import numpy as np
from numpy.typing import NDArray

from flockopt_core.costs.sums import Sums
from flockopt_core.support.arrays import Floats

class Hessian:
    is_regular: bool
    well_conditioned: bool
    factor: Floats
    inverse: Floats
    scale: Floats
    inflation: Floats
    linear: NDArray[np.bool_]
    root: Floats
    flat: Floats
    def __init__(self, factor: Floats) -> None: ...

def if_well_conditioned(sums: Sums) -> Hessian | None: ...
