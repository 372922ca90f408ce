from libc.stdint cimport int64_t, uint8_t


cdef class Family:
    cdef readonly Py_ssize_t n_sets, dim
    cdef public double tol, spread, deadline
    cdef readonly object centre, margins
    cdef object arrays
    cdef const double* specs
    cdef const int64_t* offsets  # Of each piece in `specs`.
    cdef const int64_t* first    # Set i is the intersection of pieces first[i] to first[i + 1].
    cdef const double* columns   # The parameters of the leading half-spaces and balls, transposed.
    cdef const double* margin_of
    cdef const double* middle
    cdef Py_ssize_t n_planes, n_plain, until_poll, interval
    cdef double polled

    cdef Py_ssize_t run_of(self, int kind, Py_ssize_t i)
    cdef int poll(self) except -1
    cdef double slack(self, const double* x) noexcept nogil
    cdef int is_rounding(self, Py_ssize_t i, const double* x, double* work) except -1 nogil
    cdef double cut_set(
        self, Py_ssize_t i, const double* x, double least, double* normal, Py_ssize_t* piece
    ) except? -1 nogil
    cdef int measure(
        self, const double* x, const uint8_t* wanted, double* gaps, double* work
    ) except -1 nogil
    cdef double toward(self, Py_ssize_t i, const double* x, double* step) except? -1 nogil
