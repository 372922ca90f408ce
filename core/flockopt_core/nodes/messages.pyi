from enum import IntEnum

SMALLEST_DATAGRAM: int
MOST_PARTS: int

Parts = dict[tuple[int, bytes, int], dict[int, bytes]]

class Refusal(IntEnum):
    DAMAGED = 0
    VERSION = 1
    SUBJECT = 2
    CONTENT = 3

def size_of(notes: int, frames: list[int]) -> int: ...
def split(message: bytes, size: int) -> list[bytes]: ...

class Message:
    version: int
    sender: int
    incarnation: int
    epoch: int
    nit: int
    skipped: bool
    notes: bytes
    frames: list[bytes]

class Radio:
    subject: int
    agent: int
    incarnation: int
    clock: int
    n_rejected: int
    has_sent: bool
    refusal: tuple[int, int, int | None, int | None] | None
    parts: Parts
    room: int
    mends: bool
    def mended(self) -> list[bytes]: ...
    def __init__(self, subject: str, agent: int, version: int = 2) -> None: ...
    def write(
        self, epoch: int, nit: int, notes: bytes, frames: list[bytes], skipped: bool = False
    ) -> bytes: ...
    def tick(self) -> bool: ...
    def refuse(self, cause: int, sender: int | None = None, detail: int | None = None) -> None: ...
    def read(self, data: object) -> Message | None: ...
    def hold(self, parts: Parts) -> None: ...
