from flockopt_core.collisions.state cimport State


cdef enum Outcome:
    DONE = 0
    REFUSED = 1      # A number was NaN, infinite or beyond 1e100.
    INTERRUPTED = 2  # Only if `state.interrupted` is set.
    FAILED = 3       # The projection onto the workspace did: a user's function may have raised.


# One tick, which leaves the safe moves in state.moves. Both arguments are (n_agents, dim).
# Unless it returns DONE, `memory` and `nit` are as they were.
cdef Outcome tick(State* state, const double* positions, const double* wishes) noexcept nogil

# The same, for numbers that are known to be in range.
cdef Outcome advance(State* state, const double* positions, const double* wishes) noexcept nogil
