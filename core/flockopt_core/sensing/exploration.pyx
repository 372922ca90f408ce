"""Finding landmarks with sensors of limited range."""

import numpy as np

from libc.math cimport INFINITY, NAN
from libc.string cimport memchr, memset

from flockopt_core.support.arena cimport Arena, take, take_flags, take_floats, take_indices
from flockopt_core.support.dimensions cimport apart
from flockopt_core.support.memory cimport LayOut, laid_out, view

# A cell's half diagonal is at most this fraction of the range, so all of it is in view from within
# the rest of the range of its centre. An estimate is given up from as near.
cdef double NEAR = 0.25


def cell_counts(bounds, double max_range):
    """How many cells there are along each axis of the box `bounds`, (2, p), as floats."""
    sides = bounds[1] - bounds[0]
    return np.maximum(np.ceil(sides / (2 * NEAR) * np.sqrt(len(sides)) / max_range), 1)


cdef inline bint seen_by_any(
    const unsigned char* seen, Py_ssize_t n, Py_ssize_t m, Py_ssize_t i
) noexcept nogil:
    cdef Py_ssize_t s
    for s in range(n):
        if seen[s * m + i]:
            return True
    return False


cdef inline Py_ssize_t nearest_sensor(
    Py_ssize_t p, const double* positions, Py_ssize_t n, const double* place, double* distance
) noexcept nogil:
    cdef Py_ssize_t s, nearest = 0
    cdef double length
    distance[0] = INFINITY
    for s in range(n):
        length = apart(p, positions + s * p, place)
        if length < distance[0]:
            nearest, distance[0] = s, length
    return nearest


cdef void locate(Search* search, double* estimates) noexcept nogil:
    cdef Py_ssize_t i, c, p = search.p
    cdef double* x
    for i in range(search.m):
        x = estimates + i * p
        if x[0] == x[0]:
            for c in range(p):
                x[c] = min(max(x[c], search.bounds[c]), search.bounds[p + c])
                if search.is_lost[i]:
                    x[c] = NAN


cdef void keep_in_view(Search* search, double* goals, const unsigned char* seen) noexcept nogil:
    cdef Py_ssize_t i, c
    for i in range(search.m):
        if not seen_by_any(seen, search.n, search.m, i):
            for c in range(search.p):
                goals[i * search.p + c] = NAN


cdef void give_up(
    Search* search, const double* positions, const double* estimates, const unsigned char* seen
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double distance
    for i in range(search.m):
        if seen_by_any(seen, search.n, search.m, i):
            search.is_lost[i] = False
        else:
            nearest_sensor(search.p, positions, search.n, estimates + i * search.p, &distance)
            search.is_lost[i] |= distance < NEAR * search.max_range


cdef void visit(Search* search, const double* positions) noexcept nogil:
    cdef Py_ssize_t k
    cdef double distance
    for k in range(search.n_cells):
        if search.is_unvisited[k]:
            nearest_sensor(search.p, positions, search.n, search.cells + k * search.p, &distance)
            search.is_unvisited[k] = distance > (1 - NEAR) * search.max_range
    if memchr(search.is_unvisited, True, search.n_cells) == NULL:
        memset(search.is_unvisited, True, search.n_cells)  # What is missing slipped through.


cdef void steer(
    Search* search, const double* positions, const double* goals, const unsigned char* busy,
    bint together, double max_step, double* moves,
) noexcept nogil:
    # Each takes the nearest place to which it is the nearest sensor, or else the nearest. A
    # team that must stay `together` would be held still for ever by that, so all take the place
    # that is nearest to its centre, once none is busy. It prefers any goal to a cell.
    cdef Py_ssize_t s, k, c, best, count = 0, n = search.n, p = search.p
    cdef double[3] centre = [0.0, 0.0, 0.0]
    cdef double distance, shortest, offset
    cdef const double* origin
    cdef bint own, found
    if memchr(busy, False, n) == NULL or together and memchr(busy, True, n) != NULL:
        return
    for k in range(search.m):
        if goals[k * p] == goals[k * p]:
            search.places[count], count = goals + k * p, count + 1
    if not (together and count):
        for k in range(search.n_cells):
            if search.is_unvisited[k]:
                search.places[count], count = search.cells + k * p, count + 1
    if not together:
        for k in range(count):
            search.owner[k] = nearest_sensor(p, positions, n, search.places[k], &distance)
    for c in range(p):
        for s in range(n):
            centre[c] += positions[s * p + c]
        centre[c] /= n

    for s in range(n):
        if busy[s]:
            continue
        origin = <const double*>centre if together else positions + s * p
        best, shortest, found = 0, INFINITY, False
        for k in range(count):
            own = together or search.owner[k] == s
            if own or not found:
                distance = apart(p, origin, search.places[k])
                if distance < shortest or own and not found:
                    best, shortest, found = k, distance, own
        distance = max(apart(p, positions + s * p, search.places[best]), max_step)
        for c in range(p):
            offset = search.places[best][c] - positions[s * p + c]
            moves[s * p + c] = offset * max_step / distance


cdef void lay_out(Search* search, Arena* arena) noexcept nogil:
    cdef Py_ssize_t n_places = search.m + search.n_cells
    search.bounds = take_floats(arena, 2 * search.p)
    search.cells = take_floats(arena, search.n_cells * search.p)
    search.is_lost = take_flags(arena, search.m)
    search.is_unvisited = take_flags(arena, search.n_cells)
    search.places = <const double**>take(arena, n_places * sizeof(double*))
    search.owner = take_indices(arena, n_places)


cdef class Exploration:
    """The team's shared record of which cells are `unvisited`, and which estimates are `lost`."""

    def __cinit__(self, bounds, double max_range, Py_ssize_t n, Py_ssize_t m):
        cdef Search* S = &self.state
        counts, p = cell_counts(bounds, max_range), bounds.shape[1]
        unit = (np.indices(counts.astype(int)).reshape(p, -1).T + 0.5) / counts
        S.n, S.m, S.p, S.n_cells, S.max_range = n, m, p, len(unit), max_range
        memory = laid_out(<LayOut>lay_out, S)
        view(memory, S.bounds, bounds.shape)[:] = bounds
        view(memory, S.cells, unit.shape)[:] = bounds[0] + unit * (bounds[1] - bounds[0])
        self.lost = view(memory, S.is_lost, (m,), bool)
        self.unvisited = view(memory, S.is_unvisited, (S.n_cells,), bool)
        self.unvisited[:] = True
