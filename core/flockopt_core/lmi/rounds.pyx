"""Rounds of random approximate projections on a block of agents.

Agent s holds an estimate z and some of the constraints. With P the projection onto a simple set,
a round is lines 6 and 10 to 13 of Algorithm 1 of Freundlich, Lee and Zavlanos::

    z = (W z)[s]
    z = P(z - step * gradient of its objective)
    z = P(Polyak step on one of its constraints, drawn at random)

Few constraints are active near a solution, so most draws are wasted. An agent may therefore also
remember the constraints that it last found violated, and step on one of those in each round.

An agent that is alone and has no objective moves only when a constraint fails. It screens the
draws of the coming rounds side by side, and skips the rounds in which nothing would happen.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport UINT64_MAX, int64_t, uint64_t
from libc.string cimport memset

from flockopt_core.costs.signature cimport CFunction
from flockopt_core.linalg.lanes cimport LANES
from flockopt_core.linalg.vectors cimport add_scaled, norm
from flockopt_core.lmi.polyak cimport StepRule, System, polyak_step, precondition, step_rule
from flockopt_core.lmi.screen cimport UNKNOWN, Inequalities, holds, screen
from flockopt_core.network.mixing cimport Block, mix
from flockopt_core.sets.projections cimport project
from flockopt_core.support.draws cimport draw
from flockopt_core.support.outcomes cimport CALLBACK, NOT_FINITE, PROJECTION

cdef extern from *:
    """
    static inline uint64_t flockopt_remainder(uint64_t x, uint64_t n, uint64_t reciprocal) {
    #ifdef __SIZEOF_INT128__
        x -= n * (uint64_t)((unsigned __int128)x * reciprocal >> 64);
        return x < n ? x : x - n;
    #else
        return x % n;
    #endif
    }
    """
    # x % n, given UINT64_MAX // n. A division takes as long as the test of a constraint.
    uint64_t remainder "flockopt_remainder"(uint64_t x, uint64_t n, uint64_t reciprocal) nogil

cdef enum:
    STILL = 6  # Rounds without a step, after which screening is likely to pay.


cdef inline void remember(
    int64_t* constraints, int64_t* seen_at, Py_ssize_t slots, int64_t violated, int64_t nit
) noexcept nogil:
    # Take the slot that holds it already, or else the one that was violated longest ago.
    cdef Py_ssize_t k, oldest = 0
    for k in range(slots):
        if constraints[k] == violated:
            oldest = k
            break
        if seen_at[k] < seen_at[oldest]:
            oldest = k
    constraints[oldest], seen_at[oldest] = violated, nit


cdef class Rounds:
    """The state of a block, whose agent s holds the constraints held[first[s]:first[s + 1]].

    A block with outside neighbours writes what they sent into `current[n_own:]` before each round.
    """

    cdef public Py_ssize_t nit
    cdef readonly object estimates, memory, first, held, keys
    cdef double[:, :, ::1] z
    cdef int64_t[:, :, ::1] slots
    cdef const int64_t[::1] first_of, held_by
    cdef const uint64_t[::1] key_of
    cdef double[::1] work
    cdef double[:, ::1] gradients

    def __cinit__(self, first, held, keys, Py_ssize_t n_rows, Py_ssize_t dim, Py_ssize_t slots):
        self.first, self.held, self.keys = first, held, keys
        self.first_of, self.held_by, self.key_of = first, held, keys
        self.estimates = np.zeros((2, n_rows, dim))  # Two planes take turns.
        self.memory = np.full((len(keys), 2, slots), -1, np.int64)
        self.z, self.slots = self.estimates, self.memory
        self.gradients = np.empty((len(keys), dim))
        self.work = np.empty(0)

    @property
    def current(self):
        return self.estimates[self.nit & 1]

    def run(
        self, Py_ssize_t rounds, Block block, System system, inverse, double relaxation,
        double margin, tuple constraint, tuple gradient, const double[::1] descent, double step,
        bint decay,
    ):
        """Do rounds, and return an `Outcome`. A round that fails leaves the last estimates.

        `constraint` and `gradient` are pairs of addresses, as in the decentralized solvers, or
        zeros. Without a gradient function, every agent's preconditioned gradient is `descent`,
        which may be None. With `decay`, round k uses step / k.
        """
        cdef StepRule rule = step_rule(inverse, relaxation, margin)
        cdef const double* spec = <double*><size_t>constraint[0]
        cdef double* set_work = <double*><size_t>constraint[1]
        cdef CFunction function = <CFunction><size_t>gradient[0]
        cdef int64_t data = gradient[1]
        cdef const double* downhill = NULL if descent is None else &descent[0]
        cdef Py_ssize_t s, n = block.n_own, dim = self.z.shape[2]
        cdef double* z
        cdef double* g = &self.gradients[0, 0]
        if self.work.shape[0] < system.inequalities.work_size:
            self.work = np.empty(system.inequalities.work_size)
        cdef double[::1] work = self.work
        cdef bint may_skip = (
            function == NULL and downhill == NULL and block.n_rows == 1 and self.held_by.shape[0]
            and block.weights.indptr[1] == 1 and block.weights.data[0] == 1.0
        )
        cdef Py_ssize_t skipped, still = 0
        cdef int steps = 0
        with nogil:
            while rounds > 0:
                if may_skip and still >= STILL and rounds >= LANES:
                    skipped = self.idle_rounds(&system.inequalities, rounds - 1, still)
                    self.nit += skipped
                    rounds -= skipped
                    still = -4 * LANES  # A step is due. If none comes, screening is of no use here.
                z = &self.z[1 - (self.nit & 1), 0, 0]
                mix(&block.weights, &self.z[self.nit & 1, 0, 0], z, dim, 0, n)
                if function != NULL:
                    memset(g, 0, n * dim * sizeof(double))
                    if function(data, 0, n, dim, 1.0, <int64_t>z, <int64_t>g):
                        with gil:
                            return <int>CALLBACK
                for s in range(n):
                    if function != NULL:
                        precondition(&rule, g + s * dim, &work[0], dim)
                        downhill = &work[0]
                    if downhill != NULL:
                        add_scaled(z, -step / (self.nit + 1) if decay else -step, downhill, dim)
                        if spec != NULL and project(spec, z, dim, set_work):
                            with gil:
                                return <int>PROJECTION
                    steps = self.approach(s, system, &rule, z, spec, set_work, &work[0], not steps)
                    if steps < 0:
                        with gil:
                            return <int>PROJECTION
                    if not norm(z, dim) < INFINITY:
                        with gil:
                            return <int>NOT_FINITE
                    z += dim
                self.nit += 1
                rounds -= 1
                still = 0 if steps else still + 1
        return 0

    cdef Py_ssize_t idle_rounds(
        self, const Inequalities* S, Py_ssize_t most, Py_ssize_t still
    ) noexcept nogil:
        # How many of the coming rounds take no step, given that the last `still` took none.
        cdef int64_t[LANES] chosen
        cdef const double* z = &self.z[self.nit & 1, 0, 0]
        cdef const int64_t* held = &self.held_by[0]
        cdef uint64_t key = self.key_of[0], n_held = self.held_by.shape[0]
        cdef uint64_t reciprocal = UINT64_MAX // n_held
        cdef Py_ssize_t k, nit, idle = 0, n_slots = min(self.slots.shape[2], <Py_ssize_t>n_held)
        cdef unsigned failing = 0
        while idle < most and not failing:
            nit = self.nit + idle
            for k in range(LANES):
                chosen[k] = held[remainder(draw(key, nit + k), n_held, reciprocal)]
            failing = screen(S, chosen, z, NULL)
            if still + idle < n_slots and failing != UNKNOWN:  # Some in memory are untested.
                for k in range(LANES):
                    if self.slots[0, 0, (nit + k) % n_slots] >= 0:
                        chosen[k] = self.slots[0, 0, (nit + k) % n_slots]
                failing |= screen(S, chosen, z, NULL)
            k = 0 if failing else LANES
            while k < LANES and not failing >> k & 1:
                k += 1
            idle += k
        return min(idle, most)

    cdef inline int approach(
        self, Py_ssize_t s, System system, const StepRule* rule, double* z, const double* spec,
        double* set_work, double* work, bint calm,
    ) noexcept nogil:
        # Returns how many steps agent s took, or -1 if a projection failed. While it is `calm`,
        # a constraint is likely to hold, and the bare test comes first.
        cdef const Inequalities* S = &system.inequalities
        cdef int steps = 0
        cdef Py_ssize_t turn, n_held = self.first_of[s + 1] - self.first_of[s]
        cdef Py_ssize_t n_slots = min(self.slots.shape[2], n_held), dim = self.z.shape[2]
        cdef int64_t i
        for turn in range(min(n_held, 1) + min(n_slots, 1)):
            if turn == 0:
                i = self.held_by[self.first_of[s] + draw(self.key_of[s], self.nit) % n_held]
            else:
                i = self.slots[s, 0, self.nit % n_slots]
            if i < 0 or (calm and holds(S, i, z, 0.0, work, work + S.sizes[i] * S.sizes[i])):
                continue
            if polyak_step(S, i, rule, z, work) > 0.0:
                steps += 1
                if n_slots:
                    remember(&self.slots[s, 0, 0], &self.slots[s, 1, 0], n_slots, i, self.nit)
                if spec != NULL and project(spec, z, dim, set_work):
                    return -1
        return steps
