import numpy as np

from flockopt_core.support.arrays import Floats, Ints

def balance(
    row: Ints,
    column: Ints,
    values: Floats,
    b: Floats,
    may_be_loose: np.ndarray,
    costs: list[Floats],
    lines: Ints,
    far: bool,
) -> tuple[Floats, Floats, float, np.ndarray]: ...
def has_entry_below(values: Floats, size: float) -> bool: ...
