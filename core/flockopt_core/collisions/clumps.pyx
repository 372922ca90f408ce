"""Breaking up agents that stay too close, which the soft stage cannot do for more than a few.

A clump is those agents, and all that they touch, directly or through others. Its members move
straight away from the centre of the former. Only one that is farther out can be in the way of
such a move, so the outermost are always free, and the clump comes apart layer by layer.
"""

from libc.math cimport sqrt

from flockopt_core.collisions.contacts cimport is_interrupted, longest_move, scattered
from flockopt_core.collisions.geometry cimport dot, scale, subtract
from flockopt_core.collisions.grid cimport Entry, row_at, rows_around
from flockopt_core.collisions.state cimport State
from flockopt_core.support.dimensions cimport squared_distance

cdef enum:
    GRACE = 4  # The ticks for which an overlap is left to the soft stage.


cdef inline Py_ssize_t gather(
    State* S, Py_ssize_t seed, double within, Py_ssize_t dim
) noexcept nogil:
    # List the clump of sorted[seed] in `members`. Returns its size, or 0 if interrupted.
    cdef Py_ssize_t k, row, done = 0, size = 1
    cdef const Entry* a
    cdef const Entry* b
    S.members[0], S.agents[S.grid.sorted[seed].agent].in_a_clump = seed, True
    while done < size:
        a, done = S.grid.sorted + S.members[done], done + 1
        for row in range(rows_around(dim)):
            run = row_at(&S.grid, a.slot, row)
            for k in range(run[0], run[3]):
                b = S.grid.sorted + k
                if not S.agents[b.agent].in_a_clump and (
                    squared_distance(a.x, b.x, dim) < within * within
                ):
                    S.members[size], S.agents[b.agent].in_a_clump, size = k, True, size + 1
            if is_interrupted(S, run[3] - run[0]):
                return 0
    return size


cdef inline void burst(State* S, Py_ssize_t size, double speed, Py_ssize_t dim) noexcept nogil:
    cdef const double* origin = S.grid.sorted[S.members[0]].x
    cdef double[3] centre = [0.0, 0.0, 0.0]
    cdef double[3] away
    cdef double length, spread = 0.0, count = 0.0
    cdef const Entry* a
    cdef Py_ssize_t k, c
    for k in range(size):
        a = S.grid.sorted + S.members[k]
        if S.agents[a.agent].overlaps:
            count, spread = count + 1, spread + squared_distance(a.x, origin, dim)
            for c in range(dim):
                centre[c] += (a.x[c] - origin[c] - centre[c]) / count
    spread = max(sqrt(spread / count), 1e-20 * S.separation)
    for k in range(size):
        a = S.grid.sorted + S.members[k]
        subtract(away, a.x, origin, dim)
        for c in range(dim):  # The last term parts agents that are at one point.
            away[c] = (away[c] - centre[c]) / spread + 0.01 * scattered(a.agent, c)
        length = sqrt(dot(away, away, dim))
        scale(S.agents[a.agent].move, speed / length if length > 0.0 else 0.0, away, dim)


cdef bint break_up_clumps(State* S) noexcept nogil:
    # Replaces the soft stage's moves of their members. False if interrupted.
    cdef double speed = min(longest_move(S), S.separation)
    cdef Py_ssize_t k, i, size, dim = S.dim
    if not S.any_overlap:
        return True
    for k in range(S.n_agents):
        i = S.grid.sorted[k].agent
        if S.agents[i].overlaps and S.memory[i].overlap >= GRACE and not S.agents[i].in_a_clump:
            size = gather(S, k, S.separation + speed, dim)
            if size == 0:
                return False
            burst(S, size, speed, dim)
    return True
