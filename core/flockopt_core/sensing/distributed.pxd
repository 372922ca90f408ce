from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.network.rounds cimport Round
from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.support.arena cimport Arena

# Matrices are shifted, and so have t - 1 rows of lanes. A run of chunks has `length` rows.
ctypedef struct Arrays:
    Py_ssize_t n, n_total, views, chunks
    Lanes* known     # (views, length)
    Lanes* weights   # (views, chunks)
    Lanes* slopes    # (n, p, length)
    double* uniform  # (n, p): the part of each subgradient that the shifts took out.
    Lanes* tracked   # (n_total, length): the own sensors come first.
    Lanes* mixed     # (views, length)
    Lanes* forms     # (length,): weights * v v', by which slopes are multiplied.
    double* u        # (n, p)
    double* squares  # (n,): the sum of each sensor's squared subgradients.

ctypedef struct Ascent:
    Round round
    const Forecast* forecast
    bint prioritise  # Whether lagging landmarks count for more.
    Arrays arrays


# For the forecast, and for `arrays.n_total` and `arrays.views`.
cdef void lay_out(Ascent* ascent, Arena* arena) noexcept nogil

# Begin again from standing still, with the forecast as it is now.
cdef void start(Ascent* ascent) noexcept nogil

# Copy what a row tracks to matrices (count, p, p), or from some, which need not be shifted.
cdef void get_tracked(const Ascent* ascent, Py_ssize_t row, double* matrices) noexcept nogil
cdef void put_tracked(Ascent* ascent, Py_ssize_t row, const double* matrices) noexcept nogil
