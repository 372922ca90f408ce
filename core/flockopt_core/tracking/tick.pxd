from flockopt_core.collisions.state cimport State as GuardState
from flockopt_core.support.arena cimport Arena
from flockopt_core.support.outcomes cimport DONE, INTERRUPTED, REFUSED, Outcome
from flockopt_core.tracking.assignment cimport Assignment


ctypedef struct Settings:
    double max_step
    double radius
    double cohesion
    bint sigmoid       # The weights and dual steps of Bedi et al., in place of the assignment.
    double steepness   # These two are for `sigmoid` only.
    double step_size


# Arrays are C-ordered, with a row for each agent or target.
ctypedef struct State:
    Py_ssize_t n_agents, n_targets, dim, nit
    Settings settings
    double* positions      # The result of a tick.
    double* speed_duals
    double* target_duals
    Py_ssize_t* agent_of   # For each target; -1 if it has none.
    double* mean_move
    Py_ssize_t n_live      # The last tick's active targets: their count, numbers and positions.
    Py_ssize_t* live
    double* live_targets
    Assignment matching
    double* start          # These four are scratch.
    double* stiffness
    double* force
    double* weights
    GuardState* guard      # What keeps the agents apart, or NULL.
    double* centre         # Sums over the agents, within a tick.
    double* pulled
    double slack


# For the counts and the dimension that are in the state.
cdef void lay_out(State* state, Arena* arena) noexcept nogil

# Put the agents at these positions, (n_agents, dim), with no target assigned.
cdef void start(State* state, const double* positions) noexcept nogil

# One tick, which leaves the agents' next positions in state.positions.
# targets:  (n_targets, dim); rows of inactive targets are not read.
# active:   n_targets flags, or NULL for all.
# measured: (n_agents, dim) where the agents really are, or NULL to trust the last tick.
# It is REFUSED if a coordinate is NaN, infinite or beyond 1e100. It can be INTERRUPTED only if
# `matching.interrupted` or the guard's is set. In both cases no agent has moved.
cdef Outcome tick(
    State* state, const double* targets, const unsigned char* active, const double* measured
) noexcept nogil

# covered[j] = whether target j was active in the last tick and now has an agent within the radius.
cdef void find_covered(const State* state, unsigned char* covered) noexcept nogil
