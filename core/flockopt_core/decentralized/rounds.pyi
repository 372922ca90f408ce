from flockopt_core.arrays import Floats, Ints
from flockopt_core.channel import Channel

class Rounds:
    def __init__(
        self,
        state: Floats,
        nit: Ints,
        table: Ints,
        halves: tuple[int, int],
        sent: Ints,
        alternating: Ints,
        channel: Channel | None,
        owners: object,
    ) -> None: ...
    def send(self) -> int: ...
    def receive(self) -> int: ...
    def run(self, rounds: int) -> int: ...
