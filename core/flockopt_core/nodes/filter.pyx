"""The frames of a `FilterNode`, and its rounds on them.

A frame is these doubles: -1; the sender's tick; unless it is conservative, its ages, as four 16-bit
numbers in each; a mask of the beliefs that hold something, 32 to a number; those beliefs; and if
conservative, the counts. The beliefs are the shares, the news if conservative, and the surplus
unless there are angles. In version 2 a frame was the tick, all shares and news, and the counts.

An agent's *age* is the number of rounds since the newest word of it set out. In a connected network
the ages leave no gap: if one is 3, others are 0, 1 and 2. Those beyond the first gap are cut off.
"""

import numpy as np

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t
from libc.string cimport memcpy, memset

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.vectors cimport all_within
from flockopt_core.network.mixing cimport Weights, mix
from flockopt_core.nodes.messages cimport number_at
from flockopt_core.sensing.estimator cimport Estimator, absorb_news, release, settle
from flockopt_core.sensing.filter cimport COUNTS, SHARES, Filter, mix_plane, plane

cdef enum:
    HEAD = 2        # Numbers: the mark of this version, and the tick.
    OLDEST = 16383  # Four such ages, read as a double, are a modest number.
    MASKED = 32

LAST_TICK = 2**53  # A tick travels as a double.
cdef double MOST_TICKS = LAST_TICK
cdef double SUM_ROUNDING = 1e-6  # Of counts that have been mixed, and that summed to one.


cpdef int64_t tick_of(bytes frame):
    cdef const char* raw = PyBytes_AS_STRING(frame)
    return <int64_t>number_at(raw + 8 * (number_at(raw) < 0))


