"""The round of consensus and of every first-order method: send, exchange, receive.

A subclass supplies the two halves, which return an `Outcome`. What is sent lies in planes, whose
first rows are the block's own and whose others hold what neighbours sent. A block with neighbours
outside calls `send` and `receive` itself, and fills those rows in between.
"""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy

from flockopt_core.support cimport calls


cdef class Rounds:
    cdef set_up(self, Block block, Channel channel, order, tuple shape, tuple planes):
        # `shape` is that of the estimates, as the user sees them.
        self.block, self.channel, self.order = block, channel, order
        self.shape, self.planes = shape, planes
        self.sent = np.array([[each.ctypes.data for each in some] for some in planes], np.int64)
        self.n, self.dim = shape[0], 1
        for axis, length in enumerate(shape):
            self.lengths[axis] = length
            self.dim *= length if axis else 1
        self.peak, self.size = np.zeros((2, self.dim))
        self.peaks, self.sizes = self.peak, self.size

    cdef int first_half(self) noexcept nogil:
        return 0

    cdef int second_half(self) noexcept nogil:
        return 0

    cdef void estimates(self, double* out) noexcept nogil:
        pass

    cdef int whole_rounds(self, Py_ssize_t rounds) noexcept nogil:
        cdef bint simulated = self.channel is not None
        cdef int fault = 0
        while rounds > 0 and not fault:
            if simulated:
                self.channel.wake(self.nit)
            fault = self.first_half()
            if simulated and not fault:
                self.channel.transmit(self.nit, <double**>&self.sent[self.nit & 1, 0])
            fault = fault if fault else self.second_half()
            self.nit += not fault
            rounds -= 1
        return fault

    cdef void to_agents(self, const double* x, Py_ssize_t width, double* out) noexcept nogil:
        # out[order] = x[:n, :dim]
        cdef Py_ssize_t r, c, i
        if self.order is None and width == self.dim:
            memcpy(out, x, self.n * width * sizeof(double))
            return
        for r in range(self.n):
            i = r if self.order is None else self.order[r]
            for c in range(self.dim):
                out[i * self.dim + c] = x[r * width + c]

    cdef bint has_fallen(self, const double* rows, double fraction) noexcept nogil:
        # size = abs(rows).max(axis=0);  peak = maximum(peak, size);  (size < fraction * peak).any()
        cdef Py_ssize_t i, c
        cdef double size
        cdef bint fallen = False
        for c in range(self.dim):
            size = 0.0
            for i in range(self.n):
                size = max(size, fabs(rows[i * self.dim + c]))
            self.sizes[c], self.peaks[c] = size, max(size, self.peaks[c])
            fallen |= size < fraction * self.peaks[c]
        return fallen

    @property
    def outgoing(self):
        """The planes that are sent in this round."""
        return self.planes[self.nit & 1]

    def estimate(self):
        """A copy of the first agent's estimate, for a block that has only one."""
        cdef calls.Call call
        calls.begin(&call)
        out = calls.output(&call, None, len(self.shape), self.lengths, self.shape)
        self.estimates(call.out)
        calls.end(&call)
        return out[0]

    def send(self):
        cdef int fault
        with nogil:
            fault = self.first_half()
        return fault

    def receive(self):
        cdef int fault
        with nogil:
            fault = self.second_half()
        self.nit += not fault
        return fault

    def run(self, Py_ssize_t rounds):
        """Whole rounds, for a block that holds everyone."""
        cdef int fault
        with nogil:
            fault = self.whole_rounds(rounds)
        return fault

    def tick(self, rounds, out, Py_ssize_t most, double until):
        """`run`, and then the estimates, in `out` or a new array, or (`Outcome`, rounds left).

        It returns None, having done nothing, unless `rounds` is an int up to `most` that ends by
        round `until`, and `out` is None or a plain array of the right shape.
        """
        cdef calls.Call call
        cdef Py_ssize_t count
        cdef int64_t began = self.nit
        cdef int fault
        if type(rounds) is not int or not 0 <= rounds <= most:
            return None
        count = rounds
        if count and self.nit + count > until:
            return None
        calls.begin(&call)
        try:
            out = calls.output(&call, out, len(self.shape), self.lengths, self.shape)
            if not call.fits:
                return None
            with nogil:
                fault = self.whole_rounds(count)
                if not fault:
                    self.estimates(call.out)
            return (fault, count - (self.nit - began)) if fault else out
        finally:
            calls.end(&call)
