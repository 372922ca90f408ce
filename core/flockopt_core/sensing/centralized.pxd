from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.sensing.smoothed cimport Objective

ctypedef struct Gain:
    double found  # Over standing still.
    double bound  # On the best gain.


cdef class Newton:
    cdef Forecast forecast
    cdef Objective objective
    cdef double* work
    cdef list memory

    # Set the moves (n, p) for a forecast of one view, once the bound is within `tol` of the gain.
    cdef Gain solve(self, double tol, double* moves) noexcept
