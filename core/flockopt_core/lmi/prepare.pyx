"""Pack symmetric matrices as lower triangles, and say where each packed entry came from."""

import numpy as np

from libc.math cimport M_SQRT2, fabs
from libc.stdint cimport int64_t


cdef inline bint pack_each(
    const double* A, double* out, Py_ssize_t count, Py_ssize_t dim, Py_ssize_t p
) noexcept nogil:
    cdef Py_ssize_t _, i, j, k
    cdef double skew = 0.0, part
    for _ in range(count):
        for k in range(dim):
            part = 0.0
            for i in range(p):
                for j in range(i + 1):
                    out[(i * (i + 1) // 2 + j) * dim + k] = A[i * p + j]
                    part += fabs(A[i * p + j] - A[j * p + i])  # NaN if either is not finite
            skew += part
            A += p * p
        out += p * (p + 1) // 2 * dim
    return skew == 0.0


def pack(const double[:, :, :, ::1] A, double[:, :, ::1] out):
    """out[m, :, k] = the lower triangle of A[m, k]. Returns whether A is finite and symmetric."""
    cdef Py_ssize_t count = A.shape[0], dim = A.shape[1], p = A.shape[2]
    cdef bint symmetric
    with nogil:
        if p == 2:
            symmetric = pack_each(&A[0, 0, 0, 0], &out[0, 0, 0], count, dim, 2)
        elif p == 3:
            symmetric = pack_each(&A[0, 0, 0, 0], &out[0, 0, 0], count, dim, 3)
        elif p == 4:
            symmetric = pack_each(&A[0, 0, 0, 0], &out[0, 0, 0], count, dim, 4)
        else:
            symmetric = pack_each(&A[0, 0, 0, 0], &out[0, 0, 0], count, dim, p)
    return symmetric


def number_lines(const int64_t[::1] sizes, const int64_t[::1] rows):
    """Number the lines of all the matrices in turn, and give each row those of its entry.

    A line is a row of a matrix together with the column of the same number. Returns (2, n_rows)
    numbers, which are equal on a diagonal. A constraint that is no matrix, with a size below 1, is
    one line.
    """
    cdef Py_ssize_t i, r, c, length, row = 0, first = 0
    result = np.empty((2, count_rows(rows)), np.int64)
    cdef int64_t[:, ::1] out = result
    for i in range(sizes.shape[0]):
        for r in range(max(sizes[i], 1)):
            length = r + 1 if sizes[i] > 0 else rows[i]
            for c in range(length):
                out[0, row], out[1, row] = first + r, first + (c if sizes[i] > 0 else 0)
                row += 1
        first += max(sizes[i], 1)
    return result


def trace_weights(const int64_t[::1] sizes, const int64_t[::1] rows):
    """Factors for the rows, with which the dot product of two triangles is a trace."""
    return by_place(sizes, rows, 1.0, M_SQRT2, 1.0)


def identities(const int64_t[::1] sizes, const int64_t[::1] rows):
    """The rows of an identity for each matrix, and of the axis of each second-order cone."""
    return by_place(sizes, rows, 1.0, 0.0, 0.0)


cdef by_place(
    const int64_t[::1] sizes, const int64_t[::1] rows, double diagonal, double off_diagonal,
    double elsewhere,
):
    # A value for each row. The first row of a second-order cone counts as a diagonal.
    result = np.full(count_rows(rows), elsewhere)
    cdef double[::1] out = result
    cdef Py_ssize_t i, r, c, row, first = 0
    for i in range(sizes.shape[0]):
        if sizes[i] == 0:
            out[first] = diagonal
        row = first
        for r in range(sizes[i]):
            for c in range(r + 1):
                out[row] = diagonal if c == r else off_diagonal
                row += 1
        first += rows[i]
    return result


cdef Py_ssize_t count_rows(const int64_t[::1] rows) noexcept:
    cdef Py_ssize_t i, total = 0
    for i in range(rows.shape[0]):
        total += rows[i]
    return total
