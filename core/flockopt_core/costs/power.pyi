from flockopt_core.costs.handle import CFunction
from flockopt_core.support.arrays import Floats

class PowerIteration:
    vectors: Floats
    units: Floats
    def __init__(self, vectors: Floats, units: Floats, together: int = 1) -> None: ...
    def run(
        self, function: CFunction, steps: int, around: tuple[Floats, Floats, float] | None = None
    ) -> float | None: ...
