"""Factors of a positive definite matrix of any size: our own if it is small, and else LAPACK's."""

from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf, dpotri, dpotrs

from flockopt_core.linalg.definite cimport negative_definite
from flockopt_core.linalg.vectors cimport add_scaled, dot

cdef int LAPACK_FROM = 12


cdef bint factorise(double* A, int p, double* factor) noexcept nogil:
    cdef Py_ssize_t e
    cdef int info
    if p >= LAPACK_FROM:
        memcpy(factor, A, p * sizeof(double) * p)
        dpotrf("L", &p, factor, &p, &info)
        return info == 0
    for e in range(p * p):
        A[e] = -A[e]
    return negative_definite(A, p, 0.0, factor)


cdef void solve_factored(double* factor, double* x, int p) noexcept nogil:
    cdef int i, one = 1
    if p >= LAPACK_FROM:
        dpotrs("L", &p, &one, factor, &p, x, &p, &i)
        return
    for i in range(p):
        add_scaled(x + i + 1, -x[i], factor + i * p + i + 1, p - i - 1)
    for i in range(p - 1, -1, -1):
        x[i] = x[i] * factor[i * p + i] - dot(factor + i * p + i + 1, x + i + 1, p - i - 1)


cdef void invert_factored(double* factor, double* inverse, int p) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef int info
    if p >= LAPACK_FROM:
        dpotri("L", &p, factor, &p, &info)
        for i in range(p):
            for j in range(i, p):
                inverse[i * p + j] = inverse[j * p + i] = factor[i * p + j]
        return
    memset(inverse, 0, p * p * sizeof(double))
    for i in range(p):
        inverse[i * p + i] = 1.0
        solve_factored(factor, inverse + i * p, p)
