from typing import Any

from numpy.typing import NDArray

from flockopt_core.support.arrays import Floats, Ints

class Channel:
    def __init__(
        self,
        faults: dict[str, Any],
        mail: dict[str, Any],
        n: int,
        ends: tuple[Ints, Ints, Ints],
        loss: Floats,
        schedule: NDArray[Any],
    ) -> None: ...
    @property
    def traffic(self) -> tuple[int, int]: ...
    @property
    def in_flight(self) -> dict[str, NDArray[Any]]: ...
