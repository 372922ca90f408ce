from flockopt_core.arrays import Floats, Ints

def solve(
    sizes: Ints, A: Floats, b: Floats, c: Floats, tol: float
) -> tuple[Floats, Floats, Floats] | None: ...
