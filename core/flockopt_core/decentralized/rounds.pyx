"""The round of every decentralized method: send, exchange, receive.

A method's two halves are compiled functions of (address of its table, rounds done), which return a
`Fault`; see `table`. A block with outside neighbours calls `send` and `receive` itself, and fills
their rows in between. `run` does whole rounds for a block that holds everyone.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from flockopt_core.channel cimport Channel

ctypedef int64_t (*Half)(int64_t table, int64_t nit) noexcept nogil


cdef class Rounds:
    """`sent[parity]` lists the planes that are sent. Each of `alternating` is the first of two."""

    cdef double[:, :, ::1] state
    cdef int64_t[::1] nit
    cdef const int64_t[::1] table, alternating
    cdef const int64_t[:, ::1] sent
    cdef Half first, second
    cdef Channel channel
    cdef object owners

    def __cinit__(
        self, state, nit, table, tuple halves, sent, alternating, Channel channel, owners
    ):
        self.state, self.nit, self.table, self.sent = state, nit, table, sent
        self.alternating, self.channel, self.owners = alternating, channel, owners
        self.first, self.second = <Half><size_t>halves[0], <Half><size_t>halves[1]

    cdef inline int _send(self) noexcept nogil:
        return 0 if self.first == NULL else self.first(<int64_t>&self.table[0], self.nit[0])

    cdef inline int _receive(self) noexcept nogil:
        cdef int fault = self.second(<int64_t>&self.table[0], self.nit[0])
        self.nit[0] += fault == 0
        return fault

    cdef int over_links(self) noexcept nogil:
        cdef double* planes[2]
        cdef Py_ssize_t i, k, plane, now = self.nit[0] & 1
        cdef int fault
        for k in range(self.sent.shape[1]):
            planes[k] = &self.state[self.sent[now, k], 0, 0]
        self.channel.wake(self.nit[0])
        self.channel.transmit(self.nit[0], planes)
        fault = self._receive()
        for i in range(0 if fault else self.channel.n):
            for k in range(self.alternating.shape[0] if self.channel.asleep[i] else 0):
                plane = self.alternating[k]  # An agent that sleeps keeps its state.
                memcpy(
                    &self.state[plane + 1 - now, i, 0], &self.state[plane + now, i, 0],
                    self.state.shape[2] * sizeof(double),
                )
        return fault

    def send(self):
        cdef int fault
        with nogil:
            fault = self._send()
        return fault

    def receive(self):
        cdef int fault
        with nogil:
            fault = self._receive()
        return fault

    def run(self, Py_ssize_t rounds):
        cdef bint direct = self.channel is None
        cdef int fault = 0
        with nogil:
            while rounds > 0 and fault == 0:
                fault = self._send() or (self._receive() if direct else self.over_links())
                rounds -= 1
        return fault
