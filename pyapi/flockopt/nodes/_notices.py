"""Notices about links, which every node passes on. While all is well there are none."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from flockopt_core.nodes.mailbox import SILENCE

_FORMAT = struct.Struct("<IIHHQd")  # The fields of a `Notice`.
_IN_A_MESSAGE = 8  # More than that take turns.
_MOST = 2048  # On a board.
MOST_BYTES = _IN_A_MESSAGE * _FORMAT.size


class Says(IntEnum):
    """What an agent says of another. It has one word at a time on each topic, `value // 4`."""

    HEARS = 0  # I hear it again.
    SILENT = 1  # I have not heard it for long.
    CUT = 2  # I go on without the link from it.
    DROPPED = 3  # My user has declared it dead.
    ALIVE = 4  # I know that it cannot hear me.
    YIELDS = 5  # I go on without the link to it.
    SKIPPED = 8  # I did a round without it.
    KEEPS_DATA = 9  # I have dropped it, but some of its data stays in.
    OUTDATED = 12  # It sends messages of version 1.


# These expire unless their authors keep saying them. The others hold until the epoch ends.
_EXPIRING = frozenset([Says.HEARS, Says.SILENT, Says.ALIVE, Says.OUTDATED])
_KNOWN = frozenset(Says)


class Notice(NamedTuple):
    author: int
    other: int
    says: int
    direct: bool  # Whether it has come over links that are in use, and no others.
    stamp: int  # The author's clock.
    weight: float  # That of the link.


Entries = dict[tuple[int, int, int], tuple[Notice, int]]


class Board:
    """The newest notice from each agent about each other on each topic, and when it came.

    Those that have expired stay, unseen, so that a relayed copy cannot revive them.
    """

    def __init__(self, n_agents: int) -> None:
        self._n_agents = n_agents
        self.entries: Entries = {}

    def say(self, author: int, other: int, says: Says, clock: int, weight: float = 0.0) -> None:
        known = self.entries.get(key := _key(author, other, says))
        if known is None or known[0].says != says or says in _EXPIRING:
            self.entries[key] = Notice(author, other, says, True, clock, weight), clock

    def last_word(self, author: int, other: int) -> int | None:
        """On whether it hears the other."""
        known = self.entries.get(_key(author, other, Says.HEARS))
        return known[0].says if known else None

    def read(self, notes: bytes, reader: int, direct: bool, clock: int) -> bool:
        """Take in those of a message, or else return False."""
        if len(notes) % _FORMAT.size or len(notes) > MOST_BYTES:
            return False
        for author, other, says, was_direct, stamp, weight in _FORMAT.iter_unpack(notes):
            if max(author, other) >= self._n_agents or says not in _KNOWN or not 0 <= weight <= 1:
                return False
            known = self.entries.get(key := _key(author, other, says))
            age = stamp, direct and was_direct > 0
            news = age > (known[0].stamp, known[0].direct) if known else len(self.entries) < _MOST
            if news and author != reader:
                self.entries[key] = Notice(author, other, says, age[1], stamp, weight), clock
        return True

    def current(self, clock: int) -> Iterator[tuple[Notice, int]]:
        oldest = clock - SILENCE * (2 + len(self.entries) // (2 * _IN_A_MESSAGE))
        return (
            (notice, at)
            for notice, at in self.entries.values()
            if at > oldest or notice.says not in _EXPIRING
        )

    def notes(self, clock: int) -> bytes:
        """Those whose turn it is to go out."""
        notices = [notice for notice, _ in self.current(clock)]
        if len(notices) > _IN_A_MESSAGE:
            # Turns of changing length, or a neighbour that hears every other one would miss some.
            first = (clock * _IN_A_MESSAGE + clock // len(notices)) % len(notices)
            notices = (2 * notices)[first : first + _IN_A_MESSAGE]
        return b"".join(_FORMAT.pack(*notice) for notice in notices)


def saved_entries(entries: Entries) -> list[tuple[tuple, int]]:
    """A notice is stored as a tuple, in the order of its bytes."""
    return [(tuple(notice), at) for notice, at in entries.values()]


def loaded_entries(stored: list[tuple[tuple, int]]) -> Entries:
    notices = [(Notice(*fields), at) for fields, at in stored]
    return {_key(it.author, it.other, it.says): (it, at) for it, at in notices}


def _key(author: int, other: int, says: int) -> tuple[int, int, int]:
    return author, other, says // 4
