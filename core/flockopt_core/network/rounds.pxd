from libc.stdint cimport int64_t

from flockopt_core.network.channel cimport Channel, Links
from flockopt_core.network.mixing cimport Block, Weights
from flockopt_core.support.calls cimport MOST_AXES
from flockopt_core.support.outcomes cimport Interrupted, Outcome

cdef enum:
    # Work that touches fewer numbers than this takes well under a millisecond, and holds the GIL.
    BRIEF = 1 << 17

# A method's own struct begins with one of these, so its halves can cast the pointer that they get.
cdef struct Round:
    int64_t nit
    int64_t last  # `nit` at the end of this run. A half may skip idle rounds before that.
    Outcome (*send)(Round* round) noexcept nogil  # NULL if the planes are sent as they are.
    Outcome (*receive)(Round* round) noexcept nogil
    const Weights* weights
    Links* links      # The simulated links, or NULL.
    double** sent[2]  # For even and for odd rounds, the planes that are sent.
    Py_ssize_t n_sent

# The agents of a method whose result is `dim` numbers for each.
ctypedef struct Agents:
    Py_ssize_t n, dim
    const int64_t* order  # The agent behind each own row, or NULL if they are in order.
    double* size          # For each coordinate, the size of the data now,
    double* peak          # and the largest of late.


# The two halves, for a block that exchanges with outside neighbours in between.
cdef Outcome send(Round* round) noexcept nogil
cdef Outcome receive(Round* round) noexcept nogil

# Whole rounds, for a block that holds everyone. A round that fails is not counted, and ends them.
cdef Outcome run(Round* round, Py_ssize_t rounds) noexcept nogil

# How many rounds touch that many numbers, if each link carries `width` of them.
cdef Py_ssize_t rounds_within(
    const Round* round, Py_ssize_t numbers, Py_ssize_t width
) noexcept nogil

# `run`, for a tick that may be long. It may end as INTERRUPTED, after some of the rounds.
cdef Outcome run_in_batches(
    Round* round, Py_ssize_t rounds, Py_ssize_t width, Interrupted interrupted
) noexcept nogil

# out[order] = x[:n, :dim], where x has rows of `width` numbers.
cdef void to_agents(
    const Agents* agents, const double* x, Py_ssize_t width, double* out
) noexcept nogil

# Note the size of new data (n, dim), and return whether some is below this fraction of its peak.
cdef bint has_fallen(Agents* agents, const double* data, double fraction) noexcept nogil


cdef class Rounds:
    cdef Round* round
    cdef Block _block

    cdef void rewire(self, Block block) noexcept


cdef class Iteration(Rounds):
    cdef Channel channel
    cdef const int64_t[::1] order
    cdef tuple planes, shape
    cdef Py_ssize_t lengths[MOST_AXES]
    cdef readonly object peak, size

    cdef set_up(self, Agents* agents, Block block, Channel channel, order, tuple shape)
    cdef void estimates(self, double* out) noexcept nogil
