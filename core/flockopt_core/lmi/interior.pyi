from flockopt_core.support.arrays import Floats, Ints

def solve(
    sizes: Ints,
    A: tuple[Ints, Ints, Floats],
    b: Floats,
    c: Floats,
    tol: float,
    near_zero: float,
    deadline: float,
) -> tuple[Floats, Floats, Floats] | None: ...
