from typing import Any

from flockopt_core.support.arrays import Floats, Ints

class Learner:
    nit: int
    x: Floats
    corrected: Floats
    drift: Floats
    correction: Floats
    moments: Floats
    def __init__(self, shape: tuple[int, ...]) -> None: ...
    def set_up(self, settings: dict[str, Any], operator: Any) -> None: ...
    def step(self, gradient: object, out: object) -> int: ...
    def run(
        self,
        handle: tuple[int, int],
        first: int,
        terms: int,
        sizes: Ints,
        points: Floats,
        gradients: Floats,
    ) -> int: ...
