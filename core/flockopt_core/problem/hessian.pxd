cimport cython

from flockopt_core.costs.sums cimport Sums


@cython.final
cdef class Hessian:
    cdef readonly bint is_regular, well_conditioned
    cdef Py_ssize_t dim, rank
    cdef object rows, singular_parts
    cdef double* R          # (dim, dim) The factor, by columns.
    cdef double* columns    # (rank, dim) Those of `inverse`.
    cdef double* scales
    cdef double* inflations

    cdef allocate(self, Py_ssize_t dim)
    cdef bint invert(self) noexcept
    cdef void solve(self, const double* gradient, double* move) noexcept


# From sums of order GRAM, or None if that would lose digits.
cpdef Hessian if_well_conditioned(Sums sums)
