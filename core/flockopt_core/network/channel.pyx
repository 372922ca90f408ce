"""Simulated links, between the sending and the receiving half of a round.

A plane has a row for each agent, then one for what comes in on each link, and with mailboxes then
one for what goes out on each. Every draw depends on the key, the round and the link or agent alone.
"""

import numpy as np

from libc.math cimport fabs, rint
from libc.string cimport memcpy, memset

from flockopt_core.support.draws cimport Stream, below, draw, normal, substream, uniform

cdef enum:
    SLEEP, OUTAGE, MESSAGE, NOISE, PURPOSES


cdef inline Stream stream_for(
    uint64_t key, int64_t nit, int purpose, uint64_t subject
) noexcept nogil:
    return substream(draw(key, nit * PURPOSES + purpose), subject)


cdef inline bint happens(
    double chance, uint64_t key, int64_t nit, int purpose, uint64_t subject
) noexcept nogil:
    if chance == 0.0:
        return False
    cdef Stream stream = stream_for(key, nit, purpose, subject)
    return uniform(&stream) < chance


cdef inline int64_t bytes_of(double level) noexcept nogil:
    # Its length as a variable-length integer, with seven bits in a byte and one for the sign.
    cdef int64_t length = 1
    cdef double limit = 64.0
    while fabs(level) >= limit and length < 8:
        length, limit = length + 1, 128.0 * limit
    return length


cdef class Channel:
    """Link e takes the row sources[e] of what agents send, from senders[e] to receivers[e].

    It is up in round k if schedule[k % len(schedule), e] is, and loses the share loss[e].
    """

    def __cinit__(self, Faults faults, Mail mail, Py_ssize_t n, ends, loss, schedule):
        self.faults, self.mail, self.n, self.schedule = faults, mail, n, schedule
        self.receivers, self.senders, self.sources = ends
        self.loss = loss
        self.n_links = self.receivers.shape[0]
        cdef Py_ssize_t n_sources = self.n_links if mail.mailboxes else n, ring = faults.delay + 1
        self.state = (
            np.full((ring, self.n_links), -1, np.int64),
            np.full(self.n_links, -1, np.int64),
            np.zeros(2, np.int64),
            np.zeros((ring, n_sources, mail.parts, mail.width)),
        )
        self.arrivals, self.stamps, self.totals, self.history = self.state
        self.sizes = np.full(n_sources, 8 * mail.parts * mail.width, np.int64)
        self.asleep, self.heard = np.zeros(n, np.uint8), np.zeros(n, np.uint8)

    @property
    def in_flight(self):
        """What is under way, as arrays that can be written to."""
        return {"arrivals": self.state[0], "last_heard": self.state[1], "messages": self.state[3]}

    @property
    def traffic(self):
        """The messages and the bytes sent, whether or not they arrived."""
        return self.totals[0], self.totals[1]

    cdef void wake(self, int64_t nit) noexcept nogil:
        cdef Py_ssize_t i
        if self.faults.sleep:
            for i in range(self.n):
                self.asleep[i] = happens(self.faults.sleep, self.faults.key, nit, SLEEP, i)

    cdef void post(self, int64_t nit, double** planes) noexcept nogil:
        # Keep this round's rows, as they are sent, for as long as they may be under way.
        cdef Py_ssize_t r, p, c, width = self.mail.width, slot = nit % (self.faults.delay + 1)
        cdef Py_ssize_t first = self.n + self.n_links if self.mail.mailboxes else 0
        cdef double level, quantum = self.faults.quantum
        cdef double* row
        for r in range(self.sizes.shape[0]):
            if quantum:
                self.sizes[r] = 8 * self.mail.parts * (width - self.mail.analog)
            for p in range(self.mail.parts):
                row = &self.history[slot, r, p, 0]
                for c in range(width):
                    row[c] = planes[p][(first + r) * width + c]
                if quantum:
                    for c in range(self.mail.analog):
                        level = rint(row[c] / quantum)
                        row[c] = level * quantum if fabs(level) < 1e18 else row[c]
                        self.sizes[r] += bytes_of(level)

    cdef bint is_sent(self, int64_t nit, Py_ssize_t link, const double* row) noexcept nogil:
        cdef int64_t i = self.receivers[link], j = self.senders[link]
        if self.asleep[j] or self.mail.addressed and row[self.mail.width - 1] != i:
            return False
        if self.schedule.shape[0] and not self.schedule[nit % self.schedule.shape[0], link]:
            return False
        return not happens(
            self.faults.outage, self.faults.key, nit, OUTAGE, min(i, j) * self.n + max(i, j)
        )

    cdef void transmit(self, int64_t nit, double** planes) noexcept nogil:
        # Fill the incoming rows. A message counts only if it is newer than all before it.
        cdef Py_ssize_t e, p, c, i, source, width = self.mail.width, ring = self.faults.delay + 1
        cdef Py_ssize_t now = nit % ring, slot
        cdef int64_t sent_at
        cdef double* row
        cdef const double* message
        cdef Stream stream
        self.post(nit, planes)
        memset(&self.heard[0], 0, self.n)
        for e in range(self.n_links):
            i, source = self.receivers[e], self.sources[e]
            if self.is_sent(nit, e, &self.history[now, source, 0, 0]):
                self.totals[0] += 1
                self.totals[1] += self.sizes[source]
                if self.loss[e] == 0.0 and ring == 1:
                    self.arrivals[0, e] = nit
                else:
                    stream = stream_for(self.faults.key, nit, MESSAGE, e)
                    if uniform(&stream) >= self.loss[e]:
                        slot = now + below(&stream, ring)
                        self.arrivals[slot - ring if slot >= ring else slot, e] = nit
            sent_at, self.arrivals[now, e] = self.arrivals[now, e], -1

            if sent_at > self.stamps[e] and not self.asleep[i]:
                self.stamps[e], self.heard[i], slot = sent_at, True, now - (nit - sent_at)
                message = &self.history[slot + ring if slot < 0 else slot, source, 0, 0]
                if self.faults.noise:
                    stream = stream_for(self.faults.key, nit, NOISE, e)
                for p in range(self.mail.parts):
                    row = planes[p] + (self.n + e) * width
                    for c in range(width):
                        row[c] = message[p * width + c]
                    if self.faults.noise:
                        for c in range(self.mail.analog):
                            row[c] += self.faults.noise * normal(&stream)
            elif not self.mail.hold:
                for p in range(self.mail.parts):
                    row = planes[p] + (self.n + e) * width
                    memcpy(row, planes[p] + i * width, width * sizeof(double))
