from libc.stdint cimport int32_t

from flockopt_core.collisions.grid cimport Grid


cdef enum Outcome:
    DONE = 0
    REFUSED = 1      # A number was NaN, infinite or beyond 1e100.
    INTERRUPTED = 2  # Only if `interrupted` is set.
    NO_PROJECTION = 3  # The workspace is empty, or a user's function behind it raised.

cdef enum:
    QUOTA = 24  # The contacts that one agent may list.


# What an agent carries from tick to tick.
ctypedef struct Memory:
    double age    # For how many ticks in a row it has wished for a full step.
    double turn   # How far it turns its wish to the right, from -1 to 1.
    double delay  # The share of its wishes that it has lately not got.


ctypedef struct Agent:
    double wish[3]  # No longer than a step.
    double move[3]  # The soft stage's.
    double give
    bint unsafe     # Whether the hard stage must look at it.


# Two agents that could meet in this tick, or one and a wall, which counts as agent n.
ctypedef struct Contact:
    double normal[3]  # From i to j.
    double gap, bound, push, share
    int32_t i, j


ctypedef struct State:
    Py_ssize_t n_agents, dim, nit
    double separation, max_step
    # Sets as in sets.pxd. The walls are balls, boxes and half-spaces, end to end: the obstacles,
    # then sets whose intersection holds the workspace. If it is smaller, or curved, `workspace`
    # is that, with scratch for its projection; otherwise it is NULL.
    const double* walls
    Py_ssize_t n_obstacles, n_walls
    const double* workspace
    double* workspace_scratch
    bint (*interrupted)() noexcept nogil  # Or NULL. It is asked in very dense crowds.
    Memory* memory
    double* moves      # (n_agents, dim) The result of a tick.
    Grid grid          # The rest is scratch.
    Agent* agents      # (n_agents + 1,)
    Contact* contacts  # (QUOTA * n_agents,)
    Py_ssize_t n_contacts, effort
    double* planes     # (n_agents + n_walls + 1, dim + 1)


# One tick, which leaves the safe moves in state.moves. Both arguments are (n_agents, dim).
# Unless it returns DONE, the agents' memory and `nit` are as they were.
cdef Outcome tick(State* state, const double* positions, const double* wishes) noexcept nogil

# The same, for numbers that are known to be in range.
cdef Outcome advance(State* state, const double* positions, const double* wishes) noexcept nogil
