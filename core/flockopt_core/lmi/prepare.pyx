"""What is done once to a problem's data: packing its matrices, and evening out its units."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t

cdef double BALANCED = 1.2  # Equilibration ends when no factor changes by more than this.
cdef int MOST_SWEEPS = 60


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

    Returns (2, n_rows) numbers, which are equal on a diagonal. A constraint that is no matrix,
    with a size below 1, is one line.
    """
    result = np.empty((2, np.sum(rows)), np.int64)
    cdef int64_t[:, ::1] out = result
    cdef Py_ssize_t i, r, c, row = 0, first = 0
    for i in range(sizes.shape[0]):
        for r in range(max(sizes[i], 1)):
            for c in range(r + 1 if sizes[i] > 0 else rows[i]):
                out[0, row], out[1, row] = first + r, first + (c if sizes[i] > 0 else 0)
                row += 1
        first += max(sizes[i], 1)
    return result


cdef bint rescale(
    double[::1] factors, double[::1] sums, const double[::1] counts, bint root
) noexcept nogil:
    # Divide each factor by its mean, or the root of it. Returns whether all were near one.
    cdef Py_ssize_t k
    cdef double mean
    cdef bint balanced = True
    for k in range(factors.shape[0]):
        if 0.0 < sums[k] < INFINITY:
            mean = sums[k] / counts[k]
            factors[k] /= sqrt(mean) if root else mean
            balanced = balanced and 1 / BALANCED < mean < BALANCED
        sums[k] = 0.0
    return balanced


def equilibrate(
    const double[::1] values, const int64_t[::1] row, const int64_t[::1] column,
    const int64_t[:, ::1] lines, Py_ssize_t n_columns,
):
    """Factors for a sparse matrix's rows and columns that make its entries one in the mean.

    Row r gets t[lines[0, r]] * t[lines[1, r]], for some t. A matrix H so becomes diag(t) H diag(t),
    which has eigenvalues of the same signs. This is Sinkhorn's iteration, whose limit does not
    depend on the units that the data came in.
    """
    cdef Py_ssize_t k, a, b, _, n_lines = lines[0, lines.shape[1] - 1] + 1
    by_line, by_column = np.zeros((3, n_lines)), np.zeros((3, n_columns))
    cdef double[::1] t = by_line[0], line_sums = by_line[1], line_counts = by_line[2]
    cdef double[::1] u = by_column[0], column_sums = by_column[1], column_counts = by_column[2]
    cdef double size
    cdef bint balanced
    with nogil:
        t[:] = 1.0
        u[:] = 1.0
        for k in range(values.shape[0]):
            if values[k] != 0.0:
                line_counts[lines[0, row[k]]] += 1
                line_counts[lines[1, row[k]]] += 1
                column_counts[column[k]] += 1
        for _ in range(MOST_SWEEPS):
            for k in range(values.shape[0]):
                a, b = lines[0, row[k]], lines[1, row[k]]
                size = fabs(values[k]) * t[a] * t[b] * u[column[k]]
                line_sums[a] += size
                line_sums[b] += size
            balanced = rescale(t, line_sums, line_counts, True)
            for k in range(values.shape[0]):
                a, b = lines[0, row[k]], lines[1, row[k]]
                column_sums[column[k]] += fabs(values[k]) * t[a] * t[b] * u[column[k]]
            if rescale(u, column_sums, column_counts, False) and balanced:
                break
    return by_line[0][lines].prod(axis=0), by_column[0]
