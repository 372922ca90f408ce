from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.sensing.smoothed cimport Objective
from flockopt_core.support.arena cimport Arena

ctypedef struct Gain:
    double found  # Over standing still.
    double bound  # On the best gain.

ctypedef struct Newton:
    const Forecast* forecast
    Objective objective
    double* work


# For its forecast, which must be laid out first.
cdef void lay_out(Newton* newton, Arena* arena) noexcept nogil

# Set the moves (n, p) for a forecast of one view, once the bound is within `tol` of the gain.
cdef Gain solve(Newton* newton, double tol, double* moves) noexcept nogil
