from flockopt_core.support.arrays import Floats, Ints

class OutOfTime(Exception): ...

class Family:
    n_sets: int
    dim: int
    tol: float
    spread: float
    deadline: float
    centre: Floats
    margins: Floats
    def __init__(self, specs: Floats, offsets: Ints, first: Ints, dim: int) -> None: ...
    def gaps(self, x: Floats) -> Floats: ...
    def has_depth(self, piece: int, x: Floats, depth: float) -> bool | None: ...
