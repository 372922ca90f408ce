cimport cython
from libc.stdint cimport int32_t, int64_t


# A row of the map that has coefficients: entry (i, j) of a matrix, with j <= i.
ctypedef struct Row:
    int64_t first, count  # Its coefficients, among `values` and `columns`.
    int64_t lower, upper  # Where (i, j) and (j, i) lie among all the matrices.
    int32_t i, j


@cython.final
cdef class Blocks:
    cdef Py_ssize_t count, dim, n_entries, n_rows, largest
    cdef const int64_t[::1] sizes
    cdef int64_t[::1] first_row
    cdef int32_t[::1] columns
    cdef double[::1] values, scratch
    cdef unsigned char[::1] is_dense, row_memory
    cdef Row* rows

    cdef void subtract_image(self, const double* w, double* out) noexcept nogil
    cdef void add_adjoint(self, const double* Z, double* out) noexcept nogil
    cdef void schur(self, const double* Z, const double* Y, double* M) noexcept nogil

    cdef inline void add_row(self, const Row* row, double factor, double* out) noexcept nogil
    cdef void add_by_rows(
        self, Py_ssize_t block, const double* Z, const double* Y, double* M
    ) noexcept nogil
    cdef void add_by_products(
        self, Py_ssize_t block, const double* Z, const double* Y, double* M
    ) noexcept nogil


# out = left @ right, for C-ordered arrays of shapes (p, p) and (p, width).
cdef void multiply(
    double* out, const double* left, const double* right, Py_ssize_t p, Py_ssize_t width
) noexcept nogil
