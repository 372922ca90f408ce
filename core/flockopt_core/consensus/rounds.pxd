from libc.stdint cimport int64_t, uint64_t

from flockopt_core.network.rounds cimport Agents, Round
from flockopt_core.support.arena cimport Arena
from flockopt_core.support.outcomes cimport Outcome

cpdef enum Method:
    PLAIN = 0
    CHEBYSHEV = 1
    ROBUST = 2
    GOSSIP = 3
    MAXIMUM = 4

cpdef enum Plane:
    SCRATCH = 2  # Planes 0 and 1 take turns as the current iterate.
    OFFERED = 3  # This and the next plane hold the robust method's sums,
    TAKEN = 5    # and these two hold them as they were last mixed.
    GROWTH = 7

cdef enum:
    MOST_PLANES = 8

# The Chebyshev recurrence for eigenvalues in [centre - radius, centre + radius].
# `omega` is 0 before its first round. A radius of 0 with a centre of 0 is plain mixing.
ctypedef struct Chebyshev:
    double centre
    double radius
    double omega

ctypedef struct State:
    Round round
    Agents agents
    Method method
    bint weighted        # Whether a last column of weights divides the others, as in push-sum.
    Chebyshev recurrence
    double* inputs       # (n, dim), in the agents' own order.
    const int64_t* ids   # For gossip, the agent behind each row,
    uint64_t key         # and the key of the links' tickets.
    Py_ssize_t n_rows    # Of the block.
    # `lay_out` sets the rest.
    Py_ssize_t n_planes, width
    double* planes[MOST_PLANES]
    bint fallen          # Whether the last inputs were so far below their peak that rounding shows.


# Make the state ready for `network.rounds.run`. The planes follow each other without a gap.
cdef void lay_out(State* state, Arena* arena) noexcept nogil

# Carry on with new inputs (n, dim). It is REFUSED unless they are finite.
cdef Outcome replace(State* state, const double* values) noexcept nogil

# Write the estimates, (n, dim).
cdef void read(const State* state, double* out) noexcept nogil
