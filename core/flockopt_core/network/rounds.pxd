from libc.stdint cimport int64_t

from flockopt_core.network.channel cimport Channel
from flockopt_core.network.mixing cimport Block
from flockopt_core.support.calls cimport MOST_AXES


cdef class Rounds:
    cdef public int64_t nit
    cdef readonly Block block
    cdef Channel channel
    cdef tuple planes              # For even and for odd rounds, the planes that are sent,
    cdef int64_t[:, ::1] sent      # and their addresses.
    cdef const int64_t[::1] order  # The agent behind each own row, or None if they are in order.
    cdef tuple shape
    cdef Py_ssize_t lengths[MOST_AXES]
    cdef Py_ssize_t n, dim
    cdef readonly object peak, size
    cdef double[::1] peaks, sizes

    cdef set_up(self, Block block, Channel channel, order, tuple shape, tuple planes)
    cdef int first_half(self) noexcept nogil
    cdef int second_half(self) noexcept nogil
    cdef void estimates(self, double* out) noexcept nogil
    cdef int whole_rounds(self, Py_ssize_t rounds) noexcept nogil
    cdef void to_agents(self, const double* x, Py_ssize_t width, double* out) noexcept nogil
    cdef bint has_fallen(self, const double* rows, double fraction) noexcept nogil
