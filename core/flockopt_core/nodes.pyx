"""A node's messages: their bytes, and which have come. The format, version 1, is in docs/nodes.md.

A frame is one round's numbers, kept as the bytes of little-endian doubles.
"""

import sys
from zlib import crc32

import numpy as np

from cpython.buffer cimport PyObject_CheckBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from flockopt_core.rounds cimport Rounds

if sys.byteorder != "little":
    raise ImportError("flockopt's nodes need a little-endian processor")

cdef enum:
    HEADER = 20
    WORD = 4
    KEPT = 1024  # The most rounds that are kept from a neighbour that is ahead.

WINDOW = KEPT
cdef const char* MAGIC = b"flk\x01"
cdef uint32_t SKIPPED = 1U << 31
cdef uint32_t INTACT = 0x2144DF1C  # The CRC-32 of any bytes followed by their own.


cdef inline uint32_t word_at(const char* at) noexcept:
    cdef uint32_t word
    memcpy(&word, at, WORD)
    return word


# A call of zlib's CRC-32 from here costs more than a short message, so its table is taken once:
# the effect of each byte, at each of four places in a word.
cdef uint32_t[4][256] EFFECTS = [
    [crc32(bytes([byte]) + bytes(3 - place)) ^ crc32(bytes(4 - place)) for byte in range(256)]
    for place in range(4)
]


