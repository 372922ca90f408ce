"""Singular value thresholding, as a C function from (x, step) to the result."""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport NAN
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dgesvd

from flockopt_core.linalg.vectors cimport add_scaled, all_within

ctypedef struct Problem:
    int rows, columns, work_size
    double weight
    double* memory


cdef int decompose(const Problem* P, double* A, double* s, double* work, int size) noexcept nogil:
    # LAPACK sees the transpose of A. After s come its left vectors, and then its right ones.
    cdef int m = P.columns, n = P.rows, k = min(m, n), info
    dgesvd(b"S", b"S", &m, &n, A, &m, s, s + k, &m, s + k + k * m, &k, work, &size, &info)
    return info


cdef int64_t threshold(
    int64_t data, int64_t start, int64_t stop, int64_t dim, double scale, int64_t x, int64_t out
) noexcept nogil:
    # out += U @ diag(maximum(s - step * weight, 0)) @ Vt
    cdef const Problem* P = <Problem*>data
    cdef Py_ssize_t i, j, k = min(P.rows, P.columns), size = dim - 1
    cdef double* s = P.memory + size
    cdef double* right = s + k
    cdef double* left = right + k * P.columns
    cdef double kept
    cdef bint good = all_within(<double*>x, size, DBL_MAX)
    memcpy(P.memory, <double*>x, size * sizeof(double))
    if not good or decompose(P, P.memory, s, left + k * P.rows, P.work_size):
        (<double*>out)[0] = NAN
        return 0
    for j in range(k):
        kept = s[j] - (<double*>x)[size] * P.weight
        if kept > 0.0:
            for i in range(P.rows):
                add_scaled(
                    <double*>out + i * P.columns, kept * left[i * k + j], right + j * P.columns,
                    P.columns,
                )
    return 0


cdef class Thresholder:
    """The function for matrices of one shape, with its scratch."""

    cdef Problem problem
    cdef double[::1] memory

    def __cinit__(self, int rows, int columns, double weight):
        cdef double best = 0.0
        self.problem = Problem(rows, columns, 0, weight, NULL)
        decompose(&self.problem, &best, &best, &best, -1)
        self.problem.work_size = <int>best
        cdef Py_ssize_t factors = <Py_ssize_t>min(rows, columns) * (rows + columns + 1)
        self.memory = np.empty(<Py_ssize_t>rows * columns + factors + <Py_ssize_t>best)
        self.problem.memory = &self.memory[0]

    @property
    def handle(self):
        """The addresses of the C function and its data, valid while this object lives."""
        return <size_t>&threshold, <size_t>&self.problem
