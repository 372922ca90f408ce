from collections.abc import Callable, Iterable

from flockopt_core.network.rounds import Rounds
from flockopt_core.nodes.messages import Radio
from flockopt_core.support.arrays import Floats

WINDOW: int
SILENCE: int

class Peer:
    incarnation: int
    heard_at: int
    in_step_at: int
    version: int
    used: int
    gone: int
    frames: dict[int, bytes]
    met: bool
    dropped: bool
    def __init__(self, clock: int) -> None: ...

class Mailbox:
    radio: Radio
    epoch: int
    nit: int
    earlier_rounds: int
    advanced_at: int
    composed: bool
    announced: bool
    is_new: bool
    skipped: int | None
    outbox: list[bytes]
    reboots: list[tuple[int, int]]
    notes: bytes
    notes_from: dict[int, bytes]
    peers: dict[int, Peer]
    backlog: int
    def __init__(
        self, radio: Radio, backlog: int, size: int, tolerant: bool, addressed: bool, wary: bool
    ) -> None: ...
    def listen_to(self, neighbors: list[int], in_use: list[int]) -> None: ...
    def begin_epoch(self, epoch: int | None = None) -> None: ...
    def post(self, frame: bytes) -> None: ...
    def message(self) -> bytes: ...
    def file(
        self, messages: Iterable[object], fits: Callable[[int, Floats], Floats | None] | None
    ) -> bool: ...
    def missing(self) -> list[int]: ...
    def heard(self, newest: bool) -> dict[int, bytes]: ...
    def skip_to(self, nit: int) -> None: ...
    def finish_round(self) -> None: ...
    def begin_round(self, rounds: Rounds) -> int: ...
    def end_round(self, rounds: Rounds, newest: bool, hold: bool) -> int: ...