cdef uint32_t crc(const char* data, Py_ssize_t size) noexcept:
    # Messages are whole words.
    cdef uint32_t state = 0xFFFFFFFFU
    cdef Py_ssize_t k
    for k in range(size // WORD):
        state ^= word_at(data + k * WORD)
        state = (
            EFFECTS[0][state & 255] ^ EFFECTS[1][state >> 8 & 255]
            ^ EFFECTS[2][state >> 16 & 255] ^ EFFECTS[3][state >> 24]
        )
    return ~state


cdef inline double number_at(const char* at) noexcept:
    cdef double number
    memcpy(&number, at, 8)
    return number


def encode(uint32_t subject, uint32_t sender, uint64_t nit, list frames):
    """`frames` are for round `nit` and those before it."""
    cdef Py_ssize_t size = HEADER, at = HEADER
    cdef uint32_t word
    cdef bytes frame, body
    for frame in frames:
        size += WORD + len(frame)
    body = PyBytes_FromStringAndSize(NULL, size + WORD)
    cdef char* out = PyBytes_AS_STRING(body)
    memcpy(out, MAGIC, WORD)
    memcpy(out + 4, &subject, WORD)
    memcpy(out + 8, &sender, WORD)
    memcpy(out + 12, &nit, 8)
    for frame in frames:
        word = len(frame) // 8
        memcpy(out + at, &word, WORD)
        memcpy(out + at + WORD, PyBytes_AS_STRING(frame), len(frame))
        at += WORD + len(frame)
    word = crc(out, size)
    memcpy(out + size, &word, WORD)
    return body


cdef list frames_of(bytes data, uint32_t subject):
    # None for anything but an intact message on this subject, with finite numbers.
    cdef const char* raw = PyBytes_AS_STRING(data)
    cdef Py_ssize_t k, size, at = HEADER, end = len(data) - WORD
    cdef list frames = []
    cdef int64_t nit
    if end < HEADER or end % WORD or memcmp(raw, MAGIC, WORD) or word_at(raw + 4) != subject:
        return None
    memcpy(&nit, raw + 12, 8)
    if nit < 0 or crc(raw, len(data)) != INTACT:
        return None
    while at + WORD <= end and len(frames) <= nit:
        size, at = 8 * <Py_ssize_t>word_at(raw + at), at + WORD
        if size > end - at:
            return None
        for k in range(at, at + size, 8):
            if not isfinite(number_at(raw + k)):
                return None
        frames.append(PyBytes_FromStringAndSize(raw + at, size))
        at += size
    return frames if at == end else None


cdef class Mailbox:
    """What one agent has sent and received.

    A frame must hold `size` numbers. If it is `addressed`, it has a line for each listener: its
    number, and then that many. With a `tolerant` method, any round's frame will do.
    """

    cdef public int64_t nit, rejected
    cdef public bint composed, announced, skipped
    cdef public list outbox  # The newest comes first.
    cdef public dict inbox, used
    cdef public dict gone    # Each neighbour's rounds below this will never come.
    cdef readonly list dropped
    cdef readonly Py_ssize_t backlog
    cdef dict rows, chosen   # Each neighbour's row of a plane, and the round of it that is in use.
    cdef list live
    cdef uint32_t subject, agent
    cdef Py_ssize_t size
    cdef bint tolerant, addressed

    def __init__(self, str subject, agent, backlog, size, tolerant, addressed):
        self.subject, self.agent, self.backlog = crc32(subject.encode()), agent, backlog
        self.size, self.tolerant, self.addressed = size, tolerant, addressed
        self.outbox, self.inbox, self.used, self.gone, self.dropped = [], {}, {}, {}, []

    def listen_to(self, list neighbors, dropped=()):
        self.dropped.extend(dropped)
        self.rows = {j: row for row, j in enumerate(neighbors, 1)}
        self.live = [j for j in neighbors if j not in self.dropped]

    cpdef post(self, bytes frame):
        self.outbox.insert(0, frame)
        del self.outbox[self.backlog + 1:]
        self.composed = True

    cpdef bytes message(self):
        """The first of a round has that round alone, and a repeat has the backlog too."""
        cdef list frames = self.outbox
        if self.composed and not self.announced:
            frames, self.announced = frames[:1], True
        nit = max(self.nit - (not self.composed), 0)
        return encode(self.subject, self.agent | (SKIPPED if self.skipped else 0), nit, frames)

    cdef bint is_news(self, sender, int64_t nit):
        return nit > <int64_t>self.used.get(sender, -1) and (self.tolerant or nit >= self.nit)

    cdef bytes line_for(self, bytes frame, int64_t agent):
        cdef const char* raw = PyBytes_AS_STRING(frame)
        cdef Py_ssize_t line = 8 * (self.size + 1)
        cdef Py_ssize_t k, mine = 0, count = 0
        for k in range(0 if len(frame) % line else len(frame) // line):
            if number_at(raw + k * line) == agent:
                mine, count = k * line, count + 1
        return frame[mine + 8:mine + line] if count == 1 else None

    cpdef file(self, messages, fits):
        """`fits(nit, numbers)` is for frames whose size varies, and otherwise None."""
        cdef list frames
        cdef dict known
        cdef Py_ssize_t k
        cdef int64_t nit
        cdef uint32_t word
        cdef bint fitting
        for data in messages:
            if type(data) is not bytes and PyObject_CheckBuffer(data):
                data = memoryview(data).tobytes()
            frames = frames_of(data, self.subject) if type(data) is bytes else None
            if frames is None:
                self.rejected += 1
                continue
            word = word_at(PyBytes_AS_STRING(data) + 8)
            memcpy(&nit, PyBytes_AS_STRING(data) + 12, 8)
            sender = <object>(word & ~SKIPPED)
            if sender not in self.rows or sender in self.dropped:
                continue
            fitting = True
            for k in range(len(frames)):
                if self.addressed:
                    frames[k] = self.line_for(frames[k], self.agent)
                elif fits is None and len(<bytes>frames[k]) != 8 * self.size:
                    frames[k] = None
                elif fits is not None and fits(nit - k, np.frombuffer(frames[k])) is None:
                    frames[k] = None
                fitting &= frames[k] is not None
            if not fitting:
                self.rejected += 1
                continue
            if word & SKIPPED and frames:  # It may be further ahead than its backlog reaches.
                self.gone[sender] = max(nit - self.backlog, self.gone.get(sender, 0))
            known = self.inbox.get(sender)
            if known is None:
                known = self.inbox[sender] = {}
            for k in range(len(frames)):
                if self.is_news(sender, nit - k):
                    known.setdefault(nit - k, frames[k])
            while len(known) > KEPT:
                del known[min(known) if self.tolerant else max(known)]

    cpdef list missing(self):
        cdef dict known
        cdef list awaited = []
        nit = <object>self.nit
        for j in self.live:
            known = self.inbox.get(j)
            if (known is None or nit not in known) and <int64_t>self.gone.get(j, 0) <= self.nit:
                awaited.append(j)
        return awaited

    cpdef dict heard(self, bint newest):
        """A frame from each neighbour that has one. A dropped link hands back what was sent."""
        cdef dict known, frames = {}
        self.chosen, now = {}, <object>self.nit
        for j in self.live:
            known = self.inbox.get(j)
            if known and (newest or now in known):
                nit = self.chosen[j] = max(known) if newest else now
                frames[j] = known[nit]
        for j in self.dropped:
            frames[j] = self.line_for(self.outbox[0], j) if self.addressed else self.outbox[0]
        return frames

    cpdef finish_round(self):
        cdef dict known
        self.skipped |= len(self.chosen) < len(self.live)
        self.used.update(self.chosen)
        self.nit, self.composed, self.announced = self.nit + 1, False, False
        for j, known in self.inbox.items():
            known.pop(self.chosen.get(j), None)
            for nit in list(known) if known else ():
                if not self.is_news(j, nit):
                    del known[nit]

    def begin_round(self, Rounds rounds not None):
        """Do a stepper's first half, and post what it sends; or else return the `Fault`."""
        cdef int fault = rounds.first_half()
        if not fault:
            self.post(self.frame_of(rounds))
        return fault

    def end_round(self, Rounds rounds not None, bint newest, bint hold):
        """Give a stepper what was heard, and do its second half; or else return the `Fault`."""
        self.deliver(self.heard(newest), rounds, hold)
        cdef int fault = rounds.second_half()
        if not fault:
            rounds.nit += 1
            self.finish_round()
        return fault

    cdef bytes frame_of(self, Rounds rounds):
        # The own row of each plane, or if addressed the row that goes out to each neighbour.
        cdef Py_ssize_t k, j, lines = len(self.rows) if self.addressed else 1
        cdef Py_ssize_t width = 8 * self.size // rounds.sent.shape[1], head = 8 * self.addressed
        cdef Py_ssize_t line = head + 8 * self.size, first = (1 + lines) * self.addressed
        cdef bytes frame = PyBytes_FromStringAndSize(NULL, lines * line)
        cdef char* out = PyBytes_AS_STRING(frame)
        cdef char* plane
        cdef double listener
        for k in range(rounds.sent.shape[1]):
            plane = <char*>rounds.sent[rounds.nit & 1, k]
            for j in range(lines):
                memcpy(out + j * line + head + k * width, plane + (first + j) * width, width)
        for listener, j in self.rows.items() if self.addressed else ():
            memcpy(out + (j - 1) * line, &listener, 8)
        return frame

    cdef deliver(self, dict frames, Rounds rounds, bint hold):
        # Unless rows `hold`, the agent's own stands in for what was not heard.
        cdef Py_ssize_t k, row, width = 8 * self.size // rounds.sent.shape[1]
        cdef char* plane
        for j, row in self.rows.items():
            frame = frames.get(j)
            for k in range(rounds.sent.shape[1]):
                plane = <char*>rounds.sent[rounds.nit & 1, k]
                if frame is not None and len(<bytes>frame) == 8 * self.size:
                    memcpy(plane + row * width, PyBytes_AS_STRING(frame) + k * width, width)
                elif not hold:
                    memcpy(plane + row * width, plane, width)
