cimport cython

from flockopt_core.costs.sums cimport Sums
from flockopt_core.problem.model cimport Model

ctypedef struct End:
    double t, slope


@cython.final
cdef class Line:
    cdef readonly double value, bound_slope, slope, t
    cdef End near, far  # The bracket: a t that was too short, and one that was too long.
    cdef Py_ssize_t dim
    cdef object rows
    cdef double* origin
    cdef double* end
    cdef double* g

    cdef hold(self, rows)
    cdef object trial(self)
    cdef double slope_at(self, Sums sums) noexcept
    cdef Line after(self, Sums sums, bint has_values)
    cdef Line bracketed(self, End near, End far)
    cdef bint is_exhausted(self) noexcept


# The search along a model's step, or None if that is too short to be told from rounding.
cdef Line toward(Model model, Sums sums)
