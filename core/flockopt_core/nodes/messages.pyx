"""The bytes of a node's messages. Their format is in docs/nodes.md.

A frame is a list of numbers, kept as the bytes of little-endian doubles. What a message says is
the business of a protocol: here it is only checked to be intact, finite and on the right subject.
"""

import os
import struct
import sys
from zlib import crc32

from cpython.buffer cimport PyBUF_READ, PyObject_CheckBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.string cimport memcmp

from flockopt_core.linalg.vectors cimport all_finite

if sys.byteorder != "little":
    raise ImportError("flockopt's nodes need a little-endian processor")

cdef enum:
    NEWEST = 3  # Version. A node writes the oldest that says what it has to.
    WORD = 4
    FIRST_HEADER = 20  # That of version 1, with which version 2's begins.
    HEADER = 32
    PART_HEADER = 16
    SHORT = 512  # Bytes, up to which our own checksum is the faster.
    ENTRY = 200  # About the bytes that Python needs to keep a part.

cpdef enum Refusal:
    DAMAGED = 0
    VERSION = 1
    SUBJECT = 2
    CONTENT = 3

SMALLEST_DATAGRAM = PART_HEADER + 2 * WORD
MOST_PARTS = 65_535
cdef uint32_t SKIPPED = 1U << 31
cdef uint32_t INTACT = 0x2144DF1C  # The CRC-32 of any bytes followed by their own.
cdef bytes LATEST = b""  # In place of a message's name.
cdef object PART = struct.Struct("<4sI4sHH")


cdef inline uint32_t word_at(const char* at) noexcept:
    cdef uint32_t word
    memcpy(&word, at, WORD)
    return word


cdef inline char* put(char* at, uint32_t word) noexcept:
    memcpy(at, &word, WORD)
    return at + WORD


