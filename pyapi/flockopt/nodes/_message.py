"""The bytes of a message. Their format, version 1, is in docs/nodes.md."""

import struct
from collections.abc import Iterable
from typing import NamedTuple
from zlib import crc32

import numpy as np

from flockopt_core.arrays import Floats

_MAGIC = b"flk\x01"
_HEADER, _WORD = struct.Struct("<4sIIQ"), struct.Struct("<I")


class Message(NamedTuple):
    sender: int
    frames: dict[int, Floats]  # by round
    skipped: bool  # Whether the sender has ever gone on without a neighbour.


def encode(
    subject: str, sender: int, nit: int, frames: Iterable[Floats], skipped: bool = False
) -> bytes:
    parts = [_HEADER.pack(_MAGIC, crc32(subject.encode()), sender | skipped << 31, nit)]
    for frame in frames:
        parts += _WORD.pack(frame.size), frame.astype("<f8").tobytes()
    body = b"".join(parts)
    return body + _WORD.pack(crc32(body))


def decode(subject: str, data: object) -> Message | None:
    """None for anything but an intact message on this subject, with finite numbers."""
    if not isinstance(data, bytes | bytearray | memoryview):
        return None
    raw = bytes(data)
    body, at = raw[: -_WORD.size], _HEADER.size
    if len(body) < at or raw[len(body) :] != _WORD.pack(crc32(body)):
        return None
    magic, about, sender, nit = _HEADER.unpack_from(body)
    if (magic, about) != (_MAGIC, crc32(subject.encode())):
        return None
    frames: dict[int, Floats] = {}
    while at + _WORD.size <= len(body) and len(frames) <= nit:
        (count,), at = _WORD.unpack_from(body, at), at + _WORD.size
        if at + 8 * count > len(body):
            return None
        frames[nit - len(frames)], at = np.frombuffer(body, "<f8", count, at), at + 8 * count
    intact = at == len(body) and all(np.isfinite(f).all() for f in frames.values())
    return Message(sender % 2**31, frames, sender >= 2**31) if intact else None
