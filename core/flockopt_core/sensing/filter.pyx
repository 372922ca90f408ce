"""The information filter. Keeping one triangle makes symmetry exact, and sums stay definite."""

import numpy as np

from libc.math cimport NAN, fabs
from libc.stdlib cimport free, malloc

from flockopt_core.lmi.eigen cimport negative_definite
from flockopt_core.vectors cimport dot, max_magnitude

# A relative pivot below this may be rounding, built up over many updates in the other directions.
cdef double SINGULAR = 1e-10


cdef void add_measurement(
    double* belief, const double* y, const double* Q, Py_ssize_t p
) noexcept nogil:
    cdef double* vector = belief + p * (p + 1) // 2
    cdef double entry
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i + 1):
            entry = Q[i * p + j]
            belief[i * (i + 1) // 2 + j] += entry
            vector[i] += entry * y[j]
            if j < i:
                vector[j] += entry * y[i]


cdef void estimate(const double* belief, double* x, Py_ssize_t p, double* work) noexcept nogil:
    # Solve by L D L'. `work` holds L below its diagonal and D on it.
    cdef Py_ssize_t i, j, k
    cdef double entry
    for i in range(p):
        x[i] = belief[p * (p + 1) // 2 + i]
        for j in range(i + 1):
            entry = belief[i * (i + 1) // 2 + j]
            for k in range(j):
                entry -= work[i * p + k] * work[j * p + k] * work[k * p + k]
            work[i * p + j] = entry if j == i else entry / work[j * p + j]
        if not work[i * p + i] > SINGULAR * belief[i * (i + 3) // 2]:
            for k in range(p):
                x[k] = NAN
            return
        x[i] -= dot(work + i * p, x, i)
    for i in range(p - 1, -1, -1):
        x[i] /= work[i * p + i]
        for k in range(i + 1, p):
            x[i] -= work[k * p + i] * x[k]


def add_all(
    double[:, ::1] beliefs, const double[:, ::1] y, const double[:, :, ::1] Q,
    const unsigned char[::1] seen,
):
    cdef Py_ssize_t k
    with nogil:
        for k in range(beliefs.shape[0]):
            if seen[k]:
                add_measurement(&beliefs[k, 0], &y[k, 0], &Q[k, 0, 0], y.shape[1])


def estimate_all(const double[:, ::1] beliefs, double[:, ::1] x):
    cdef double[::1] work = np.empty(x.shape[1] ** 2)
    cdef Py_ssize_t k
    with nogil:
        for k in range(beliefs.shape[0]):
            estimate(&beliefs[k, 0], &x[k, 0], x.shape[1], &work[0])


cdef inline Py_ssize_t count_suitable(
    const double* Q, Py_ssize_t count, Py_ssize_t p, double tolerance, double largest, double* work
) noexcept nogil:
    cdef Py_ssize_t k, i, j
    cdef double slack
    for k in range(count):
        slack = tolerance * max_magnitude(Q, p * p) + 1e-300
        for i in range(p):
            for j in range(i + 1):
                work[i * p + j] = -Q[i * p + j]
                if not fabs(Q[i * p + j] - Q[j * p + i]) <= slack:
                    return k
        if slack > tolerance * largest or not negative_definite(work, p, slack, work + p * p):
            return k
        Q += p * p
    return count


def first_unsuitable(const double[:, :, ::1] Q, double tolerance, double largest):
    """The first matrix that is not in range, symmetric and positive semidefinite, or -1."""
    cdef Py_ssize_t good, count = Q.shape[0], p = Q.shape[1]
    if count == 0:
        return -1
    cdef double* work = <double*>malloc(2 * p * p * sizeof(double))
    if work == NULL:
        raise MemoryError
    if p == 2:
        good = count_suitable(&Q[0, 0, 0], count, 2, tolerance, largest, work)
    else:
        good = count_suitable(&Q[0, 0, 0], count, p, tolerance, largest, work)
    free(work)
    return good if good < count else -1
