"""Eigenvalues and eigenvectors of stacks of 2 by 2 or 3 by 3 matrices."""

import numpy as np

from libc.string cimport memcpy

from flockopt_core.support.wide cimport wide


cdef inline void least_of_each(
    Py_ssize_t p, const double* matrices, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Square A, V
    cdef Py_ssize_t k
    for k in range(count):
        read(p, matrices + k * p * p, &A)
        diagonalise(p, &A, &V)
        out[k] = min(A.at[0][0], A.at[1][1], A.at[p - 1][p - 1])


cdef wide least_in(
    Py_ssize_t p, const double* matrices, Py_ssize_t count, double* out
) noexcept nogil:
    if p == 2:
        least_of_each(2, matrices, count, out)
    else:
        least_of_each(3, matrices, count, out)


cdef void find_least(
    Py_ssize_t p, const double* matrices, Py_ssize_t count, double* least
) noexcept nogil:
    least_in(p, matrices, count, least)


def least_eigenvalues(const double[:, :, ::1] matrices):
    """Of (k, p, p) matrices."""
    result = np.empty(matrices.shape[0])
    cdef double[::1] values = result
    find_least(matrices.shape[1], &matrices[0, 0, 0], matrices.shape[0], &values[0])
    return result


cdef inline void decompose_one(
    Py_ssize_t p, const double* matrix, double* values, double* vectors
) noexcept nogil:
    cdef Square A, V
    cdef Py_ssize_t a
    read(p, matrix, &A)
    diagonalise(p, &A, &V)
    for a in range(p):
        values[a] = A.at[a][a]
        memcpy(vectors + a * p, V.at[a], p * sizeof(double))


def eigen(stack):
    """The eigenvalues, in no order, and the eigenvectors, as rows, of (..., p, p) matrices."""
    cdef Py_ssize_t k, p = stack.shape[stack.ndim - 1]
    results = np.empty(stack.shape[:stack.ndim - 1]), np.empty(stack.shape)
    cdef const double[:, ::1] matrices = stack.reshape(-1, p * p)
    cdef double[:, ::1] values = results[0].reshape(-1, p), vectors = results[1].reshape(-1, p * p)
    with nogil:
        for k in range(matrices.shape[0]):
            if p == 2:
                decompose_one(2, &matrices[k, 0], &values[k, 0], &vectors[k, 0])
            else:
                decompose_one(3, &matrices[k, 0], &values[k, 0], &vectors[k, 0])
    return results
