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
from flockopt_core.network.rounds cimport Round, Rounds as AnyRounds
from flockopt_core.sets.projections cimport project
from flockopt_core.support.draws cimport draw
from flockopt_core.support.memory cimport data_of
from flockopt_core.support.outcomes cimport CALLBACK, DONE, NOT_FINITE, PROJECTION, Outcome
from flockopt_core.support.prefetch cimport prefetch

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
    LARGE = 1 << 17  # Coefficients, which then outgrow the nearer caches.
    LEAD = 2         # Rounds.
    LINE = 8         # The numbers in a cache line.
    MOST_LINES = 16  # The processor follows a longer run by itself.

# The objective is a gradient function, or one preconditioned gradient for all agents, or neither.
ctypedef struct Objective:
    CFunction gradient
    int64_t data
    const double* descent
    double step
    bint decay  # Whether round k takes step / k.

# Agent s holds the constraints held[first[s]:first[s + 1]], and draws from them with keys[s].
ctypedef struct State:
    Round round
    Py_ssize_t n_rows, dim, slots
    double* z[2]     # Two planes take turns.
    int64_t* memory  # (n, 2, slots): violated constraints or -1, and the rounds in which they were.
    const int64_t* first
    const int64_t* held
    const uint64_t* keys
    const uint64_t* reciprocals  # For `remainder`, of the number that each agent holds.
    const Inequalities* inequalities
    StepRule rule
    Objective objective
    const double* spec  # The simple set, or NULL.
    double* set_work
    double* work
    double* gradients
    bint is_large
    bint may_skip     # Whether the agent is alone, and has no objective.
    int steps         # Those that the last agent took.
    Py_ssize_t still  # The rounds since the last step.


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


cdef Py_ssize_t idle_rounds(const State* S, Py_ssize_t most) noexcept nogil:
    # How many of the coming rounds take no step, for an agent that is alone.
    cdef int64_t[LANES] chosen
    cdef const double* z = S.z[S.round.nit & 1]
    cdef const int64_t* held = S.held
    cdef uint64_t key = S.keys[0], n_held = S.first[1], reciprocal = S.reciprocals[0]
    cdef Py_ssize_t k, nit, idle = 0, n_slots = min(S.slots, <Py_ssize_t>n_held)
    cdef unsigned failing = 0
    while idle < most and not failing:
        nit = S.round.nit + idle
        for k in range(LANES):
            chosen[k] = held[remainder(draw(key, nit + k), n_held, reciprocal)]
        failing = screen(S.inequalities, chosen, z, NULL)
        if S.still + idle < n_slots and failing != UNKNOWN:  # Some in memory are untested.
            for k in range(LANES):
                if S.memory[(nit + k) % n_slots] >= 0:
                    chosen[k] = S.memory[(nit + k) % n_slots]
            failing |= screen(S.inequalities, chosen, z, NULL)
        k = 0 if failing else LANES
        while k < LANES and not failing >> k & 1:
            k += 1
        idle += k
    return min(idle, most)


cdef inline int64_t* drawn(const State* S, Py_ssize_t s, int64_t nit) noexcept nogil:
    # Where agent s keeps the number of the constraint that it draws in that round.
    cdef Py_ssize_t n_held = S.first[s + 1] - S.first[s]
    return <int64_t*>S.held + S.first[s] + remainder(draw(S.keys[s], nit), n_held, S.reciprocals[s])


