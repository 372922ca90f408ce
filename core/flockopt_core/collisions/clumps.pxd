from flockopt_core.collisions.state cimport State


# Change the moves of agents that have overlapped for long. False if interrupted.
cdef bint break_up_clumps(State* S) noexcept nogil
