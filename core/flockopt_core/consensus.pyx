"""Consensus rounds on a block of agents.

Robust: push-sum by running sums (Hadjicostis, Vaidya and Dominguez-Garcia, 2016). An agent sends
the sum of all that it has ever offered, and mixes the growth of its neighbours' sums since it last
heard them. What a lost message carried therefore comes with the next one. A sum is two doubles, a
high and a low part, so that it loses nothing however long the run or small the offer.

Gossip: every link draws a ticket, each agent names the neighbour with its lowest, and two that name
each other take their mean. The name travels in the last column.

Chebyshev:
With W's eigenvalues other than 1 in [c - r, c + r], the shifted matrix S = (W - c I) / (1 - c)
keeps the average and has the others within rho = r / (1 - c) of zero. Among polynomials of
degree k that keep the average, T_k(S / rho) / T_k(1 / rho) damps them most, and the three-term
recurrence of the Chebyshev polynomials T_k turns that into

    x[k+1] = omega[k+1] S x[k] + (1 - omega[k+1]) x[k-1],

where omega[1] = 1, omega[2] = 1 / (1 - rho^2 / 2) and omega[k+1] = 1 / (1 - omega[k] rho^2 / 4).
"""

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from flockopt_core.channel cimport Channel
from flockopt_core.draws cimport draw
from flockopt_core.network cimport Block, mix

cpdef enum Method:
    PLAIN = 0
    CHEBYSHEV = 1
    ROBUST = 2
    GOSSIP = 3
    MAXIMUM = 4

cdef enum:
    SCRATCH = 2  # Planes 0 and 1 take turns as the current iterate.
    OFFERED = 3  # This and the next plane hold the sums,
    TAKEN = 5    # and these two hold them as they were last mixed.
    GROWTH = 7

# A robust agent that hears nothing stops giving once its weight is this fraction of its sum.
cdef double LEAST_WEIGHT = 1e-19


cdef void next_omega(Chebyshev* recurrence) noexcept nogil:
    cdef double rho = recurrence.radius / (1.0 - recurrence.centre)
    if recurrence.omega == 0.0:
        recurrence.omega = 1.0
    elif recurrence.omega == 1.0:
        recurrence.omega = 1.0 / (1.0 - rho * rho / 2.0)
    else:
        recurrence.omega = 1.0 / (1.0 - recurrence.omega * rho * rho / 4.0)


