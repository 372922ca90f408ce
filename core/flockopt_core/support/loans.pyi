from collections.abc import Callable

class Loan:
    address: int
    at_the_end: Callable[[], object] | None
    def end(self) -> None: ...
