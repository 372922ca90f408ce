cimport cython

cpdef enum Order:
    GRADIENT = 0
    DIAGONAL = 1
    GRAM = 2
    FACTOR = 3

# The places of the scalars in `numbers`. The gradient, scatter, secant and curvature follow.
cdef enum:
    VALUE, MISFIT, N_SCALARS

cdef enum:
    N_VECTORS = 3


@cython.final
cdef class Sums:
    cdef readonly Py_ssize_t dim, stride
    cdef readonly Order order
    cdef readonly object numbers
    cdef public object factor
    cdef Py_ssize_t size
    cdef double* data
    cdef double* g  # The gradient,
    cdef double* H  # and the curvature. A matrix lies by columns.

    cpdef bint is_finite(self) noexcept
    cpdef Py_ssize_t message_size(self) noexcept
    cdef void add_ridge_at(self, const double* weights, Py_ssize_t step, const double* x) noexcept