cdef class Frames:
    """For an `Estimator` of one agent, whose own block has no links.

    `batch` is the latest run of `rounds` rounds from which a frame of this `tick` has come.
    """

    cdef Estimator kernel
    cdef Filter* f
    cdef public int64_t tick, batch
    cdef public int64_t withheld_for  # Rounds.
    cdef readonly object ages
    cdef readonly Py_ssize_t most     # Numbers in a frame.
    cdef uint16_t[::1] own_ages, counted
    cdef Py_ssize_t agent, rounds, size, n_mixed, n_beliefs, n_counts, masks_at, beliefs_at
    cdef list links  # The agents in its row of the weights, itself included.
    cdef double[::1] weights, rows
    cdef int32_t[::1] places

    def __init__(self, Estimator kernel not None, Py_ssize_t agent, Py_ssize_t rounds):
        self.kernel, self.f, self.agent, self.rounds = kernel, kernel.filter, agent, rounds
        cdef Filter* f = self.f
        cdef Py_ssize_t n_ages = 0 if f.conservative else (f.n_total + 3) // 4
        self.tick, self.size = -1, triangle(f.p) + f.p
        self.n_mixed, self.n_counts = f.m * (1 + f.conservative), f.n_total * f.conservative
        self.n_beliefs = self.n_mixed + f.m * (kernel.state.surplus != NULL)
        self.masks_at = HEAD + n_ages
        self.beliefs_at = self.masks_at + (self.n_beliefs + MASKED - 1) // MASKED
        self.most = self.beliefs_at + self.n_beliefs * self.size + self.n_counts
        # Until rounds show otherwise, all are taken to be within reach.
        self.own_ages = self.ages = np.ones(4 * n_ages, np.uint16)
        self.ages[agent:agent + 1] = 0
        self.counted, self.weights = np.zeros(f.n_total, np.uint16), np.zeros(0)

    def listen(self, dict weights):
        """The agent's row of the mixing matrix, in the order of the agents."""
        cdef Py_ssize_t k = 0
        if len(weights) > len(self.weights):
            self.weights = np.empty(len(weights))
            self.places = np.arange(len(weights), dtype=np.int32)
            self.rows = np.empty(len(weights) * (self.f.mixed_width + self.f.width))
        self.links = list(weights)
        for weight in weights.values():
            self.weights[k], k = weight, k + 1

    cdef inline double* belief(self, Py_ssize_t k) noexcept:
        if k >= self.n_mixed:
            return self.kernel.state.surplus + (k - self.n_mixed) * self.size
        return plane(self.f, k >= self.f.m) + (k - self.f.m * (k >= self.f.m)) * self.size

    cdef Py_ssize_t n_within_reach(self) noexcept:
        cdef Py_ssize_t j, age = 0, total = 0, n = self.f.n_total
        if len(self.links) == 1:
            return 1
        memset(&self.counted[0], 0, n * sizeof(uint16_t))
        for j in range(n):
            if self.own_ages[j] < min(n, OLDEST):
                self.counted[self.own_ages[j]] += 1
        while age < n and self.counted[age]:
            total, age = total + self.counted[age], age + 1
        return total

    cpdef begin(self, int64_t tick):
        """Count this tick's measurements once among those within reach."""
        cdef Py_ssize_t j, within_reach, oldest = 0
        self.tick, self.batch = tick, 0
        if self.f.conservative:
            return
        within_reach = self.n_within_reach()
        for j in range(self.f.n_total):
            oldest = max(oldest, self.own_ages[j])
        if not self.kernel.state.has_withheld:
            self.withheld_for = 0
        elif within_reach == self.f.n_total or oldest <= min(self.withheld_for, OLDEST - 1):
            release(&self.kernel.state)
            self.withheld_for = 0
        self.kernel.state.reach[0] = within_reach / <double>self.f.n_total
        settle(&self.kernel.state)

    cpdef bytes compose(self):
        cdef Py_ssize_t k, count = 0
        cdef Py_ssize_t last = self.n_beliefs if self.kernel.state.has_surplus else self.n_mixed
        for k in range(last):
            count += not self.is_empty(self.belief(k))
        cdef Py_ssize_t length = self.beliefs_at + count * self.size + self.n_counts
        cdef bytes frame = PyBytes_FromStringAndSize(NULL, 8 * length)
        cdef double* out = <double*>PyBytes_AS_STRING(frame)
        memset(out, 0, 8 * self.beliefs_at)
        out[0], out[1], count = -1.0, self.tick, self.beliefs_at
        if not self.f.conservative:
            memcpy(out + HEAD, &self.own_ages[0], 8 * (self.masks_at - HEAD))
        for k in range(last):
            if not self.is_empty(self.belief(k)):
                out[self.masks_at + k // MASKED] += 1U << (k % MASKED)
                memcpy(out + count, self.belief(k), 8 * self.size)
                count += self.size
        if self.n_counts:
            memcpy(out + count, plane(self.f, COUNTS), 8 * self.n_counts)
        return frame

    cdef inline bint is_empty(self, const double* belief) noexcept:
        return belief[0] == 0 and all_within(belief, self.size, 0.0)

    cdef inline bint holds(self, const double* frame, Py_ssize_t k) noexcept:
        if frame[0] >= 0:
            return k < self.n_mixed
        return <uint32_t>frame[self.masks_at + k // MASKED] >> (k % MASKED) & 1

    def fits(self, int64_t nit, bytes frame):
        """Whether a neighbour's frame makes sense."""
        cdef const double* numbers = <const double*>PyBytes_AS_STRING(frame)
        cdef Py_ssize_t k, length = len(frame) // 8, expected = 1 + self.n_counts
        cdef double total = 0.0
        if length and numbers[0] < 0:
            if numbers[0] != -1 or length < self.beliefs_at:
                return False
            for k in range(self.masks_at, self.beliefs_at):
                if not 0 <= numbers[k] < 2.0 ** MASKED:
                    return False
            expected += self.beliefs_at - 1
        if not (length and 0 <= numbers[<int>(numbers[0] < 0)] <= MOST_TICKS):
            return False
        for k in range(self.n_beliefs):
            expected += self.holds(numbers, k) * self.size
        if length != expected:
            return False
        for k in range(length - self.n_counts, length):
            if not 0 <= numbers[k] < 2:
                return False
            total += numbers[k]
        if tick_of(frame) == self.tick:
            self.batch = max(self.batch, nit // self.rounds)
        return not self.n_counts or fabs(total - 1) < SUM_ROUNDING

    cdef void spread(self, const double* frame, Py_ssize_t link) noexcept:
        # `rows` has each plane in turn, with a row for each link. NULL is the agent's own.
        cdef Py_ssize_t k, n_links = len(self.links), m = self.f.m, width = self.f.width
        cdef const double* source = NULL
        cdef double* row
        if frame != NULL:
            source = frame + (self.beliefs_at if frame[0] < 0 else 1)
        for k in range(self.n_beliefs if self.kernel.state.has_surplus else self.n_mixed):
            if k == self.n_mixed:
                row = &self.rows[n_links * self.f.mixed_width + link * width]
            elif k == 0 or k == m:
                row = &self.rows[((k == m) * n_links + link) * width]
            if frame == NULL:
                memcpy(row, self.belief(k), 8 * self.size)
            elif self.holds(frame, k):
                memcpy(row, source, 8 * self.size)
                source += self.size
            else:
                memset(row, 0, 8 * self.size)
            row += self.size
        if self.n_counts:
            row = &self.rows[2 * n_links * width + link * self.n_counts]
            memcpy(row, plane(self.f, COUNTS) if frame == NULL else source, 8 * self.n_counts)

    cdef void hear_ages(self, const double* frame) noexcept:
        # Version 2 has none, and takes everyone to be within reach.
        cdef const uint16_t* theirs = <const uint16_t*>(frame + HEAD)
        cdef Py_ssize_t j
        for j in range(self.f.n_total):
            self.own_ages[j] = min(self.own_ages[j], theirs[j] if frame[0] < 0 else 0)

    cpdef list fuse(self, dict heard, bint is_last):
        """A round. Returns the (neighbour, tick) of the frames that were of another tick."""
        cdef Py_ssize_t k, j, link = 0, n_links = len(self.links)
        cdef int64_t[2] ends = [0, n_links]
        cdef Weights W = Weights(1, &ends[0], &self.places[0], &self.weights[0])
        cdef const double* numbers
        cdef double* surplus
        cdef Filter* f = self.f
        cdef list apart = []
        for frame in heard.values():
            numbers = <const double*>PyBytes_AS_STRING(frame)
            for k in range(self.n_mixed, self.n_beliefs):
                self.kernel.state.has_surplus |= self.holds(numbers, k)
        for agent in self.links:
            numbers = NULL
            if (frame := heard.get(agent)) is None:
                pass
            elif tick_of(frame) == self.tick:
                numbers = <const double*>PyBytes_AS_STRING(frame)
            else:
                apart.append((agent, tick_of(frame)))
            self.spread(numbers, link)
            if numbers != NULL and not f.conservative:
                self.hear_ages(numbers)
            link += 1
        f.round.nit, self.withheld_for = f.round.nit + 1, self.withheld_for + 1
        for k in range(f.round.n_sent):
            mix_plane(f, k, &W, &self.rows[k * n_links * f.width], plane(f, k), plane(f, SHARES))
        if self.kernel.state.has_surplus:
            surplus = self.kernel.state.surplus
            mix(&W, &self.rows[n_links * f.mixed_width], surplus, f.width, 0, 1)
        for j in range(0 if f.conservative else f.n_total):
            self.own_ages[j] = min(self.own_ages[j] + 1, OLDEST) * (j != self.agent)
        if is_last:
            absorb_news(&self.kernel.state)
        return apart
