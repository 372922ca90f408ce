from libc.stdint cimport int32_t, int64_t

from flockopt_core.network.mixing cimport Block


cdef class Connectivity:
    cdef readonly double reach
    cdef readonly Block block
    cdef Py_ssize_t n, p
    cdef list memory
    cdef int64_t* indptr     # The block's own arrays, with room for every link.
    cdef int32_t* indices
    cdef double* weights
    cdef bint taut           # Whether a link could break in this step.
    cdef Py_ssize_t* parent  # In the spanning tree. The rest is scratch.
    cdef double* cost
    cdef unsigned char* joined
    cdef double* balls

    # Give `block` the Metropolis weights of the sensors that are within reach of each other.
    cdef void listen(self, const double* positions) noexcept nogil

    # Change the moves (count, p) of the sensors from `first` on, so that they stay connected.
    # `positions` are everyone's, with NaN for those that are not known.
    cdef void keep_connected(
        self, const double* positions, Py_ssize_t first, Py_ssize_t count, double* moves,
        double max_step,
    ) noexcept nogil

    # Only shorten the whole team's moves, which have changed since `keep_connected`, to that end.
    cdef void hold(self, const double* positions, double* moves, double max_step) noexcept nogil

    cdef Py_ssize_t tether(
        self, const double* positions, Py_ssize_t s, double max_step, double* move
    ) noexcept nogil
    cdef double span(self, const double* positions, Py_ssize_t root) noexcept nogil
