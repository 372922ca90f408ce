from libc.stdint cimport int32_t, int64_t

from flockopt_core.support.arena cimport Arena

ctypedef struct Ball:
    double centre[3]
    double radius
    double correction[3]  # Dykstra's

# The links of n sensors.
ctypedef struct Radio:
    Py_ssize_t n, p
    double reach
    bint whole          # Whether it holds the weights of the whole team,
    int64_t* indptr     # which are these, with room for every link.
    int32_t* indices
    double* weights
    bint taut           # Whether a link could break in this step.
    Py_ssize_t* parent  # In the spanning tree. The rest is scratch.
    double* cost
    unsigned char* joined
    Ball* balls


cdef void lay_out(Radio* radio, Arena* arena) noexcept nogil

# Set equal weights between all the sensors,
cdef void link_all(Radio* radio) noexcept nogil

# or the Metropolis weights of those that are within reach of each other.
cdef void listen(Radio* radio, const double* positions) noexcept nogil

# Change the moves (count, p) of the sensors from `first` on, so that they stay connected.
# `positions` are everyone's, with NaN for those that are not known.
cdef void keep_connected(
    Radio* radio, const double* positions, Py_ssize_t first, Py_ssize_t count, double* moves,
    double max_step,
) noexcept nogil

# Only shorten the whole team's moves, which have changed since `keep_connected`, to that end.
cdef void hold(Radio* radio, const double* positions, double* moves, double max_step) noexcept nogil
