"""A local search for a point that lies in many sets.

The state is one point, and the selection is the sets that contain it. A move asks for a point in
one more set. The active-set method of `polyhedron`, fed with cuts, either finds one or ends at a
contradiction among at most dim + 1 sets, and one of those has to go.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, ldexp, pow
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from flockopt_core.feasibility.family cimport Family
from flockopt_core.linalg.vectors cimport add_scaled, max_difference, max_magnitude
from flockopt_core.sets.polyhedron cimport Active, bring_in, drop, no_facets, polyhedron_work_size
from flockopt_core.support.draws cimport Stream, below, uniform

cpdef enum Role:
    OPTIONAL = 0
    MANDATORY = 1
    RULED_OUT = 2  # It misses the mandatory sets.

cdef enum:
    MET, CONFLICT, UNDECIDED

cdef enum:
    DROPS = 4  # The most sets that a swap gives up.

# This many spreads from the centre, rounding hides the gaps between the sets.
cdef double HORIZON = 1e12

# As fractions of the largest coordinate on the way: a violation that rounding in the moves could
# have left, and a coordinate that is nothing else.
cdef double LEFT_BY_ROUNDING = 1e-13, ONLY_ROUNDING = 1e-14

# A face takes part in a contradiction if its coefficient there is further below zero than this.
cdef double INVOLVED = 1e-12

# A move of this many times 1 / gamma is accepted once in 80,000 times, so no number is drawn.
cdef double NEVER_ACCEPTED = 12.0


cdef class Search:
    """Scratch for moves on a family, whose sets have these roles."""

    cdef Family family
    cdef const uint8_t[::1] roles
    cdef uint8_t[::1] chosen, eligible
    cdef int64_t[::1] outside
    cdef double[::1] work, trial, gaps, trial_gaps, step
    cdef Py_ssize_t m, dim, n_outside
    cdef Stream stream

    def __cinit__(self, Family family, const uint8_t[::1] roles, uint64_t key):
        self.family, self.roles, self.stream = family, roles, Stream(key, 0)
        self.m, self.dim = family.n_sets, family.dim
        self.chosen = np.zeros(self.m, np.uint8)
        self.eligible = (np.asarray(roles) != <int>RULED_OUT).view(np.uint8)
        self.outside, self.gaps = np.zeros(self.m, np.int64), np.zeros(self.m)
        self.trial_gaps = np.zeros(self.m)
        self.work = np.empty(polyhedron_work_size(self.dim))
        self.trial, self.step = np.empty(self.dim), np.empty(2 * self.dim)

    cdef int intersect(
        self, const double* home, Py_ssize_t patience, Py_ssize_t newcomer, Py_ssize_t drops
    ) except -1 nogil:
        # Move `trial` from `home` into all the chosen sets, giving up at most `drops` of them.
        cdef double* x = &self.trial[0]
        cdef Active A = no_facets(self.dim, &self.work[0])
        cdef double gap, margin, reach = 0.0
        cdef Py_ssize_t turn, c, culprit, piece = 0, refinements = 3
        memcpy(x, home, self.dim * sizeof(double))
        for turn in range(patience * (self.dim + 5)):
            culprit = self.farthest(x)
            if culprit < 0:
                return MET
            gap = self.family.cut_set(culprit, x, 0.0, A.normal, &piece)
            if gap == INFINITY:
                return CONFLICT
            margin = self.family.margin_of[piece]
            if margin > 0.0 and turn < 8 * (self.dim + 5):
                # Projecting the present point, and not `home`, closes in on a curved boundary as
                # Newton's method does. It may cycle, so it is only tried at first.
                memset(A.u, 0, A.count * sizeof(double))
            reach = max(reach, max_magnitude(x, self.dim))
            if refinements and gap + margin < LEFT_BY_ROUNDING * reach:
                # That may be what the long moves left: start again from here, where they are short.
                for c in range(self.dim):
                    x[c] = 0.0 if fabs(x[c]) < ONLY_ROUNDING * reach else x[c]
                A.count, reach, refinements = 0, 0.0, refinements - 1
            elif bring_in(&A, x, gap + margin, culprit):
                if drops == 0 or not self.give_up_one(&A, culprit, newcomer):
                    return CONFLICT
                drops -= 1
            if not max_difference(x, self.family.middle, self.dim) < HORIZON * self.family.spread:
                break
        return UNDECIDED

    cdef Py_ssize_t farthest(self, const double* x) except -2 nogil:
        # The chosen set that x violates most, or -1.
        cdef const uint8_t* chosen = &self.chosen[0]
        cdef double* gaps = &self.trial_gaps[0]
        cdef double gap, worst = 0.0
        cdef Py_ssize_t i, culprit = -1
        self.family.measure(x, chosen, gaps, &self.step[0])
        for i in range(self.m):
            gap = gaps[i] * chosen[i]  # Without a branch, which could not be predicted.
            worst, culprit = gap if gap > worst else worst, i if gap > worst else culprit
        if worst == 0.0 or worst > self.family.slack(x):
            return culprit
        for i in range(self.m):
            if gaps[i] * chosen[i] > 0.0 and not self.family.is_rounding(i, x, &self.step[0]):
                return i
        return -1

    cdef bint give_up_one(self, Active* A, Py_ssize_t culprit, Py_ssize_t spared) noexcept nogil:
        # Drop a random set from the contradiction between A and the culprit, if one may go.
        cdef Py_ssize_t i, k, victim = -1, seen = 0
        for k in range(A.count + 1):
            i = culprit if k == A.count else <Py_ssize_t>A.tags[k]
            if (k == A.count or A.r[k] < -INVOLVED) and i != spared and self.roles[i] == OPTIONAL:
                seen += 1
                victim = i if below(&self.stream, seen) == 0 else victim
        if victim < 0:
            return False
        self.chosen[victim] = False
        for k in range(A.count - 1, -1, -1):
            if A.tags[k] == victim:
                drop(A, k)
        return True

    cdef Py_ssize_t select_at(self, const double* x) except -1 nogil:
        # Choose the sets that contain x, count them, and list the others that could be added.
        cdef double slack = self.family.slack(x)
        cdef Py_ssize_t i, count = 0
        cdef int inside
        self.family.measure(x, &self.eligible[0], &self.gaps[0], &self.step[0])
        self.n_outside = 0
        for i in range(self.m):
            inside = self.gaps[i] <= 0.0
            if (self.gaps[i] <= slack) > inside:
                inside = self.family.is_rounding(i, x, &self.step[0])
            self.chosen[i] = inside & self.eligible[i] | self.roles[i] & MANDATORY
            count += self.chosen[i]
            self.outside[self.n_outside] = i
            self.n_outside += self.eligible[i] > self.chosen[i]
        return count

    def enter(self, double[::1] x, const uint8_t[::1] chosen):
        """Move x into the chosen sets, if possible. False if they conflict; None if unsure."""
        cdef int outcome
        self.chosen[:] = chosen
        with nogil:
            outcome = self.intersect(&x[0], 100, -1, 0)
        if outcome == MET:
            x[:] = self.trial
        return None if outcome == UNDECIDED else outcome == MET

    def random_walk(self, double[::1] x, Py_ssize_t steps, double first, double last):
        """Project x onto random sets, refusing a move of length c with probability tanh(gamma c).

        The gain gamma rises geometrically from `first` to `last`.
        """
        cdef double length, gamma = 2 * first
        cdef double rate = pow(last / first, 1.0 / steps) if first > 0.0 else 1.0
        cdef Py_ssize_t i, _
        with nogil:
            for _ in range(steps):
                i, gamma = below(&self.stream, self.m), gamma * rate
                if self.roles[i] == RULED_OUT:
                    continue
                length = self.family.toward(i, &x[0], &self.step[0])
                if 0.0 < length < INFINITY and (
                    self.roles[i] == MANDATORY or gamma * length < NEVER_ACCEPTED
                    and uniform(&self.stream) * (1.0 + exp(gamma * length)) < 2.0
                ):
                    add_scaled(&x[0], 1.0, &self.step[0], self.dim)

    def grow(self, double[::1] x, Py_ssize_t patience):
        """Add sets, nearest first, until `patience` of them in a row cannot be added.

        Returns the number of sets that contain x.
        """
        cdef uint8_t[::1] refused = np.zeros(self.m, np.uint8)
        cdef Py_ssize_t i, k, nearest, count, failures = 0
        with nogil:
            count = self.select_at(&x[0])
            while failures < patience:
                nearest = -1
                for k in range(self.n_outside):
                    i = self.outside[k]
                    if not refused[i] and (nearest < 0 or self.gaps[i] < self.gaps[nearest]):
                        nearest = i
                if nearest < 0:
                    break
                self.chosen[nearest] = True
                if self.intersect(&x[0], 8, -1, 0) == MET:
                    memcpy(&x[0], &self.trial[0], self.dim * sizeof(double))
                    count, failures = self.select_at(&x[0]), 0
                else:
                    self.chosen[nearest], refused[nearest], failures = False, True, failures + 1
        return count

    def swap(self, double[::1] x, double[::1] best, Py_ssize_t tries):
        """Force sets in at the price of others. A loss of k sets is kept with probability 2^-k.

        x wanders, and `best` becomes any point on the way that is in more sets than all before it.
        Returns how many that is.
        """
        cdef Py_ssize_t _, newcomer, other, count, found, record
        with nogil:
            count = record = self.select_at(&x[0])
            for _ in range(tries):
                if self.n_outside == 0:
                    break
                newcomer = self.outside[below(&self.stream, self.n_outside)]
                other = self.outside[below(&self.stream, self.n_outside)]
                newcomer = other if self.gaps[other] < self.gaps[newcomer] else newcomer
                self.chosen[newcomer] = True
                if self.intersect(&x[0], 8, newcomer, DROPS) == MET:
                    found = self.select_at(&self.trial[0])
                    if uniform(&self.stream) < ldexp(1.0, found - count):
                        count = found
                        memcpy(&x[0], &self.trial[0], self.dim * sizeof(double))
                        if count > record:
                            record = count
                            memcpy(&best[0], &x[0], self.dim * sizeof(double))
                        continue
                self.select_at(&x[0])
        return record
