"""Who could meet whom, or which wall, in this tick."""

from libc.math cimport INFINITY, sqrt

from flockopt_core.collisions.geometry cimport dot, scale, subtract
from flockopt_core.collisions.grid cimport Entry, row_at, rows_around
from flockopt_core.collisions.state cimport QUOTA, Contact, State
from flockopt_core.sets.projections cimport following
from flockopt_core.support.wide cimport wide


cdef inline void part(double* normal, Py_ssize_t i, Py_ssize_t j, Py_ssize_t dim) noexcept nogil:
    # The direction between agents at one point, such that all of them can move outward at once.
    cdef Py_ssize_t c
    for c in range(dim):
        normal[c] = scattered(j, c) - scattered(i, c)
    scale(normal, 1 / sqrt(dot(normal, normal, dim)), normal, dim)


# The contacts that one agent is listing.
ctypedef struct Listing:
    Contact* first
    Contact* end
    double cutoff  # No wider gap can enter a full list.


cdef inline Contact* enter(
    State* S, Listing* own, Py_ssize_t i, Py_ssize_t j, double gap
) noexcept nogil:
    # A place for a contact, or NULL. A full list keeps the narrowest gaps.
    cdef Contact* place = own.end
    cdef Py_ssize_t k
    if place < own.first + QUOTA:
        own.end += 1
    else:
        S.agents[i].crowded = S.agents[j].crowded = True
        if gap >= own.cutoff:
            return NULL
        place = own.first
        for k in range(1, QUOTA):
            if own.first[k].gap > place.gap:
                place = own.first + k
        own.cutoff = place.gap
        if gap >= own.cutoff:
            return NULL
        S.agents[place.j].crowded = True
    place.i, place.j, place.gap = i, j, gap
    return place


cdef inline void meet_walls(State* S, Listing* own, const Entry* a, Py_ssize_t dim) noexcept nogil:
    cdef const double* wall = S.walls
    cdef double[3] normal
    cdef double gap
    cdef Contact* contact
    cdef Py_ssize_t k
    for k in range(S.n_walls):
        gap, wall = to_wall(S, k, wall, a.x, dim, normal), following(wall)
        if gap < S.max_step:
            contact = enter(S, own, a.agent, S.n_agents, gap)
            if contact != NULL:
                scale(contact.normal, 1.0, normal, dim)


cdef inline Py_ssize_t meet_agents(
    State* S, Listing* own, const Entry* a, Py_ssize_t begin, Py_ssize_t end, double within,
    Py_ssize_t dim,
) noexcept nogil:
    # Those of sorted[begin:end], whose number it returns.
    cdef const Entry* b = S.grid.sorted + begin
    cdef const Entry* last = S.grid.sorted + end
    cdef double[3] apart
    cdef double length
    cdef Contact* contact
    while b < last:
        subtract(apart, b.x, a.x, dim)
        if dot(apart, apart, dim) < within * within:
            length = sqrt(dot(apart, apart, dim))
            if length < S.separation:
                S.agents[a.agent].overlaps = S.agents[b.agent].overlaps = S.any_overlap = True
            contact = enter(S, own, a.agent, b.agent, length - S.separation - slack(S, a.x, dim))
            if contact != NULL and length > one_point(S):
                scale(contact.normal, 1 / length, apart, dim)
            elif contact != NULL:
                part(contact.normal, a.agent, b.agent, dim)
        b += 1
    return end - begin


cdef inline bint find_in(State* S, Py_ssize_t dim) noexcept nogil:
    # Each pair is listed once, by the agent that has the other ahead of it.
    cdef Py_ssize_t k, row, distances
    cdef double within = reach(S)
    cdef const Entry* a
    cdef Listing own
    own.end, S.any_overlap = S.contacts, False
    for k in range(S.n_agents):
        a, own.first, own.cutoff = S.grid.sorted + k, own.end, INFINITY
        meet_walls(S, &own, a, dim)
        distances = meet_agents(S, &own, a, k + 1, S.grid.first[a.slot + 2], within, dim)
        for row in range(1, rows_around(dim), 2):
            run = row_at(&S.grid, a.slot, row)
            distances += meet_agents(S, &own, a, run[0], run[3], within, dim)
        if is_interrupted(S, distances + S.n_walls):
            return False
    S.n_contacts = own.end - S.contacts
    return True


cdef wide find_any(State* S, bint* finished) noexcept nogil:
    finished[0] = find_in(S, 2) if S.dim == 2 else find_in(S, 3)


cdef bint find_contacts(State* S) noexcept nogil:
    cdef bint finished
    find_any(S, &finished)
    return finished
