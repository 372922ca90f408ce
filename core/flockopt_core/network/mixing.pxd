from libc.stdint cimport int32_t, int64_t


# A block's rows of the mixing matrix, in CSR form. Columns below `n_own` are the block's own
# agents; the others index its copies of neighbours' rows, which are stored after its own.
ctypedef struct Weights:
    Py_ssize_t n_own
    const int64_t* indptr
    const int32_t* indices
    const double* data


# y[start:stop] = W[start:stop] @ x for C-ordered rows of `width` numbers. x and y must not overlap.
cdef void mix(
    const Weights* W, const double* x, double* y, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil


cdef class Block:
    cdef Weights weights
    cdef tuple arrays
    cdef readonly Py_ssize_t n_own, n_rows
