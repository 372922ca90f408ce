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

from flockopt_core.linalg.vectors cimport all_finite
from flockopt_core.network.channel cimport Channel
from flockopt_core.network.mixing cimport Block, mix
from flockopt_core.network.rounds cimport Rounds as AnyRounds
from flockopt_core.support cimport calls
from flockopt_core.support.draws cimport draw

cpdef enum Method:
    PLAIN = 0
    CHEBYSHEV = 1
    ROBUST = 2
    GOSSIP = 3
    MAXIMUM = 4

cpdef enum Plane:
    SCRATCH = 2  # Planes 0 and 1 take turns as the current iterate.
    OFFERED = 3  # This and the next plane hold the sums,
    TAKEN = 5    # and these two hold them as they were last mixed.
    GROWTH = 7

# A robust agent that hears nothing stops giving once its weight is this fraction of its sum.
cdef double LEAST_WEIGHT = 1e-19

# Inputs that fall below this fraction of their peak leave its rounding error in the average.
cdef double FALL = 1e-7
SPOILING_FALL = FALL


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


cdef class Rounds(AnyRounds):
    """The state of consensus on one block. `inputs` has a row for each agent, in their own order.

    Threads share a round by `send`, `mix_rows` over all own rows in any split, and a step of `nit`.
    Gossip needs `ids`, the agent behind each row.
    """

    cdef public Chebyshev recurrence
    cdef readonly object buffers
    cdef double[:, :, ::1] rows
    cdef double[:, ::1] inputs
    cdef const int64_t[::1] ids
    cdef Py_ssize_t width
    cdef Method method
    cdef bint weighted
    cdef uint64_t key

    def __init__(
        self, Block block, Channel channel, order, tuple shape, inputs, Method method,
        bint weighted, ids, uint64_t key,
    ):
        self.inputs, self.method, self.weighted = inputs, method, weighted
        self.ids, self.key, self.width = ids, key, inputs.shape[1] + (weighted or method == GOSSIP)
        planes = np.zeros((8 if method == ROBUST else 3, block.n_rows, self.width))
        self.rows = self.buffers = planes
        offers = list(planes[<int>OFFERED:<int>TAKEN])
        self.set_up(block, channel, order, shape, (offers or [planes[0]], offers or [planes[1]]))

    @property
    def current(self):
        return self.buffers[self.nit & 1]

    def replace(self, values):
        """Take new inputs, and return whether some have fallen far below their `peak`.

        It returns None, having done nothing, unless they are a plain, finite array of their shape.
        """
        cdef calls.Call call
        calls.begin(&call)
        cdef const double* given = calls.floats(&call, values, len(self.shape), self.lengths)
        try:
            if not (call.fits and all_finite(given, self.n * self.dim)):
                return None
            self.follow(given)
            return self.has_fallen(given, FALL) and self.method != MAXIMUM
        finally:
            calls.end(&call)

    cdef void follow(self, const double* values) noexcept nogil:
        # x += values - inputs. Chebyshev's last iterate moves too, or that would count as momentum.
        cdef Py_ssize_t r, c, i, now = self.nit & 1
        cdef const double* given
        cdef double* last
        cdef double* x = &self.rows[now, 0, 0]
        cdef double* other = &self.rows[1 - now, 0, 0]
        cdef Py_ssize_t dim = self.dim, width = self.width
        for r in range(self.n):
            i = r if self.order is None else self.order[r]
            given, last = values + i * dim, &self.inputs[i, 0]
            for c in range(dim):
                if self.method == MAXIMUM:
                    x[c] = max(x[c], given[c])
                else:
                    x[c] += given[c] - last[c]
                    other[c] += given[c] - last[c]
                last[c] = given[c]
            x, other = x + width, other + width

    cdef void estimates(self, double* out) noexcept nogil:
        cdef const double* x = &self.rows[self.nit & 1, 0, 0]
        cdef Py_ssize_t r, c, i
        self.to_agents(x, self.width, out)
        if self.weighted:
            for r in range(self.n):
                i = r if self.order is None else self.order[r]
                for c in range(self.dim):
                    out[i * self.dim + c] /= x[r * self.width + self.dim]

    cdef int first_half(self) noexcept nogil:
        cdef const Weights* W = &self.block.weights
        cdef double* x = &self.rows[self.nit & 1, 0, 0]
        cdef Py_ssize_t i, width = self.width
        if self.method == CHEBYSHEV:
            next_omega(&self.recurrence)
        elif self.method == GOSSIP:
            name_partners(W, &self.ids[0], draw(self.key, self.nit), x, width)
        elif self.method == ROBUST:
            for i in range(W.n_own):
                self.offer(i, x + i * width)
        return 0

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

    cdef void collect(self) noexcept nogil:
        # How much each neighbour's running sum has grown since it was last mixed.
        cdef Py_ssize_t r, c, k
        for r in range(self.n, self.rows.shape[1]):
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

    cdef int second_half(self) noexcept nogil:
        cdef Py_ssize_t i, now = self.nit & 1, row_bytes = self.width * sizeof(double)
        if self.method == ROBUST:
            self.collect()
        self._mix_rows(&self.block.weights, 0, self.n)
        if self.method == PLAIN and self.channel is not None:
            for i in range(self.n):
                if not self.channel.heard[i]:  # Mixing its own value with itself would round it.
                    memcpy(&self.rows[1 - now, i, 0], &self.rows[now, i, 0], row_bytes)
        return 0

    def mix_rows(self, Py_ssize_t start, Py_ssize_t stop):
        with nogil:
            self._mix_rows(&self.block.weights, start, stop)
