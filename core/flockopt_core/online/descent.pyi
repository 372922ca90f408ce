from typing import Any

from flockopt_core.support.arrays import Floats, Ints

class Learner:
    def __init__(
        self,
        vectors: Floats,
        nit: Ints,
        shape: tuple[int, ...],
        settings: dict[str, Any],
        operator: Any,
    ) -> None: ...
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
