"""How far a vector is from each cone of a conic program, or from each dual cone.

A positive kind is the size of a semidefinite matrix. Its rows are its lower triangle, with the
entries off the diagonal times sqrt(2). The other kinds are the constants below.
"""

import numpy as np

from libc.math cimport INFINITY, M_SQRT1_2, fabs, log, pow
from libc.stdint cimport int64_t
from scipy.linalg.cython_lapack cimport dsyev

from flockopt_core.linalg.eigen cimport eigen_work_size, positive_part
from flockopt_core.linalg.factors cimport factorise
from flockopt_core.linalg.vectors cimport all_finite, max_difference, norm

cdef enum:
    SECOND_ORDER_KIND = 0  # (t, v) with |v| <= t
    ZERO_KIND = -1         # One equality.
    EXPONENTIAL_KIND = -2  # (x, y, z) with y exp(x / y) <= z
    POWER_KIND = -3        # (x, z) with |z| <= prod(x ** exponents)

SECOND_ORDER, ZERO = SECOND_ORDER_KIND, ZERO_KIND
EXPONENTIAL, POWER = EXPONENTIAL_KIND, POWER_KIND

cdef double ROUNDING = 1e-12  # The relative error of the logarithms in a test of membership.
cdef int LAPACK_FROM = 24


cdef bint in_exponential(const double* v, bint dual) noexcept nogil:
    cdef double x = v[0] - v[1] if dual else v[0], y = -v[0] if dual else v[1], level
    if y > 0.0:
        level = y * log(v[2] / y)
        return v[2] > 0.0 and x <= level + ROUNDING * (fabs(level) + y)
    return y == 0.0 and x <= 0.0 and v[2] >= 0.0


cdef bint in_power(
    const double* v, Py_ssize_t n, const double* exponents, bint dual
) noexcept nogil:
    cdef double mean = 1 + ROUNDING
    cdef Py_ssize_t k
    for k in range(n):
        if v[k] < 0.0:
            return False
        mean *= pow(v[k] / exponents[k] if dual else v[k], exponents[k])
    return fabs(v[n]) <= mean


cdef double below_zero(const double* triangle, int p, double* scratch) noexcept nogil:
    # How far the least eigenvalue is below zero.
    cdef Py_ssize_t i, j, size = <Py_ssize_t>p * p
    cdef double* A = scratch
    cdef double* work = scratch + size
    cdef int info, n_work = 64 * p
    for i in range(p):
        for j in range(i):
            A[i * p + j] = A[j * p + i] = -M_SQRT1_2 * triangle[j]
        A[i * p + i] = -triangle[i]
        triangle += i + 1
    for i in range(size):
        work[i] = -A[i]
    if factorise(work, p, work + size):
        return 0.0
    if p < LAPACK_FROM:
        return max(positive_part(A, p, work), 0.0)
    dsyev("N", "L", &p, A, &p, work, work + p, &n_work, &info)
    return max(work[p - 1], 0.0) if info == 0 else INFINITY


def distances(
    const double[::1] values, const double[::1] witness, const int64_t[::1] kinds,
    const int64_t[::1] starts, const double[::1] exponents, bint dual,
):
    """For each cone, about how far its `values` are outside it.

    The exponential and power cones have no formula for that. The distance to the `witness` stands
    in if that is inside, and otherwise it is infinite. `exponents` holds those of all the power
    cones, end to end.
    """
    result = np.zeros(kinds.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, n, kind, p = 0, used = 0
    cdef const double* v
    cdef const double* w
    for i in range(kinds.shape[0]):
        p = max(p, kinds[i])
    cdef double[::1] work = np.empty(p * p + eigen_work_size(p))
    with nogil:
        for i in range(kinds.shape[0]):
            kind, n = kinds[i], starts[i + 1] - starts[i]
            v, w = &values[starts[i]], &witness[starts[i]]
            if not all_finite(v, n):
                out[i] = INFINITY
            elif kind == 1:
                out[i] = max(-v[0], 0.0)
            elif kind > 1:
                out[i] = below_zero(v, kind, &work[0])
            elif kind == SECOND_ORDER_KIND:
                out[i] = max(norm(v + 1, n - 1) - v[0], 0.0)
            elif kind == ZERO_KIND:
                out[i] = 0.0 if dual else fabs(v[0])
            elif kind == EXPONENTIAL_KIND and not in_exponential(v, dual):
                out[i] = max_difference(v, w, n) if in_exponential(w, dual) else INFINITY
            elif kind == POWER_KIND and not in_power(v, n - 1, &exponents[used], dual):
                if in_power(w, n - 1, &exponents[used], dual):
                    out[i] = max_difference(v, w, n)
                else:
                    out[i] = INFINITY
            if kind == POWER_KIND:
                used += n - 1
    return result
