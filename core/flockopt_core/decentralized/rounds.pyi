from collections.abc import Callable, Sequence
from typing import Any

from flockopt_core.costs.handle import CFunction
from flockopt_core.network import rounds
from flockopt_core.network.channel import Channel
from flockopt_core.network.mixing import Block
from flockopt_core.support.arrays import Floats, Ints

class Rounds(rounds.Iteration):
    memory: Ints
    gradients: Floats
    def __init__(
        self,
        block: Block,
        channel: Channel | None,
        order: Ints | None,
        state: Sequence[tuple[Floats, Floats]],
        planes: tuple[list[Floats], list[Floats]],
        weights: Sequence[Block],
        heard: Sequence[Floats],
        link_starts: Ints,
        per_link: Sequence[bool],
        tracking: Sequence[int],
    ) -> None: ...
    def use_halves(
        self,
        addresses: Sequence[int],
        tables: Sequence[Sequence[Ints]],
        in_python: Sequence[Callable[[], None] | None],
    ) -> None: ...
    def use_operator(self, operator: Any) -> None: ...
    def use_gradient(self, function: CFunction) -> None: ...
    def try_gradient(self, function: CFunction) -> int: ...
    def adopt_gradient(self) -> bool: ...
    def clear_fault(self) -> int: ...
    def gradient(self, at: Floats, out: Floats) -> None: ...
    def prox(self, x: Floats, steps: Floats) -> None: ...