cdef inline char* put_counted(char* at, bytes data, Py_ssize_t unit) noexcept:
    at = put(at, len(data) // unit)
    memcpy(at, PyBytes_AS_STRING(data), len(data))
    return at + len(data)


# A call of zlib's CRC-32 from here costs more than a short message, so its table is taken once:
# the effect of each byte, at each of four places in a word.
cdef uint32_t[4][256] EFFECTS = [
    [crc32(bytes([byte]) + bytes(3 - place)) ^ crc32(bytes(4 - place)) for byte in range(256)]
    for place in range(4)
]


cdef uint32_t crc(const char* data, Py_ssize_t size) except? 0:
    # Messages are whole words.
    cdef uint32_t state = 0xFFFFFFFFU
    cdef Py_ssize_t k
    if size > SHORT:
        return crc32(PyMemoryView_FromMemory(<char*>data, size, PyBUF_READ))
    for k in range(size // WORD):
        state ^= word_at(data + k * WORD)
        state = (
            EFFECTS[0][state & 255] ^ EFFECTS[1][state >> 8 & 255]
            ^ EFFECTS[2][state >> 16 & 255] ^ EFFECTS[3][state >> 24]
        )
    return ~state


cdef list frames_in(const char* raw, Py_ssize_t at, Py_ssize_t end):
    # None unless they fill the space, with finite numbers.
    cdef Py_ssize_t size
    cdef list frames = []
    while at < end:
        size, at = 8 * <Py_ssize_t>word_at(raw + at), at + WORD
        if size > end - at:
            return None
        frame = PyBytes_FromStringAndSize(raw + at, size)
        if not all_finite(<const double*>PyBytes_AS_STRING(frame), size // 8):
            return None
        frames.append(frame)
        at += size
    return frames


def size_of(notes, frames):
    """The bytes in a message with so many bytes of notes, and frames of so many numbers each."""
    return HEADER + notes + sum([WORD + 8 * frame for frame in frames]) + WORD


def split(bytes message, Py_ssize_t size):
    """Parts of at most `size` bytes. The message's checksum tells them from those of others."""
    if len(message) <= size:
        return [message]
    cdef Py_ssize_t k, each = (size - PART_HEADER - WORD) // WORD * WORD
    count, parts = (len(message) + each - 1) // each, []
    sender, name = word_at(PyBytes_AS_STRING(message) + 8) & ~SKIPPED, message[len(message) - WORD:]
    for k in range(count):
        body = PART.pack(b"flp\x02", sender, name, k, count) + message[k * each:(k + 1) * each]
        parts.append(body + crc32(body).to_bytes(WORD, "little"))
    return parts


cdef class Message:
    """One of version 1 has no `notes`, and its `incarnation` and `epoch` are 0."""


cdef class Radio:
    """One incarnation of one agent, writing and reading messages on one subject.

    Its `clock` counts ticks, each of which is sending followed by receiving. `refusal` is the last
    one: (clock, `Refusal`, sender or None, detail). `parts` holds those of incomplete messages, of
    which the oldest go when they take more than `room` bytes. If it `mends`, that also holds each
    sender's latest part at each place, since a later message may have the same there.
    """

    def __init__(self, str subject, agent, version=2):
        self.version, self.begun = version, {}
        self.subject, self.agent, self.parts = crc32(subject.encode()), agent, {}
        # No seed can supply this, since a restarted program would draw the same again.
        self.incarnation = int.from_bytes(os.urandom(WORD), "little") or 1

    cpdef bytes write(
        self, uint32_t epoch, int64_t nit, bytes notes, list frames, bint skipped=False
    ):
        """`notes` must be whole words."""
        cdef Py_ssize_t size = HEADER + len(notes)
        cdef bytes frame, body
        for frame in frames:
            size += WORD + len(frame)
        body = PyBytes_FromStringAndSize(NULL, size + WORD)
        cdef char* start = PyBytes_AS_STRING(body)
        memcpy(start, b"flk", 3)
        start[3] = self.version
        cdef char* at = put(put(start + WORD, self.subject), self.agent | (SKIPPED * skipped))
        memcpy(at, &nit, 8)
        at = put_counted(put(put(at + 8, self.incarnation), epoch), notes, WORD)
        for frame in frames:
            at = put_counted(at, frame, 8)
        put(at, crc(start, size))
        self.has_sent = True
        return body

    cpdef bint tick(self):
        """Call this on receiving. It returns whether that ends a tick."""
        cdef bint ends = self.has_sent
        self.clock, self.has_sent = self.clock + ends, False
        return ends

    cpdef Message refuse(self, int cause, sender=None, detail=None):
        # Damage is common on a radio, and must not hide a refusal that has a remedy.
        if cause != DAMAGED or self.refusal is None or self.refusal[0] < self.clock - 1:
            self.refusal = self.clock, cause, sender, detail
        self.n_rejected += 1
        return None

    cpdef Message read(self, data):
        """The message, or None if it is refused or parts of it are still to come."""
        if type(data) is not bytes:
            if not PyObject_CheckBuffer(data):
                return self.refuse(DAMAGED)
            data = memoryview(data).tobytes()
        cdef const char* raw = PyBytes_AS_STRING(data)
        cdef Py_ssize_t size = len(<bytes>data)
        if size < FIRST_HEADER + WORD or size % WORD or crc(raw, size) != INTACT:
            return self.refuse(DAMAGED)
        if memcmp(raw, b"flp\x02", WORD):
            return self.decode(data)
        if (whole := self.join(data)) is None:
            return None
        return self.read(whole) if whole.startswith(b"flk") else self.refuse(DAMAGED)

    cdef Message decode(self, bytes data):
        cdef const char* raw = PyBytes_AS_STRING(data)
        cdef Py_ssize_t at = FIRST_HEADER, end = len(data) - WORD
        cdef Message message = Message.__new__(Message)
        if memcmp(raw, b"flk", 3):
            return self.refuse(DAMAGED)
        message.version, message.notes = <unsigned char>raw[3], b""
        message.sender, message.skipped = word_at(raw + 8) & ~SKIPPED, word_at(raw + 8) >= SKIPPED
        if not 1 <= message.version <= NEWEST:
            return self.refuse(VERSION, message.sender, message.version)
        if word_at(raw + WORD) != self.subject:
            return self.refuse(SUBJECT, message.sender, message.version)
        memcpy(&message.nit, raw + 12, 8)
        if message.version >= 2:
            if end < HEADER or word_at(raw + 28) > (end - HEADER) // WORD:
                return self.refuse(CONTENT, message.sender)
            message.incarnation, message.epoch = word_at(raw + 20), word_at(raw + 24)
            at = HEADER + WORD * <Py_ssize_t>word_at(raw + 28)
            message.notes = PyBytes_FromStringAndSize(raw + HEADER, at - HEADER)
        message.frames = frames_in(raw, at, end)
        if message.frames is None or message.nit < 0:
            return self.refuse(CONTENT, message.sender)
        return message

    cdef bytes join(self, bytes part):
        _, sender, name, index, count = PART.unpack_from(part)
        if index >= count:
            return <bytes>self.refuse(CONTENT, sender)
        key, piece = (sender, name, count), part[PART_HEADER:len(part) - WORD]
        cdef dict pieces = self.parts.setdefault(key, {})
        if index not in pieces:
            pieces[index], self.held = piece, self.held + ENTRY + len(piece)
        whole = None
        if self.mends:
            self.keep_latest(sender, count, index, piece)
            if index == 0:
                self.begun[sender] = key
        if len(pieces) == count:
            self.held -= weight(self.parts.pop(key))
            whole = b"".join([pieces[index] for index in range(count)])
        while self.held > self.room:
            self.held -= weight(self.parts.pop(next(iter(self.parts))))
        return whole

    cdef keep_latest(self, sender, count, index, bytes piece):
        cdef dict latest = self.parts.pop((sender, LATEST, count), {})
        self.held += len(piece) - len(latest[index]) if index in latest else ENTRY + len(piece)
        latest[index], self.parts[sender, LATEST, count] = piece, latest

    def mended(self):
        """The messages whose lost parts turn out to be the same as in earlier ones.

        A message's name is its checksum, which decides. Each sender gets one try in a call.
        """
        cdef list found = []
        begun, self.begun = self.begun, {}
        for sender, name, count in begun.values():
            if (own := self.parts.get((sender, name, count))) is None:
                continue
            pieces = self.parts.get((sender, LATEST, count), {}) | own
            if len(pieces) == count:
                body = b"".join([pieces[index] for index in range(count)])[:-WORD]
                if body.startswith(b"flk") and crc32(body + name) == INTACT:
                    self.held -= weight(self.parts.pop((sender, name, count)))
                    found.append(body + name)
        return found

    def hold(self, dict parts):
        self.parts, self.held = parts, sum([weight(pieces) for pieces in parts.values()])


cdef Py_ssize_t weight(dict pieces):
    return sum([ENTRY + len(piece) for piece in pieces.values()])
