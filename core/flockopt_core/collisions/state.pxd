# What a collision filter holds. Arrays are C-ordered, and vectors have room for three dimensions.

from libc.stdint cimport int32_t

from flockopt_core.collisions.grid cimport Grid
from flockopt_core.support.outcomes cimport Interrupted

cdef enum:
    QUOTA = 16  # The most contacts that one agent lists. The hard stage also finds any others.


# What an agent carries from tick to tick.
ctypedef struct Memory:
    double pace      # The length of its last wish, cut to a step.
    double age       # For how many ticks that has not fallen.
    double blocked   # The share of its wish that it was denied over the last few ticks,
    double delay     # and over the last few dozen.
    double obstacle  # The one that it is going round, counted from 1: negative for by the left.
    double overlap   # For how many ticks it has been too close to another agent.


ctypedef struct Agent:
    double wish[3]   # Cut to a step, and to the workspace.
    double move[3]   # The soft stage's.
    double pace      # The length of the wish, before the workspace cut it.
    double pressure  # By what share it turns, and presses harder.
    double margin    # The gap that it asks for.
    double priority  # At least 1.
    double obstacle  # As in `Memory`.
    char crowded     # Whether the list of contacts lacks one of its own.
    char too_close   # Whether it is well within the separation of an agent or a wall,
    char overlaps    # and whether it is within that of an agent at all.
    char in_a_clump
    char unsafe      # Whether the hard stage must change its move.


# Two agents that could meet in this tick, or an agent and a wall.
ctypedef struct Contact:
    double normal[3]  # From i toward j.
    double gap
    double tilted[3]  # The soft stage asks for tilted @ (u_i - u_j) <= bound,
    double bound
    double push       # with this multiplier,
    double share      # of which i takes this share.
    int32_t i, j      # A wall is agent n, which never moves.


ctypedef struct State:
    Py_ssize_t n_agents, dim, nit
    double separation, max_step
    # Sets as in sets/projections.pxd. The walls are balls, boxes and half-spaces, end to end:
    # the obstacles, and then sets that hold the workspace.
    const double* walls
    Py_ssize_t n_obstacles, n_walls
    const double* workspace  # Or NULL.
    bint curved              # Whether planes alone could let an agent stray from the workspace.
    Interrupted interrupted
    Memory* memory
    double* moves            # (n_agents, dim) The result of a tick.
    Grid grid                # The rest is scratch.
    Agent* agents            # (n_agents + 1,)
    Contact* contacts        # (QUOTA * n_agents,)
    Py_ssize_t n_contacts, effort
    bint any_overlap
    int32_t* members         # (n_agents,) A clump, as places in `grid.sorted`.
    double* planes           # (n_agents + n_walls + 1, dim + 1)
    double* projection       # For `sets.project` on the workspace.
