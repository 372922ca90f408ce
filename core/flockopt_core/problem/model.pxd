cimport cython

from flockopt_core.costs.sums cimport Sums
from flockopt_core.problem.hessian cimport Hessian

cdef enum:
    X, TARGET, ERROR, SPREAD, SCALE, INFLATION, SIZE, N_ROWS  # The last row is scratch.


@cython.final
cdef class Model:
    cdef Py_ssize_t dim
    cdef object rows
    cdef double* row[N_ROWS]
    cdef readonly object subgradient
    cdef public object value

    cdef allocate(self, Py_ssize_t dim)
    cdef void find_rounding(self) noexcept
    cdef void find_sizes(self, double tol, const double* start, bint slow) noexcept
    cdef double worst_error(self, double tol, const double* start, bint slow) noexcept
    cdef bint is_at_rounding(self) noexcept


# The Newton step from x, with no constraint, for a Hessian that `is_regular`.
cpdef Model regular_model(x, Sums sums, Hessian hessian, Py_ssize_t n_agents)
