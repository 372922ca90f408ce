"""Many convex sets, each the intersection of some pieces that `cut` accepts."""

from time import perf_counter

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from flockopt_core.linalg.vectors cimport max_magnitude, norm
from flockopt_core.sets.cuts cimport cut
from flockopt_core.sets.projections cimport BALL, BOX, CUSTOM, HALFSPACE, HEADER, project

from flockopt_core.costs.callback import take_error

cdef double ROUNDING = 2e-14  # Some hundred ulps: what a sum of products and a few moves can lose.

# Seconds between polls: long beside the cost of one, and short beside a user's patience.
cdef double SHORTEST_WAIT = 1e-3, LONGEST_WAIT = 1e-2


class OutOfTime(Exception):
    """The family's deadline has passed."""


cdef class Family:
    """The pieces, with the region in which a search takes place.

    `centre` and `spread` say where the sets are and how far apart. Every face is moved out
    by `tol`. A cut of piece p is moved inward by `margins[p]`, which ends the approach to a curved
    boundary. `deadline` is on the clock of `time.perf_counter`. Sets are measured fastest if the
    half-spaces come first and the balls next.
    """

    def __cinit__(
        self, const double[::1] specs, const int64_t[::1] offsets, const int64_t[::1] first,
        Py_ssize_t dim,
    ):
        self.specs, self.offsets, self.first = &specs[0], &offsets[0], &first[0]
        self.n_sets, self.dim, self.deadline = first.shape[0] - 1, dim, INFINITY
        self.centre, self.margins = np.zeros(dim), np.zeros(offsets.shape[0])
        cdef double[::1] centre = self.centre, margins = self.margins
        self.middle, self.margin_of = &centre[0], &margins[0]
        self.until_poll = self.interval = 16
        self.n_planes = self.run_of(HALFSPACE, 0)
        self.n_plain = self.run_of(BALL, self.n_planes)
        cdef double[:, ::1] columns = np.empty((dim + 1, self.n_plain + 1))
        cdef Py_ssize_t i, c
        for i in range(self.n_plain):
            for c in range(dim + 1):
                columns[c, i] = specs[offsets[i] + HEADER + c]
        self.columns, self.arrays = &columns[0, 0], (specs, offsets, first, columns)

    cdef Py_ssize_t run_of(self, int kind, Py_ssize_t i):
        # Where the run of sets from i on that are one piece of this kind ends.
        while i < self.n_sets and self.first[i + 1] == i + 1:
            if <int>self.specs[self.offsets[i]] != kind:
                break
            i += 1
        return i

    cdef int poll(self) except -1:
        # Listen for errors, Ctrl-C and the deadline.
        # A cut may take nanoseconds or seconds, so the number between polls adapts.
        cdef double now = perf_counter()
        if now - self.polled < SHORTEST_WAIT:
            self.interval = min(2 * self.interval, 1 << 20)
        elif now - self.polled > LONGEST_WAIT:
            self.interval = self.interval // 4 + 1
        self.polled, self.until_poll = now, self.interval
        if (error := take_error()) is not None:
            raise error
        PyErr_CheckSignals()
        if now > self.deadline:
            raise OutOfTime
        return 0

    cdef double slack(self, const double* x) noexcept nogil:
        # No violation above this is only rounding.
        return ROUNDING * (sqrt(self.dim) * max_magnitude(x, self.dim) + 5 * self.spread)

    cdef int is_rounding(self, Py_ssize_t i, const double* x, double* work) except -1 nogil:
        # Whether set i's violation, which is within `slack`, is rounding. The face of a half-space
        # or a box is given exactly, so only the coordinates that it involves can excuse one.
        cdef Py_ssize_t c, piece = 0
        cdef double size = 0.0, gap = self.cut_set(i, x, 0.0, work, &piece)
        cdef int kind = <int>self.specs[self.offsets[piece]]
        if gap == 0.0 or kind != HALFSPACE and kind != BOX and kind != BALL:
            return True
        for c in range(self.dim):
            size += fabs(work[c] * x[c])
        if kind == BALL:
            size += self.specs[self.offsets[piece] + HEADER]
        return gap <= ROUNDING * (size + self.tol)

    cdef double cut_set(
        self, Py_ssize_t i, const double* x, double least, double* normal, Py_ssize_t* piece
    ) except? -1 nogil:
        # The `cut` of set i's worst piece, and which that is; or `least` if none exceeds it.
        cdef double found
        cdef Py_ssize_t p
        for p in range(self.first[i], self.first[i + 1]):
            found = cut(self.specs + self.offsets[p], x, self.dim, least + self.tol, normal)
            if found > least + self.tol:
                least, piece[0] = found - self.tol, p
            self.until_poll -= 1
            if found == INFINITY or self.until_poll < 0:
                with gil:
                    self.poll()
        return least

    cdef int measure(
        self, const double* x, const uint8_t* wanted, double* gaps, double* work
    ) except -1 nogil:
        # The violation of each wanted set, or something not above zero. `work` has room for 2 dim.
        cdef const double* column = self.columns
        cdef Py_ssize_t i, c, piece, n_planes = self.n_planes, n_plain = self.n_plain
        cdef double entry
        for i in range(n_planes):
            gaps[i] = -column[i] - self.tol
        for i in range(n_planes, n_plain):
            gaps[i] = 0.0
        for c in range(self.dim):
            column, entry = column + n_plain + 1, x[c]
            for i in range(n_planes):
                gaps[i] += column[i] * entry
            for i in range(n_planes, n_plain):
                gaps[i] += (entry - column[i]) * (entry - column[i])
        for i in range(n_planes, n_plain):
            gaps[i] = sqrt(gaps[i]) - self.columns[i] - self.tol
        for i in range(n_plain, self.n_sets):
            gaps[i] = self.cut_set(i, x, 0.0, work, &piece) if wanted[i] else 0.0
        self.until_poll -= n_plain // 8
        return 0

    cdef double toward(self, Py_ssize_t i, const double* x, double* step) except? -1 nogil:
        # The move from x onto the piece of set i that it violates most, and its length. For a
        # sublevel set it is the Polyak step. `step` has room for 2 dim, and is set only if the
        # length is positive and finite.
        cdef Py_ssize_t c, worst = 0, dim = self.dim
        cdef double length = self.cut_set(i, x, 0.0, step, &worst)
        if length == 0.0 or length == INFINITY:
            return length
        cdef const double* spec = self.specs + self.offsets[worst]
        if spec[0] == <double>HALFSPACE or spec[0] == <double>BALL or spec[0] >= <double>CUSTOM:
            for c in range(dim):
                step[c] *= -length
            return length
        memcpy(step, x, dim * sizeof(double))
        project(spec, step, dim, step + dim)
        for c in range(dim):
            step[c] -= x[c]
        return norm(step, dim)

    def gaps(self, const double[::1] x):
        """How far x is outside each set's worst face or tangent plane; zero if it is inside."""
        cdef double[::1] gaps = np.empty(self.n_sets), work = np.empty(2 * self.dim)
        cdef uint8_t[::1] wanted = np.ones(self.n_sets, np.uint8)
        self.measure(&x[0], &wanted[0], &gaps[0], &work[0])
        cdef double slack = self.slack(&x[0])
        cdef Py_ssize_t i
        for i in range(self.n_sets):
            if gaps[i] <= 0.0 or gaps[i] <= slack and self.is_rounding(i, &x[0], &work[0]):
                gaps[i] = 0.0
        return np.asarray(gaps)

    def has_depth(self, Py_ssize_t piece, const double[::1] x, double depth):
        """Whether a piece goes on for `depth` behind the point nearest x; None if x is too near."""
        cdef const double* spec = self.specs + self.offsets[piece]
        cdef double[::1] normal = np.zeros(2 * self.dim), probe
        cdef double gap = cut(spec, &x[0], self.dim, 0.0, &normal[0])
        self.poll()
        if not depth < gap < INFINITY:
            return None
        probe = np.asarray(x) - (gap + depth) * np.asarray(normal[:self.dim])
        gap = cut(spec, &probe[0], self.dim, 0.0, &normal[0])
        self.poll()
        return gap <= depth / 4
