"""A sparse linear map from variables to symmetric matrices, for the interior-point method.

A(w) is the sum of w[k] A_k. Its matrices are whole, C-ordered, and lie end to end.
"""

import numpy as np

cimport cython
from libc.math cimport M_SQRT1_2
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from flockopt_core.linalg.vectors cimport add_scaled, dot

cdef Py_ssize_t BLAS_FROM = 5  # For smaller matrices, the call takes longer than the product.


cdef void multiply(
    double* out, const double* left, const double* right, Py_ssize_t p, Py_ssize_t width
) noexcept nogil:
    cdef int m = width, n = p
    cdef double one = 1.0, zero = 0.0
    cdef Py_ssize_t i, j
    if p >= BLAS_FROM:
        dgemm("N", "N", &m, &n, &n, &one, <double*>right, &m, <double*>left, &n, &zero, out, &m)
        return
    memset(out, 0, p * width * sizeof(double))
    for i in range(p):
        for j in range(p):
            add_scaled(out + i * width, left[i * p + j], right + j * width, width)


cpdef (double, double) schur_seconds(double p, double dim, double n_rows, double n_values):
    """About what one matrix's share of the Schur complement takes, by rows and by products."""
    cdef double by_rows = n_rows * (3e-9 * n_rows + 3e-10 * n_values) + 2e-10 * n_values * dim
    cdef double by_products = 1e-7 * p + p * p * dim * (2e-9 + 1.2e-10 * p + 6e-11 * dim)
    return by_rows, by_products


