"""Eigenvectors of stacks of 2 by 2 or 3 by 3 matrices."""

from libc.string cimport memcpy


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


def decompose(const double[:, :, ::1] matrices, double[:, ::1] values, double[:, :, ::1] vectors):
    """The eigenvalues (k, p), in no order, and eigenvectors, as rows, of (k, p, p) matrices."""
    cdef Py_ssize_t k
    with nogil:
        for k in range(matrices.shape[0]):
            if matrices.shape[1] == 2:
                decompose_one(2, &matrices[k, 0, 0], &values[k, 0], &vectors[k, 0, 0])
            else:
                decompose_one(3, &matrices[k, 0, 0], &values[k, 0], &vectors[k, 0, 0])
