"""Steered sequential projections: x += sigma (P_i(x) - x), for the sets i in turn.

As sigma falls to zero, x approaches a minimiser of the sum of the squared distances. One step is
the exact flow of dx/dt = P_i(x) - x for some time, so a sweep there and back is a symmetric
splitting of the gradient flow, and ends O(sigma^2) from the minimiser. One way it is O(sigma).
"""

import numpy as np

from libc.math cimport pow
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport distance, norm
from flockopt_core.sets.projections cimport project

# A sweep that gets less than STALLED as far as the gradient flow would is near its limit cycle, and
# sigma then shrinks. At LEAST_SIGMA the cycle's error, of order sigma^2, is below rounding.
cdef double STALLED = 0.25, SHRINK = 0.7, LEAST_SIGMA = 1e-9


cdef class Sweeps:
    """Set i is encoded at specs[offsets[i]]. `state` is x, what rounding left out of it, sigma,
    and the sweeps done. Far from the origin, the late moves would be lost without the second.
    """

    cdef const double[::1] specs
    cdef const int64_t[::1] offsets
    cdef double[::1] work, state
    cdef double[:, ::1] scratch
    cdef Py_ssize_t dim

    def __cinit__(self, specs, offsets, work, state):
        self.specs, self.offsets, self.work, self.state = specs, offsets, work, state
        self.dim = len(state) // 2 - 1
        self.scratch = np.empty((4, self.dim))

    cdef int pull(self, Py_ssize_t i, const double* at, double factor, double* out) noexcept nogil:
        # out += factor * (P_i(y) - y), where y = x + at
        cdef double* image = &self.scratch[0, 0]
        cdef double* y = &self.scratch[1, 0]
        cdef Py_ssize_t c
        for c in range(self.dim):
            image[c] = y[c] = self.state[c] + at[c]
        if project(&self.specs[self.offsets[i]], image, self.dim, &self.work[0]):
            return 1
        for c in range(self.dim):
            out[c] += factor * (image[c] - y[c])
        return 0

    cdef int sweep(self, double decay) noexcept nogil:
        cdef Py_ssize_t k, c, dim = self.dim, m = self.offsets.shape[0]
        cdef double* x = &self.state[0]
        cdef double* moved = &self.scratch[2, 0]
        cdef double* descent = &self.scratch[3, 0]
        cdef double rounded, done = x[2 * dim + 1]
        cdef double sigma = pow(done + 1.0, -decay) if decay else x[2 * dim]
        memcpy(moved, x + dim, dim * sizeof(double))
        for k in range(2 * m):
            if self.pull(k if k < m else 2 * m - 1 - k, moved, sigma, moved):
                return 1
        if not decay and <int64_t>done % 4 == 3:
            memset(descent, 0, dim * sizeof(double))
            for k in range(m):
                if self.pull(k, moved, 2.0 * sigma, descent):
                    return 1
            if distance(moved, x + dim, dim) < STALLED * norm(descent, dim) and sigma > LEAST_SIGMA:
                sigma *= SHRINK
        for c in range(dim):
            rounded = x[c] + moved[c]
            x[c], x[dim + c] = rounded, moved[c] - (rounded - x[c])
        x[2 * dim], x[2 * dim + 1] = sigma, done + 1.0
        return 0

    def run(self, Py_ssize_t rounds, double decay):
        """Sweep, with sigma = sweep^-decay or adaptive for 0; False if a projection failed."""
        with nogil:
            while rounds > 0 and not self.sweep(decay):
                rounds -= 1
        return rounds == 0

    def projections(self, const double[::1] x):
        """P_i(x) for every set, or None if one failed."""
        cdef double[:, ::1] out = np.tile(x, (self.offsets.shape[0], 1))
        cdef Py_ssize_t i
        for i in range(out.shape[0]):
            if project(&self.specs[self.offsets[i]], &out[i, 0], self.dim, &self.work[0]):
                return None
        return np.asarray(out)
