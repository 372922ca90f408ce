from flockopt_core.collisions.state cimport State
from flockopt_core.support.arena cimport Arena
from flockopt_core.support.outcomes cimport DONE, INTERRUPTED, PROJECTION, REFUSED, Outcome

cdef enum:
    FAILED = PROJECTION  # The name under which users' code knows it.


# For the state's `n_agents` and `dim`.
cdef void lay_out(State* state, Arena* arena) noexcept nogil

# The scratch that depends on `n_walls`, which may change while the rest stays.
cdef void lay_out_planes(State* state, Arena* arena) noexcept nogil

# One tick, which leaves the safe moves in state.moves. Both arguments are (n_agents, dim).
# Unless it returns DONE, `memory` and `nit` are as they were. It is REFUSED if a number is NaN,
# infinite or beyond 1e100, INTERRUPTED only if `state.interrupted` is set, and PROJECTION if the
# projection onto the workspace fails.
cdef Outcome tick(State* state, const double* positions, const double* wishes) noexcept nogil

# The same, for numbers that are known to be in range.
cdef Outcome advance(State* state, const double* positions, const double* wishes) noexcept nogil