cdef void accelerated_mix(
    const Weights* W, const Chebyshev* recurrence, const double* x, double* previous,
    double* mixed, Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    # Written in differences, so that rounding vanishes as the agents agree:
    # previous = x + omega / (1 - c) * (W @ x - x) + (omega - 1) * (x - previous)
    cdef double pull = recurrence.omega / (1.0 - recurrence.centre)
    cdef double momentum = recurrence.omega - 1.0
    cdef Py_ssize_t k
    mix(W, x, mixed, width, start, stop)
    for k in range(start * width, stop * width):
        previous[k] = x[k] + (pull * (mixed[k] - x[k]) + momentum * (x[k] - previous[k]))


cdef void name_partners(
    const Weights* W, const int64_t* ids, uint64_t key, double* x, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef int64_t other, partner
    cdef uint64_t ticket, lowest = 0
    for i in range(W.n_own):
        partner = -1
        for k in range(W.indptr[i], W.indptr[i + 1]):
            other = ids[W.indices[k]]
            ticket = draw(key, (<uint64_t>min(ids[i], other) << 32) + max(ids[i], other))
            if other != ids[i] and (partner < 0 or ticket < lowest):
                partner, lowest = other, ticket
        x[i * width + width - 1] = partner


cdef void gossip(
    const Weights* W, const int64_t* ids, const double* x, double* y, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    cdef Py_ssize_t i, j, k, c
    memcpy(y + start * width, x + start * width, (stop - start) * width * sizeof(double))
    for i in range(start, stop):
        for k in range(W.indptr[i], W.indptr[i + 1]):
            j = W.indices[k]
            if x[i * width + width - 1] == ids[j] and x[j * width + width - 1] == ids[i]:
                for c in range(width - 1):
                    y[i * width + c] = x[i * width + c] / 2 + x[j * width + c] / 2


cdef void maximum(
    const Weights* W, const double* x, double* y, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    cdef Py_ssize_t i, k, c
    cdef double top
    for i in range(start, stop):
        for c in range(width):
            top = x[i * width + c]
            for k in range(W.indptr[i], W.indptr[i + 1]):
                top = max(top, x[W.indices[k] * width + c])
            y[i * width + c] = top


cdef class Rounds:
    """The state of consensus on one block.

    A round is `begin`, then `mix_rows` over all own rows in any split, then `finish`. A block
    with outside neighbours writes what they sent into the planes `sent` after `begin`, and calls
    `collect`. `run` does whole rounds for a block that holds everyone. Gossip needs `ids`, the
    agent behind each row.
    """

    cdef public Block block
    cdef public Py_ssize_t nit
    cdef public Chebyshev recurrence
    cdef readonly object buffers
    cdef double[:, :, ::1] rows
    cdef const int64_t[::1] ids
    cdef Channel channel
    cdef Py_ssize_t width
    cdef Method method
    cdef uint64_t key
    cdef tuple arguments

    def __cinit__(
        self, Block block, Py_ssize_t width, Method method=PLAIN, Channel channel=None, ids=None,
        uint64_t key=0,
    ):
        self.block, self.width, self.method, self.channel = block, width, method, channel
        self.ids, self.key = ids, key
        self.arguments = width, <int>method, channel, ids, key
        self.buffers = np.zeros((8 if method == ROBUST else 3, block.n_rows, width))
        self.rows = self.buffers

    def __reduce__(self):
        return Rounds, (self.block, *self.arguments), (self.buffers, self.nit, self.recurrence)

    def __setstate__(self, state):
        self.buffers[...], self.nit, self.recurrence = state

    @property
    def current(self):
        return self.buffers[self.nit & 1]

    @property
    def sent(self):
        """The planes that are sent."""
        if self.method == ROBUST:
            return [self.buffers[<int>OFFERED], self.buffers[<int>OFFERED + 1]]
        return [self.current]

    def leading(self, bint divided):
        """The own rows without their last column, perhaps divided by it, in the scratch plane."""
        cdef const double* x = &self.rows[self.nit & 1, 0, 0]
        cdef double* out = &self.rows[<int>SCRATCH, 0, 0]
        cdef double divisor
        cdef Py_ssize_t i, c, n = self.block.n_own, dim = self.width - 1
        for i in range(n):
            divisor = x[i * self.width + dim] if divided else 1.0
            for c in range(dim):
                out[i * dim + c] = x[i * self.width + c] / divisor
        return self.buffers[<int>SCRATCH].ravel()[:n * dim].reshape(n, dim)

    cdef void _begin(self, const Weights* W) noexcept nogil:
        cdef double* x = &self.rows[self.nit & 1, 0, 0]
        cdef Py_ssize_t i, width = self.width
        if self.method == CHEBYSHEV:
            next_omega(&self.recurrence)
        elif self.method == GOSSIP:
            name_partners(W, &self.ids[0], draw(self.key, self.nit), x, width)
        elif self.method == ROBUST:
            for i in range(W.n_own):
                self.offer(i, x + i * width)

    cdef inline void offer(self, Py_ssize_t i, const double* x) noexcept nogil:
        cdef double* high = &self.rows[<int>OFFERED, i, 0]
        cdef double* low = &self.rows[<int>OFFERED + 1, i, 0]
        cdef Py_ssize_t c, last = self.width - 1
        cdef double given, total, part, rest
        cdef bint keeps = x[last] < LEAST_WEIGHT * high[last]
        if self.channel is not None and self.channel.asleep[i]:
            keeps = True
        for c in range(self.width):
            given = self.rows[<int>GROWTH, i, c] = 0.0 if keeps else x[c]
            total = high[c] + given  # Knuth's two-sum finds what this rounds away.
            part = total - high[c]
            rest = low[c] + ((high[c] - (total - part)) + (given - part))
            high[c] = total + rest
            low[c] = rest - (high[c] - total)

    cdef void _collect(self, Py_ssize_t n_own) noexcept nogil:
        cdef Py_ssize_t r, c, k
        for r in range(n_own, self.rows.shape[1] if self.method == ROBUST else 0):
            for c in range(self.width):
                self.rows[<int>GROWTH, r, c] = 0.0
                for k in range(2):
                    self.rows[<int>GROWTH, r, c] += (
                        self.rows[<int>OFFERED + k, r, c] - self.rows[<int>TAKEN + k, r, c]
                    )
                    self.rows[<int>TAKEN + k, r, c] = self.rows[<int>OFFERED + k, r, c]

    cdef void _mix_rows(self, const Weights* W, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t k, now = self.nit & 1, width = self.width
        cdef double* x = &self.rows[now, 0, 0]
        cdef double* y = &self.rows[1 - now, 0, 0]
        cdef const double* growth
        if self.method == PLAIN:
            mix(W, x, y, width, start, stop)
        elif self.method == CHEBYSHEV:
            accelerated_mix(
                W, &self.recurrence, x, y, &self.rows[<int>SCRATCH, 0, 0], width, start, stop
            )
        elif self.method == GOSSIP:
            gossip(W, &self.ids[0], x, y, width, start, stop)
        elif self.method == MAXIMUM:
            maximum(W, x, y, width, start, stop)
        else:
            growth = &self.rows[<int>GROWTH, 0, 0]
            mix(W, growth, y, width, start, stop)
            for k in range(start * width, stop * width):
                y[k] += x[k] - growth[k]

    cdef void over_links(self, const Weights* W) noexcept nogil:
        cdef Py_ssize_t i, now = self.nit & 1, width = self.width
        cdef double* sent[2]
        sent[0] = &self.rows[<int>OFFERED if self.method == ROBUST else now, 0, 0]
        sent[1] = sent[0] + self.rows.shape[1] * width
        self.channel.wake(self.nit)
        self._begin(W)
        self.channel.transmit(self.nit, sent)
        self._collect(W.n_own)
        self._mix_rows(W, 0, W.n_own)
        for i in range(W.n_own if self.method == PLAIN else 0):
            if not self.channel.heard[i]:  # Mixing its own value with itself would round it.
                memcpy(&self.rows[1 - now, i, 0], sent[0] + i * width, width * sizeof(double))

    def begin(self):
        cdef Block block = self.block
        self._begin(&block.weights)

    def collect(self):
        self._collect(self.block.n_own)

    def mix_rows(self, Py_ssize_t start, Py_ssize_t stop):
        cdef Block block = self.block
        with nogil:
            self._mix_rows(&block.weights, start, stop)

    def finish(self):
        self.nit += 1

    def run(self, Py_ssize_t rounds):
        cdef Block block = self.block  # Keeps the weights alive if another thread replaces them.
        cdef bint direct = self.channel is None
        with nogil:
            while rounds > 0:
                if direct:
                    self._begin(&block.weights)
                    self._mix_rows(&block.weights, 0, block.n_own)
                else:
                    self.over_links(&block.weights)
                self.nit += 1
                rounds -= 1