@cython.final
cdef class Blocks:
    """It is given column by column, as rows of lower triangles, times sqrt(2) off the diagonal.

    A row's coefficient v is kept so that the row adds v to (i, j) and v again to (j, i).
    """

    def __init__(
        self, const int64_t[::1] sizes, Py_ssize_t dim, const int64_t[::1] row,
        const int64_t[::1] column, const double[::1] values,
    ):
        cdef Py_ssize_t block, p, i, j, k, n_packed = 0
        self.sizes, self.count, self.dim = sizes, sizes.shape[0], dim
        for block in range(self.count):
            n_packed += sizes[block] * (sizes[block] + 1) // 2
            self.largest = max(self.largest, sizes[block])
        cdef int64_t[::1] counts = np.bincount(row, minlength=n_packed)
        cdef int64_t[::1] place = np.empty(n_packed, np.int64)
        self.row_memory = np.empty((min(n_packed, values.shape[0]) + 1) * sizeof(Row), np.uint8)
        self.rows = <Row*>&self.row_memory[0]
        self.first_row = np.zeros(self.count + 1, np.int64)
        self.is_dense = np.zeros(self.count, np.uint8)

        cdef Py_ssize_t packed = 0, n_values = 0, before, at = 0, room = dim
        cdef double by_rows, by_products
        for block in range(self.count):
            p, before = sizes[block], n_values
            for i in range(p):
                for j in range(i + 1):
                    if counts[packed]:
                        place[packed] = self.n_rows
                        self.rows[self.n_rows] = Row(
                            n_values, 0, at + i * p + j, at + j * p + i, i, j
                        )
                        self.n_rows += 1
                        n_values += counts[packed]
                    packed += 1
            at += p * p
            self.first_row[block + 1] = self.n_rows
            by_rows, by_products = schur_seconds(
                p, dim, self.n_rows - self.first_row[block], n_values - before
            )
            if by_products < by_rows:
                self.is_dense[block] = True
                room = max(room, 3 * p * p * dim)
        self.n_entries, self.scratch = at, np.empty(room)

        self.values, self.columns = np.empty(n_values + 1), np.empty(n_values + 1, np.int32)
        cdef Row* target
        for k in range(values.shape[0]):
            target = self.rows + place[row[k]]
            at = target.first + target.count
            self.values[at] = values[k] * (0.5 if target.i == target.j else M_SQRT1_2)
            self.columns[at] = column[k]
            target.count += 1

    cdef inline void add_row(self, const Row* row, double factor, double* out) noexcept nogil:
        cdef const double* values = &self.values[row.first]
        cdef const int32_t* columns = &self.columns[row.first]
        cdef Py_ssize_t k
        if row.count == self.dim:
            add_scaled(out, factor, values, self.dim)
        else:
            for k in range(row.count):
                out[columns[k]] += factor * values[k]

    cdef void subtract_image(self, const double* w, double* out) noexcept nogil:
        # out -= A(w)
        cdef const Row* row
        cdef Py_ssize_t r, k
        cdef double total
        for r in range(self.n_rows):
            row = self.rows + r
            if row.count == self.dim:
                total = dot(&self.values[row.first], w, self.dim)
            else:
                total = 0.0
                for k in range(row.first, row.first + row.count):
                    total += self.values[k] * w[self.columns[k]]
            out[row.lower] -= total
            out[row.upper] -= total

    cdef void add_adjoint(self, const double* Z, double* out) noexcept nogil:
        # out[k] += trace(A_k Z)
        cdef Py_ssize_t r
        for r in range(self.n_rows):
            self.add_row(self.rows + r, Z[self.rows[r].lower] + Z[self.rows[r].upper], out)

    cdef void schur(self, const double* Z, const double* Y, double* M) noexcept nogil:
        # M[k, l] = trace(A_k Z A_l Y). The blocks add up a matrix H, and M is H + H'.
        cdef Py_ssize_t block, k, m, at = 0, dim = self.dim
        memset(M, 0, dim * dim * sizeof(double))
        for block in range(self.count):
            if self.is_dense[block]:
                self.add_by_products(block, Z + at, Y + at, M)
            else:
                self.add_by_rows(block, Z + at, Y + at, M)
            at += self.sizes[block] * self.sizes[block]
        for k in range(dim):
            for m in range(k + 1):
                M[k * dim + m] += M[m * dim + k]
                M[m * dim + k] = M[k * dim + m]

    cdef void add_by_rows(
        self, Py_ssize_t block, const double* Z, const double* Y, double* M
    ) noexcept nogil:
        # Each pair of rows adds the outer product of their coefficients, with a weight.
        cdef Py_ssize_t a, b, k, i, j, p = self.sizes[block], dim = self.dim
        cdef Py_ssize_t first = self.first_row[block]
        cdef double* total = &self.scratch[0]
        cdef const Row* row
        cdef const Row* other
        cdef double weight
        for a in range(first, self.first_row[block + 1]):
            row = self.rows + a
            i, j = row.i * p, row.j * p
            memset(total, 0, dim * sizeof(double))
            for b in range(first, a + 1):
                other = self.rows + b
                weight = (
                    Z[j + other.i] * Y[i + other.j] + Z[j + other.j] * Y[i + other.i]
                    + Z[i + other.i] * Y[j + other.j] + Z[i + other.j] * Y[j + other.i]
                )
                self.add_row(other, weight / 2 if b == a else weight, total)
            for k in range(row.first, row.first + row.count):
                add_scaled(M + self.columns[k] * dim, self.values[k], total, dim)

    cdef void add_by_products(
        self, Py_ssize_t block, const double* Z, const double* Y, double* M
    ) noexcept nogil:
        # The arrays have the shape (p, p, dim).
        cdef Py_ssize_t r, i, p = self.sizes[block], size = p * p * self.dim
        cdef double* A = &self.scratch[0]
        cdef double* ZA = A + size
        cdef double* ZAY = ZA + size
        cdef const Row* row
        cdef int dim = self.dim, n = p * p
        cdef double half = 0.5, one = 1.0
        memset(A, 0, size * sizeof(double))
        for r in range(self.first_row[block], self.first_row[block + 1]):
            row = self.rows + r
            self.add_row(row, 1.0, A + (row.i * p + row.j) * dim)
            self.add_row(row, 1.0, A + (row.j * p + row.i) * dim)
        multiply(ZA, Z, A, p, p * dim)
        for i in range(p):
            multiply(ZAY + i * p * dim, Y, ZA + i * p * dim, p, dim)
        dgemm("N", "T", &dim, &dim, &n, &half, A, &dim, ZAY, &dim, &one, M, &dim)
