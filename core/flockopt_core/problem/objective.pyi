from collections.abc import Callable

from flockopt_core.costs.sums import Order, Sums
from flockopt_core.support.arrays import Floats

class Objective:
    has_values: bool
    is_quadratic: bool
    def __init__(
        self,
        add_to: Callable[[Sums, Floats, float], None],
        ridge: Floats | None,
        n_agents: int,
        extra_numbers: int,
        has_values: bool,
        is_quadratic: bool,
        flattens_out: bool,
        is_constrained: bool,
    ) -> None: ...
    def measure(self, x: Floats, order: Order, stride: int = 1) -> Sums: ...
