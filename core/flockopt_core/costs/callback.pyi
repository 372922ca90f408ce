from collections.abc import Callable

from flockopt_core.arrays import Floats

class Callback:
    def __init__(self, function: Callable[[int, Floats], Floats]) -> None: ...
    @property
    def handle(self) -> tuple[int, int]: ...

def take_error(otherwise: BaseException | None = None) -> BaseException: ...
