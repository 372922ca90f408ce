from flockopt_core.costs.sums import Sums
from flockopt_core.problem.hessian import Hessian
from flockopt_core.support.arrays import Floats

class Model:
    x: Floats
    target: Floats
    error: Floats
    spread: Floats
    scale: Floats
    inflation: Floats
    subgradient: Floats | None
    value: float | None
    def __init__(
        self,
        x: Floats,
        target: Floats,
        error: Floats | float,
        spread: Floats | float,
        scale: Floats | float,
        inflation: Floats | float,
        subgradient: Floats | None = None,
    ) -> None: ...
    def sizes(self, tol: float, slow: bool = False) -> Floats: ...
    def residual(
        self, tol: float, start: Floats, apart: Floats | None = None, slow: bool = False
    ) -> float: ...

def misfit_of(sums: Sums, scale: Floats, n_agents: int) -> float: ...
def regular_model(x: Floats, sums: Sums, hessian: Hessian, n_agents: int) -> Model: ...
