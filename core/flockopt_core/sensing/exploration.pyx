"""Finding landmarks with sensors of limited range."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN
from libc.string cimport memchr, memset

from flockopt_core.support.dimensions cimport apart
from flockopt_core.support.memory cimport data_of, reserve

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


@cython.auto_pickle(False)
cdef class Exploration:
    """The team's shared record of which cells are `unvisited`, and which estimates are `lost`."""

    def __cinit__(self, bounds, double max_range, Py_ssize_t n, Py_ssize_t m):
        counts, p = cell_counts(bounds, max_range), bounds.shape[1]
        unit = (np.indices(counts.astype(int)).reshape(p, -1).T + 0.5) / counts
        cells = np.ascontiguousarray(bounds[0] + unit * (bounds[1] - bounds[0]))
        self.n, self.m, self.p, self.n_cells, self.max_range = n, m, p, len(cells), max_range
        self.lost, self.unvisited = np.zeros(m, bool), np.ones(len(cells), bool)
        self.memory = [bounds, cells]
        self.bounds, self.cells = <double*>data_of(bounds), <double*>data_of(cells)
        self.is_lost = <unsigned char*>data_of(self.lost)
        self.is_unvisited = <unsigned char*>data_of(self.unvisited)
        self.places = <const double**>reserve(self.memory, (m + self.n_cells) * sizeof(double*))
        self.owner = <Py_ssize_t*>reserve(self.memory, (m + self.n_cells) * sizeof(Py_ssize_t))

    cdef void locate(self, double* estimates) noexcept nogil:
        cdef Py_ssize_t i, c, p = self.p
        cdef double* x
        for i in range(self.m):
            x = estimates + i * p
            if x[0] == x[0]:
                for c in range(p):
                    x[c] = min(max(x[c], self.bounds[c]), self.bounds[p + c])
                    if self.is_lost[i]:
                        x[c] = NAN

    cdef void keep_in_view(self, double* goals, const unsigned char* seen) noexcept nogil:
        cdef Py_ssize_t i, c
        for i in range(self.m):
            if not seen_by_any(seen, self.n, self.m, i):
                for c in range(self.p):
                    goals[i * self.p + c] = NAN

    cdef void give_up(
        self, const double* positions, const double* estimates, const unsigned char* seen
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double distance
        for i in range(self.m):
            if seen_by_any(seen, self.n, self.m, i):
                self.is_lost[i] = False
            else:
                nearest_sensor(self.p, positions, self.n, estimates + i * self.p, &distance)
                self.is_lost[i] |= distance < NEAR * self.max_range

    cdef void visit(self, const double* positions) noexcept nogil:
        cdef Py_ssize_t k
        cdef double distance
        for k in range(self.n_cells):
            if self.is_unvisited[k]:
                nearest_sensor(self.p, positions, self.n, self.cells + k * self.p, &distance)
                self.is_unvisited[k] = distance > (1 - NEAR) * self.max_range
        if memchr(self.is_unvisited, True, self.n_cells) == NULL:
            memset(self.is_unvisited, True, self.n_cells)  # What is missing slipped through.

    cdef void steer(
        self, const double* positions, const double* goals, const unsigned char* busy,
        bint together, double max_step, double* moves,
    ) noexcept nogil:
        # Each takes the nearest place to which it is the nearest sensor, or else the nearest. A
        # team that must stay `together` would be held still for ever by that, so all take the place
        # that is nearest to its centre, once none is busy. It prefers any goal to a cell.
        cdef Py_ssize_t s, k, c, best, count = 0, n = self.n, p = self.p
        cdef double[3] centre = [0.0, 0.0, 0.0]
        cdef double distance, shortest, offset
        cdef const double* origin
        cdef bint own, found
        if memchr(busy, False, n) == NULL or together and memchr(busy, True, n) != NULL:
            return
        for k in range(self.m):
            if goals[k * p] == goals[k * p]:
                self.places[count], count = goals + k * p, count + 1
        if not (together and count):
            for k in range(self.n_cells):
                if self.is_unvisited[k]:
                    self.places[count], count = self.cells + k * p, count + 1
        if not together:
            for k in range(count):
                self.owner[k] = nearest_sensor(p, positions, n, self.places[k], &distance)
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
                own = together or self.owner[k] == s
                if own or not found:
                    distance = apart(p, origin, self.places[k])
                    if distance < shortest or own and not found:
                        best, shortest, found = k, distance, own
            distance = max(apart(p, positions + s * p, self.places[best]), max_step)
            for c in range(p):
                offset = self.places[best][c] - positions[s * p + c]
                moves[s * p + c] = offset * max_step / distance
