from typing import Any

from flockopt_core.costs.sums import Sums
from flockopt_core.support.arrays import Floats, Ints

class RowSums:
    def __init__(
        self,
        expansion: int,
        gram: int,
        dim: int,
        blocks: list[Floats],
        pattern: tuple[Any, Any] | None,
        starts: Ints,
        targets: Floats,
        weights: Floats | None,
        extras: Floats | None,
        ridge: float,
    ) -> None: ...
    def add_to(self, sums: Sums, x: Floats, scale: float, is_misfit: bool = True) -> None: ...
    def slopes(self, x: Floats) -> Floats: ...
