"""The power method on the agents' Hessians, all at once."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset

from flockopt_core.costs cimport signature
from flockopt_core.costs.handle cimport CFunction
from flockopt_core.linalg.vectors cimport norm


cdef class PowerIteration:
    """Each agent's greatest eigenvalue of D H D, where D = diag(units) and H is its own.

    `vectors`, shape (n, dim), are unit vectors that are kept from one run to the next. Runs of
    `together` agents count as one, with the sum of their Hessians.
    """

    cdef readonly object vectors, units
    cdef double[:, ::1] v, points, images
    cdef double[::1] d
    cdef Py_ssize_t together

    def __init__(self, vectors, units, Py_ssize_t together=1):
        self.v, self.d = self.vectors, self.units = vectors, units
        self.points, self.images = np.empty((2, together * len(vectors), len(units)))
        self.together = together

    def run(self, CFunction function not None, int steps, around=None):
        """The greatest of all after some steps, or None if the function raised.

        The function gives H @ v. With `around` = (x, gradients there, probe) it gives gradients,
        whose differences stand for that.
        """
        cdef const double[:, ::1] x, base
        cdef Py_ssize_t i, c, n = self.points.shape[0], dim = self.v.shape[1]
        cdef Py_ssize_t k, first
        cdef double probe = 1.0, length, greatest = 0.0
        cdef bint differences = around is not None
        if differences:
            x, base, probe = around
        for _ in range(steps):
            for i in range(n):
                for c in range(dim):
                    self.points[i, c] = probe * self.d[c] * self.v[i // self.together, c]
                    self.points[i, c] += x[i, c] if differences else 0.0
            memset(&self.images[0, 0], 0, n * dim * sizeof(double))
            if (<signature.CFunction>function.address)(
                function.data, 0, n, dim, 1.0, <int64_t>&self.points[0, 0],
                <int64_t>&self.images[0, 0],
            ):
                return None
            greatest = 0.0
            for i in range(self.v.shape[0]):
                first = i * self.together
                for c in range(dim):
                    for k in range(first + 1, first + self.together):
                        self.images[first, c] += self.images[k, c]
                    self.images[first, c] -= base[i, c] if differences else 0.0
                    self.images[first, c] *= self.d[c]
                length = norm(&self.images[first, 0], dim)
                if length != length:
                    return length
                greatest = max(greatest, length / probe)
                if 0.0 < length < 1e308:
                    for c in range(dim):
                        self.v[i, c] = self.images[first, c] / length
        return greatest
