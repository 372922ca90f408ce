"""Simulated links, between the sending and the receiving half of a round.

A plane has a row for each agent, then one for what comes in on each link, and with mailboxes then
one for what goes out on each. Every draw depends on the key, the round and the link or agent alone.
"""

import numpy as np

from libc.math cimport fabs, rint
from libc.string cimport memcpy, memset

from flockopt_core.support.draws cimport Stream, below, draw, normal, substream, uniform
from flockopt_core.support.memory cimport data_of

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


cdef void wake(Links* links, int64_t nit) noexcept nogil:
    cdef Py_ssize_t i
    if links.faults.sleep:
        for i in range(links.n):
            links.asleep[i] = happens(links.faults.sleep, links.faults.key, nit, SLEEP, i)


cdef inline double* message_of(
    const Links* links, Py_ssize_t slot, Py_ssize_t source
) noexcept nogil:
    return links.history + (slot * links.n_sources + source) * links.mail.parts * links.mail.width


cdef void post(Links* links, int64_t nit, double** planes) noexcept nogil:
    # Keep this round's rows, as they are sent, for as long as they may be under way.
    cdef Mail mail = links.mail
    cdef Py_ssize_t r, p, c, width = mail.width, slot = nit % (links.faults.delay + 1)
    cdef Py_ssize_t first = links.n + links.n_links if mail.mailboxes else 0
    cdef double level, quantum = links.faults.quantum
    cdef double* row = message_of(links, slot, 0)
    for r in range(links.n_sources):
        if quantum:
            links.sizes[r] = 8 * mail.parts * (width - mail.analog)
        for p in range(mail.parts):
            for c in range(width):
                row[c] = planes[p][(first + r) * width + c]
            if quantum:
                for c in range(mail.analog):
                    level = rint(row[c] / quantum)
                    row[c] = level * quantum if fabs(level) < 1e18 else row[c]
                    links.sizes[r] += bytes_of(level)
            row += width


cdef inline bint is_sent(
    const Links* links, int64_t nit, Py_ssize_t link, const double* row
) noexcept nogil:
    cdef int64_t i = links.receivers[link], j = links.senders[link]
    if links.asleep[j] or links.mail.addressed and row[links.mail.width - 1] != i:
        return False
    if links.period and not links.schedule[nit % links.period * links.n_links + link]:
        return False
    return not happens(
        links.faults.outage, links.faults.key, nit, OUTAGE, min(i, j) * links.n + max(i, j)
    )


cdef void transmit(Links* links, int64_t nit, double** planes) noexcept nogil:
    # A message counts only if it is newer than all before it.
    cdef Mail mail = links.mail
    cdef Faults faults = links.faults
    cdef Py_ssize_t e, p, c, i, source, slot, width = mail.width, ring = faults.delay + 1
    cdef Py_ssize_t now = nit % ring
    cdef int64_t sent_at
    cdef int64_t* arriving = links.arrivals + now * links.n_links
    cdef double* row
    cdef const double* message
    cdef Stream stream
    post(links, nit, planes)
    memset(links.heard, 0, links.n)
    for e in range(links.n_links):
        i, source = links.receivers[e], links.sources[e]
        if is_sent(links, nit, e, message_of(links, now, source)):
            links.n_messages += 1
            links.n_bytes += links.sizes[source]
            if links.loss[e] == 0.0 and ring == 1:
                arriving[e] = nit
            else:
                stream = stream_for(faults.key, nit, MESSAGE, e)
                if uniform(&stream) >= links.loss[e]:
                    slot = now + below(&stream, ring)
                    if slot >= ring:
                        slot -= ring
                    links.arrivals[slot * links.n_links + e] = nit
        sent_at, arriving[e] = arriving[e], -1

        if sent_at > links.last_heard[e] and not links.asleep[i]:
            links.last_heard[e], links.heard[i], slot = sent_at, True, now - (nit - sent_at)
            message = message_of(links, slot + ring if slot < 0 else slot, source)
            if faults.noise:
                stream = stream_for(faults.key, nit, NOISE, e)
            for p in range(mail.parts):
                row = planes[p] + (links.n + e) * width
                for c in range(width):
                    row[c] = message[p * width + c]
                if faults.noise:
                    for c in range(mail.analog):
                        row[c] += faults.noise * normal(&stream)
        elif not mail.hold:
            for p in range(mail.parts):
                row = planes[p] + (links.n + e) * width
                memcpy(row, planes[p] + i * width, width * sizeof(double))


cdef void* kept(list memory, array, dtype) except NULL:
    memory.append(np.ascontiguousarray(array, dtype))
    return data_of(memory[len(memory) - 1])


cdef class Channel:
    """The owner of a `Links` struct. `in_flight` has what is under way, and can be written to."""

    def __cinit__(self, Faults faults, Mail mail, Py_ssize_t n, ends, loss, schedule):
        cdef Links* links = &self.links
        cdef Py_ssize_t ring = faults.delay + 1
        receivers, senders, sources = ends
        links.faults, links.mail, links.period = faults, mail, len(schedule)
        links.n, links.n_links = n, len(receivers)
        links.n_sources = links.n_links if mail.mailboxes else n
        self.in_flight = {
            "arrivals": np.full((ring, links.n_links), -1, np.int64),
            "last_heard": np.full(links.n_links, -1, np.int64),
            "messages": np.zeros((ring, links.n_sources, mail.parts, mail.width)),
        }
        links.arrivals = <int64_t*>data_of(self.in_flight["arrivals"])
        links.last_heard = <int64_t*>data_of(self.in_flight["last_heard"])
        links.history = <double*>data_of(self.in_flight["messages"])

        self.memory = list(self.in_flight.values())
        sizes = np.full(links.n_sources, 8 * mail.parts * mail.width)
        links.receivers = <int64_t*>kept(self.memory, receivers, np.int64)
        links.senders = <int64_t*>kept(self.memory, senders, np.int64)
        links.sources = <int64_t*>kept(self.memory, sources, np.int64)
        links.loss = <double*>kept(self.memory, loss, np.float64)
        links.schedule = <uint8_t*>kept(self.memory, schedule, np.uint8)
        links.sizes = <int64_t*>kept(self.memory, sizes, np.int64)
        links.asleep = <uint8_t*>kept(self.memory, np.zeros(n), np.uint8)
        links.heard = <uint8_t*>kept(self.memory, np.zeros(n), np.uint8)

    @property
    def traffic(self):
        """The messages and the bytes sent, whether or not they arrived."""
        return self.links.n_messages, self.links.n_bytes