cdef void fetch_ahead(const State* S, Py_ssize_t s) noexcept nogil:
    # A constraint is found in three steps, each of which would miss the cache. Draws depend only
    # on the round, so each step can be begun some rounds before the next one needs it.
    cdef const Inequalities* system = S.inequalities
    cdef int64_t k, nit = S.round.nit
    prefetch(drawn(S, s, nit + 3 * LEAD))
    cdef int64_t i = drawn(S, s, nit + 2 * LEAD)[0]
    prefetch(system.starts + i)
    prefetch(system.starts + i + 1)
    prefetch(system.sizes + i)
    i = drawn(S, s, nit + LEAD)[0]
    cdef int64_t first = system.starts[i], stop = system.starts[i + 1]
    prefetch(system.constant + first)
    prefetch(system.constant + stop - 1)
    if system.indptr != NULL:
        prefetch(system.indptr + first)
        return
    for k in range(min((stop - first) * S.dim // LINE + 2, <int64_t>MOST_LINES)):
        prefetch(system.values + first * S.dim + k * LINE)


cdef inline int approach(const State* S, Py_ssize_t s, double* z, bint calm) noexcept nogil:
    # Returns how many steps agent s took, or -1 if a projection failed. While it is `calm`,
    # a constraint is likely to hold, and the bare test comes first.
    cdef const Inequalities* system = S.inequalities
    cdef Py_ssize_t turn, n_held = S.first[s + 1] - S.first[s], n_slots = min(S.slots, n_held)
    cdef int64_t* memory = S.memory + 2 * s * S.slots
    cdef int64_t i, nit = S.round.nit
    cdef double* work = S.work
    cdef int steps = 0
    for turn in range(min(n_held, 1) + min(n_slots, 1)):
        if turn == 0:
            i = drawn(S, s, nit)[0]
        else:
            i = memory[nit % n_slots]
        if i < 0:
            continue
        if calm and holds(system, i, z, 0.0, work, work + system.sizes[i] * system.sizes[i]):
            continue
        if polyak_step(system, i, &S.rule, z, work) > 0.0:
            steps += 1
            if n_slots:
                remember(memory, memory + S.slots, n_slots, i, nit)
            if S.spec != NULL and project(S.spec, z, S.dim, S.set_work):
                return -1
    return steps


cdef Outcome receive(Round* round) noexcept nogil:
    cdef State* S = <State*>round
    cdef const Objective* objective = &S.objective
    cdef Py_ssize_t s, n = round.weights.n_own, dim = S.dim
    if S.may_skip and S.still >= STILL and round.last - round.nit >= LANES:
        skip_idle_rounds(S)

    cdef double* z = S.z[1 - (round.nit & 1)]
    cdef const double* downhill = objective.descent
    cdef double step = objective.step / (round.nit + 1) if objective.decay else objective.step
    mix(round.weights, S.z[round.nit & 1], z, dim, 0, n)
    if objective.gradient != NULL:
        memset(S.gradients, 0, n * dim * sizeof(double))
        if objective.gradient(objective.data, 0, n, dim, 1.0, <int64_t>z, <int64_t>S.gradients):
            return CALLBACK
    for s in range(n):
        if objective.gradient != NULL:
            precondition(&S.rule, S.gradients + s * dim, S.work, dim)
            downhill = S.work
        if downhill != NULL:
            add_scaled(z, -step, downhill, dim)
            if S.spec != NULL and project(S.spec, z, dim, S.set_work):
                return PROJECTION
        if S.is_large and S.first[s + 1] > S.first[s]:
            fetch_ahead(S, s)
        S.steps = approach(S, s, z, not S.steps)
        if S.steps < 0:
            return PROJECTION
        if not norm(z, dim) < INFINITY:
            return NOT_FINITE
        z += dim
    S.still = 0 if S.steps else S.still + 1
    return DONE


cdef void skip_idle_rounds(State* S) noexcept nogil:
    # Both planes hold the same estimate by now, so it does not matter which is current.
    S.round.nit += idle_rounds(S, S.round.last - S.round.nit - 1)
    S.still = -4 * LANES  # A step is due. If none comes, screening is of no use here.


cdef class Rounds(AnyRounds):
    """The owner of a `State`. Call `pose` before the first round, and whenever its data changes."""

    cdef State state
    cdef readonly object estimates, memory, first, held, keys
    cdef object reciprocals, gradients, posed
    cdef const double[::1] descent
    cdef double[::1] work

    def __cinit__(self, first, held, keys, Py_ssize_t n_rows, Py_ssize_t dim, Py_ssize_t slots):
        cdef State* S = &self.state
        self.first = np.ascontiguousarray(first, np.int64)
        self.held = np.ascontiguousarray(held, np.int64)
        self.keys = np.ascontiguousarray(keys, np.uint64)
        n_held = np.diff(self.first).clip(1).astype(np.uint64)
        self.reciprocals = np.uint64(UINT64_MAX) // n_held
        self.estimates = np.zeros((2, n_rows, dim))
        self.memory = np.full((len(keys), 2, slots), -1, np.int64)
        self.gradients, self.work = np.empty((len(keys), dim)), np.empty(0)

        S.n_rows, S.dim, S.slots = n_rows, dim, slots
        S.first, S.held = <int64_t*>data_of(self.first), <int64_t*>data_of(self.held)
        S.keys, S.memory = <uint64_t*>data_of(self.keys), <int64_t*>data_of(self.memory)
        S.reciprocals = <uint64_t*>data_of(self.reciprocals)
        S.gradients = <double*>data_of(self.gradients)
        S.z[0] = <double*>data_of(self.estimates)
        S.z[1] = S.z[0] + n_rows * dim
        self.round = &S.round
        S.round.receive, S.round.n_sent = receive, 1
        S.round.sent[0], S.round.sent[1] = &S.z[0], &S.z[1]

    @property
    def current(self):
        return self.estimates[self.round.nit & 1]

    def pose(
        self, Block block, System system, inverse, double relaxation, double margin,
        tuple constraint, tuple gradient, const double[::1] descent, double step, bint decay,
    ):
        """`constraint` and `gradient` are pairs of addresses, as in the decentralized solvers, or
        zeros, and the caller keeps what they point to. `descent` may be None.
        """
        cdef State* S = &self.state
        if self.work.shape[0] < system.inequalities.work_size:
            self.work = np.empty(system.inequalities.work_size)
        self.rewire(block)
        self.posed, self.descent = (system, inverse), descent
        S.inequalities, S.work = &system.inequalities, &self.work[0]
        S.rule = step_rule(inverse, relaxation, margin)
        S.spec, S.set_work = <double*><size_t>constraint[0], <double*><size_t>constraint[1]
        S.objective.gradient, S.objective.data = <CFunction><size_t>gradient[0], gradient[1]
        S.objective.descent = NULL if descent is None else &descent[0]
        S.objective.step, S.objective.decay = step, decay
        S.is_large = S.inequalities.starts[S.inequalities.count] * S.dim > LARGE
        S.may_skip = (
            S.objective.gradient == NULL and descent is None and S.n_rows == 1 and S.first[1] > 0
            and block.weights.indptr[1] == 1 and block.weights.data[0] == 1.0
        )
        S.steps = S.still = 0
