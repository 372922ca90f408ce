"""The parts of a step that each sensor does for itself, in a team or on a node."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport all_within, dot
from flockopt_core.network.mixing cimport Block
from flockopt_core.network.rounds cimport run
from flockopt_core.sensing cimport connectivity, distributed, filter as filters, forecast, weighting
from flockopt_core.sensing.beliefs cimport add_all, is_good
from flockopt_core.sensing.filter cimport CENTRAL, SHARES, plane
from flockopt_core.sensing.limits cimport INSIDE, LARGEST
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport Arena, take_flags, take_floats
from flockopt_core.support.dimensions cimport apart
from flockopt_core.support.draws cimport Stream, draw, normal, substream
from flockopt_core.support.memory cimport LayOut, data_of, laid_out, view
from flockopt_core.support.outcomes cimport CALLBACK, DONE, REFUSED

cdef double CROWDED = 0.01  # Sensors closer than this many steps would get the same plan for ever.
cdef double JITTER = 0.3    # The standard deviation, in steps, of what parts them.


cdef void lay_out(State* S, Arena* arena) noexcept nogil:
    filters.lay_out(&S.filter, arena)
    forecast.lay_out(&S.forecast, arena)
    weighting.lay_out(&S.weighting, arena)
    distributed.lay_out(&S.ascent, arena)
    connectivity.lay_out(&S.radio, arena)
    S.here, S.move = take_floats(arena, S.n * S.p), take_floats(arena, S.n * S.p)
    S.sees, S.measured_at = take_flags(arena, S.n * S.m), take_floats(arena, S.n * S.p)


cdef Outcome observe(State* S, Observation data, const double* positions) noexcept nogil:
    cdef Py_ssize_t k, size = S.n * S.p
    cdef Forecast* f = &S.forecast
    cdef double* shares = plane(&S.filter, SHARES)
    if not is_good(&data, S.n * S.m, S.p, S.filter.work):
        return REFUSED
    if positions != NULL and not all_within(positions, size, LARGEST):
        return REFUSED
    for k in range(size):
        S.measured_at[k] = S.here[k] + S.move[k] if positions == NULL else positions[k]
    if data.Q == NULL:
        filters.read(&S.filter, shares, 0, S.views, f.S, f.goals)
        if weighting.weigh(&S.weighting, &data, S.measured_at, S.views, f.S, f.goals) != DONE:
            return CALLBACK
    add_all(shares, &data, S.n * S.m, S.p)
    memcpy(S.sees, data.seen, S.n * S.m)
    memcpy(S.here, S.measured_at, size * sizeof(double))
    memset(S.move, 0, size * sizeof(double))
    S.nit += 1
    return DONE


cdef Py_ssize_t aim(State* S, Py_ssize_t views) noexcept nogil:
    cdef Forecast* f = &S.forecast
    cdef Py_ssize_t first = CENTRAL if views == CENTRAL else 0
    f.views = 1 if views == CENTRAL else views
    filters.read(&S.filter, plane(&S.filter, SHARES), first, f.views, f.S, f.goals)
    return forecast.drop_finished(f)


cdef void take_plan(State* S) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(S.n * S.p):
        S.move[k] = S.forecast.max_step * S.ascent.arrays.u[k]


cdef void finish(State* S, const double* positions, const double* destinations) noexcept nogil:
    cdef Py_ssize_t s, j, c, p = S.p
    cdef double* move = S.move
    cdef double factor, max_step = S.forecast.max_step
    cdef Stream stream
    for s in range(S.first, S.first + S.n):
        for j in range(s):
            if apart(p, destinations + s * p, destinations + j * p) < CROWDED * max_step:
                stream = substream(draw(S.key, S.nit), s)
                for c in range(p):
                    move[c] += JITTER * max_step * normal(&stream)
                break
        factor = INSIDE * max_step / max(sqrt(dot(move, move, p)), max_step)
        for c in range(p):
            move[c] *= factor
        move += p
    connectivity.keep_connected(&S.radio, positions, S.first, S.n, S.move, max_step)


cdef class Sensors(Fusion):
    """Owns a `State`. With no `block`, it is the whole team.

    They last measured at `positions`, and go on by `moves`. On a node, a step is `observe`, rounds
    of the filter, `start_plan`, rounds of `ascend`, `take_plan` and `choose`.
    """

    def __cinit__(
        self, positions, Block block, Py_ssize_t first, SensorModel model, const double[::1] tau,
        double max_step, double reach, uint64_t key,
    ):
        cdef State* S = &self.state
        cdef Py_ssize_t n = len(positions), m = tau.shape[0], p = positions.shape[1]
        cdef Py_ssize_t n_total = n if block is None else block.n_rows
        S.first, S.n, S.m, S.p, S.key, self.model = first, n, m, p, key, model
        S.views = 1 if reach == INFINITY else n
        S.filter.n, S.filter.n_rows, S.filter.n_total = n, n_total, n_total
        S.filter.m, S.filter.p = m, p
        S.forecast.model, S.forecast.n, S.forecast.m, S.forecast.p = &model.model, n, m, p
        S.forecast.views, S.forecast.max_step = n, max_step
        S.weighting.model, S.weighting.n, S.weighting.m, S.weighting.p = &model.model, n, m, p
        S.ascent.forecast = &S.forecast
        S.ascent.arrays.n_total, S.ascent.arrays.views = n_total, S.views
        # Sensors that must stay in range would only be pulled apart by lagging landmarks.
        S.ascent.prioritise = reach == INFINITY
        S.radio.n, S.radio.p, S.radio.reach, S.radio.whole = n_total, p, reach, block is None

        memory = laid_out(<LayOut>lay_out, S)
        self.show(&S.filter, memory)
        self.positions, self.moves = view(memory, S.here, (n, p)), view(memory, S.move, (n, p))
        self.seen = view(memory, S.sees, (n, m), bool)
        self.u = view(memory, S.ascent.arrays.u, (n, p))
        self.squares = view(memory, S.ascent.arrays.squares, (n,))

        filters.start(&S.filter)
        memcpy(S.forecast.tau, &tau[0], m * sizeof(double))
        self.positions[:] = positions
        if block is None:
            connectivity.link_all(&S.radio)
            indptr = view(memory, S.radio.indptr, (n + 1,), np.int64)
            indices = view(memory, S.radio.indices, (n * n,), np.int32)
            block = Block(indptr, indices, view(memory, S.radio.weights, (n * n,)), n)
        self.rewire(block)

    cdef void rewire(self, Block block) noexcept:
        Fusion.rewire(self, block)
        self.state.ascent.round.weights = &block.weights

    @property
    def steps(self):
        return self.state.nit

    @steps.setter
    def steps(self, value):
        self.state.nit = value

    def observe(self, measurements, seen, information, positions):
        """Begin a step, if every argument is None or just what the kernels take, and is good.

        Otherwise return False. Then, or if the sensor model raises, nothing has changed.
        """
        cdef Py_ssize_t[2] shape = [self.n, self.p]
        cdef calls.Call call
        calls.begin(&call)
        cdef Observation data = filters.borrow(self.filter, &call, measurements, seen, information)
        cdef const double* given = NULL
        if positions is not None:
            given = calls.floats(&call, positions, 2, shape)
        cdef bint done = call.fits and observe(&self.state, data, given) == DONE
        calls.end(&call)
        calls.raise_pending()
        return done

    def start_plan(self):
        """Plan for every landmark, since other blocks may want those that this one does not."""
        cdef State* S = &self.state
        aim(S, S.views)
        forecast.linearise(&S.forecast, S.here, S.sees, True)
        calls.raise_pending()
        distributed.start(&S.ascent)

    def tracked(self):
        """What the first sensor sends to plan, (m, p, p)."""
        matrices = np.empty((self.m, self.p, self.p))
        distributed.get_tracked(&self.state.ascent, 0, <double*>data_of(matrices))
        return matrices

    def hear(self, const double[:, ::1] matrices):
        """Replace what the first rows track by these, (rows, m p p)."""
        for row in range(matrices.shape[0]):
            distributed.put_tracked(&self.state.ascent, row, &matrices[row, 0])

    def ascend(self, Py_ssize_t done):
        """The planner's round that comes after so many."""
        self.state.ascent.round.nit = done
        run(&self.state.ascent.round, 1)

    def take_plan(self):
        take_plan(&self.state)

    def choose(self, const double[:, ::1] positions, const double[:, ::1] destinations):
        """End a step. The arguments have a row for each of the team, NaN if it is not known."""
        if aim(&self.state, self.state.views):
            finish(&self.state, &positions[0, 0], &destinations[0, 0])
        else:
            self.moves.fill(0.0)
