from flockopt_core.arrays import Floats

def plan(
    S: Floats, Q: Floats, dQ: Floats, tau: Floats, max_step: float, tol: float
) -> tuple[Floats, float, float]: ...
