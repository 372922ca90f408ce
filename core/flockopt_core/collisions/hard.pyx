"""The hard stage, which is the whole guarantee.

Two agents split the gap between them into rooms, and each keeps normal @ move <= room, where the
normal points at the other. Their distance along that normal then never falls by more than the
gap. No room is negative, so standing still is safe, and so is any part of a safe move.
"""

from libc.math cimport INFINITY, sqrt

from flockopt_core.collisions.contacts cimport (
    is_interrupted, longest_move, one_point, reach, slack, to_wall, tolerance,
)
from flockopt_core.collisions.geometry cimport dot, scale, shorten, subtract
from flockopt_core.collisions.grid cimport Entry, row_at, rows_around
from flockopt_core.collisions.state cimport Agent, Contact, State
from flockopt_core.sets.polyhedron cimport VECTORS_OF_WORK, onto_polyhedron
from flockopt_core.sets.projections cimport following, project
from flockopt_core.support.dimensions cimport squared_distance
from flockopt_core.support.outcomes cimport DONE, INTERRUPTED, PROJECTION
from flockopt_core.support.wide cimport wide

cdef enum:
    MOST_DIM = 3
    PROJECTION_WORK = MOST_DIM * (2 * MOST_DIM + VECTORS_OF_WORK)


cdef inline double room(double gap, double mine, double theirs) noexcept nogil:
    # Each gets the advance that it means to make, and half of what that leaves or lacks.
    return max(min((gap + mine - theirs) / 2, gap), 0.0)


cdef inline void find_unsafe(State* S, Py_ssize_t dim) noexcept nogil:
    cdef const Contact* contact
    cdef Agent* a
    cdef Agent* b
    cdef double mine, theirs
    cdef Py_ssize_t k
    for k in range(S.n_contacts):
        contact = S.contacts + k
        a, b = S.agents + contact.i, S.agents + contact.j
        mine, theirs = dot(contact.normal, a.move, dim), -dot(contact.normal, b.move, dim)
        if max(mine, 0.0) + max(theirs, 0.0) > contact.gap:
            a.unsafe |= mine > room(contact.gap, mine, theirs)
            b.unsafe |= theirs > room(contact.gap, theirs, mine)


cdef inline Py_ssize_t list_planes(State* S, const Entry* a, Py_ssize_t dim) noexcept nogil:
    # Fill `planes` with this agent's (room, normal), and end it with a negative room.
    # Returns the number of distances that it took.
    cdef Py_ssize_t k, row, distances = S.n_walls
    cdef double squared, length, least = S.separation + slack(S, a.x, dim)
    cdef double nearest = one_point(S) * one_point(S), farthest = reach(S) * reach(S)
    cdef double* plane = S.planes
    cdef double[3] normal
    cdef const double* wall = S.walls
    cdef const Entry* b
    for k in range(S.n_walls):
        plane[0], wall = max(to_wall(S, k, wall, a.x, dim, plane + 1), 0.0), following(wall)
        if plane[0] < S.max_step:
            plane += dim + 1
    for row in range(rows_around(dim)):
        run = row_at(&S.grid, a.slot, row)
        distances += run[3] - run[0]
        for k in range(run[0], run[3]):
            b = S.grid.sorted + k
            subtract(normal, b.x, a.x, dim)
            squared = dot(normal, normal, dim)
            if squared < farthest and squared > nearest:
                length = sqrt(squared)
                scale(plane + 1, 1 / length, normal, dim)
                plane[0] = room(
                    length - least,
                    dot(plane + 1, S.agents[a.agent].move, dim),
                    -dot(plane + 1, S.agents[b.agent].move, dim),
                )
                if plane[0] < S.max_step:
                    plane += dim + 1
    plane[0] = -1.0
    return distances


cdef inline double worst_plane(
    const double* planes, const double* u, Py_ssize_t dim, double* normal
) noexcept nogil:
    cdef double excess, worst = -INFINITY
    cdef const double* chosen = planes
    while planes[0] >= 0.0:
        excess = dot(planes + 1, u, dim) - planes[0]
        if excess > worst:
            worst, chosen = excess, planes
        planes += dim + 1
    scale(normal, 1.0, chosen + 1, dim)
    return worst


cdef inline void onto_planes(const State* S, double* u, Py_ssize_t dim) noexcept nogil:
    # Most moves end on one plane, which is far cheaper to try than the general method.
    cdef double[PROJECTION_WORK] work
    cdef double[MOST_DIM] trial
    cdef double excess = worst_plane(S.planes, u, dim, work)
    if excess <= 0.0:
        return
    scale(work, excess, work, dim)
    subtract(trial, u, work, dim)
    if worst_plane(S.planes, trial, dim, work) <= tolerance(S):
        scale(u, 1.0, trial, dim)
    else:
        onto_polyhedron(worst_plane, S.planes, u, dim, work)
        scale_back(S, u, dim)
    shorten(u, longest_move(S), dim)


cdef inline void scale_back(const State* S, double* u, Py_ssize_t dim) noexcept nogil:
    # Shorten u until it is inside all the planes. So safety does not rest on any projection.
    cdef const double* plane = S.planes
    cdef double advance, fraction = 1.0
    while plane[0] >= 0.0:
        advance = dot(plane + 1, u, dim)
        if advance > plane[0] + tolerance(S):
            fraction = min(fraction, plane[0] / advance)
        plane += dim + 1
    scale(u, fraction, u, dim)


cdef int draw_in(
    State* S, const double* x, double* u, bint all_the_way, Py_ssize_t dim
) noexcept nogil:
    cdef double[3] end, inside, home
    cdef double outside, allowed = 0.0
    cdef Py_ssize_t c
    for c in range(dim):
        home[c], end[c], inside[c] = x[c], x[c] + u[c], x[c] + u[c]
    if project(S.workspace, inside, dim, S.projection):
        return -1
    outside = squared_distance(end, inside, dim)
    if outside > 0.0 and not all_the_way:
        if project(S.workspace, home, dim, S.projection):
            return -1
        allowed = squared_distance(x, home, dim)
    if outside <= allowed:
        return 0
    for c in range(dim):
        u[c] += (1 - sqrt(allowed / outside)) * (inside[c] - end[c])
    shorten(u, longest_move(S), dim)
    return 1


cdef inline Outcome make_safe_in(State* S, Py_ssize_t dim) noexcept nogil:
    cdef const Entry* entry
    cdef const Agent* a
    cdef double* u
    cdef Py_ssize_t k
    cdef int drawn
    find_unsafe(S, dim)
    for k in range(S.n_agents):
        entry = S.grid.sorted + k
        a, u = S.agents + entry.agent, S.moves + entry.agent * dim
        scale(u, 1.0, a.move, dim)
        if a.unsafe | a.crowded:
            if is_interrupted(S, list_planes(S, entry, dim)):
                return INTERRUPTED
            onto_planes(S, u, dim)
        if S.curved:
            drawn = draw_in(S, entry.x, u, False, dim)
            if drawn < 0:
                return PROJECTION
            if drawn:
                list_planes(S, entry, dim)
                scale_back(S, u, dim)
    return DONE


cdef wide make_safe_any(State* S, Outcome* outcome) noexcept nogil:
    outcome[0] = make_safe_in(S, 2) if S.dim == 2 else make_safe_in(S, 3)


cdef Outcome make_safe(State* S) noexcept nogil:
    cdef Outcome outcome
    make_safe_any(S, &outcome)
    return outcome
