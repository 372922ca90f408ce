"""A whole step of a sensing team: check, weigh, fuse, plan, search, keep links, and keep apart."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from flockopt_core.collisions.tick cimport advance
from flockopt_core.linalg.lanes cimport LANES
from flockopt_core.network.rounds cimport BRIEF, run_in_batches
from flockopt_core.sensing cimport (
    centralized, connectivity, distributed, exploration, filter as filters, forecast, sensors,
)
from flockopt_core.sensing.filter cimport CENTRAL, SHARES, Filter, plane
from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.sensing.limits cimport INSIDE
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport Arena, take, take_flags, take_floats
from flockopt_core.support.memory cimport LayOut, data_of, laid_out
from flockopt_core.support.outcomes cimport CALLBACK, DONE, REFUSED

# The centralised planner's relative gap. A linearised model is far less exact than this.
cdef double GAP = 1e-3


cdef Outcome tick(State* T, Observation data, const double* positions) noexcept nogil:
    cdef SensorsState* S = T.sensors
    cdef Py_ssize_t steps = S.nit, rounds = S.filter.round.nit
    copy_state(T, False)
    cdef Outcome outcome = sensors.observe(S, data, positions)
    if outcome != DONE:
        return outcome
    if is_tethered(T):
        connectivity.listen(&S.radio, S.here)
    if T.search != NULL:
        give_up_on_the_lost(T)

    outcome = T.plan(T)
    if outcome != DONE:
        S.nit, S.filter.round.nit = steps, rounds
        copy_state(T, True)
        return outcome

    cdef Py_ssize_t k, left = aim(T, CENTRAL, False)
    if T.search != NULL:
        exploration.visit(T.search, S.here)
        explore(T)
    if left == 0:
        memset(S.move, 0, S.n * S.p * sizeof(double))
        return DONE
    for k in range(S.n * S.p):
        T.destinations[k] = S.here[k] + S.move[k]
    sensors.finish(S, S.here, T.destinations)
    if T.guard != NULL:
        keep_apart(T)
    return DONE


cdef Outcome plan_by_ascent(State* T) noexcept nogil:
    cdef SensorsState* S = T.sensors
    cdef Outcome outcome = look_ahead(T, S.views)
    if outcome != DONE:
        return outcome
    distributed.start(&S.ascent)
    cdef Py_ssize_t width = S.ascent.arrays.chunks * LANES * S.p * S.p
    if S.forecast.count:
        outcome = run_in_batches(&S.ascent.round, T.rounds, width, T.interrupted)
    sensors.take_plan(S)
    return outcome


cdef Outcome plan_centrally(State* T) noexcept nogil:
    cdef Outcome outcome = look_ahead(T, CENTRAL)
    if outcome == DONE:
        centralized.solve(&T.newton, GAP, T.sensors.move)
    return outcome


cdef int call_planner(State* T) except -1 with gil:
    cdef Team team = <Team>T.owner
    team.sensors.moves[...] = team.planner(team)
    return 0


cdef Outcome plan_in_python(State* T) noexcept nogil:
    # The cast leaves an exception set, for `calls.raise_pending`.
    return CALLBACK if (<int (*)(State*) noexcept nogil><void*>call_planner)(T) else DONE


cdef Outcome look_ahead(State* T, Py_ssize_t views) noexcept nogil:
    # Fuse, and make the forecast for those views.
    cdef SensorsState* S = T.sensors
    cdef Outcome outcome = fuse(T, T.rounds)
    if outcome != DONE:
        return outcome
    aim(T, views, True)
    return forecast.linearise(&S.forecast, S.here, S.sees, False)


cdef inline bint is_tethered(const State* T) noexcept nogil:
    return T.sensors.radio.reach < INFINITY


cdef Outcome fuse(State* T, Py_ssize_t rounds) noexcept nogil:
    cdef Filter* f = &T.sensors.filter
    if is_tethered(T):
        return run_in_batches(&f.round, rounds, f.mixed_width, T.interrupted)
    filters.average(f)  # If all hear all, one round is exact.
    return DONE


cdef void give_up_on_the_lost(State* T) noexcept nogil:
    cdef SensorsState* S = T.sensors
    cdef double* estimates = S.forecast.goals
    filters.read(&S.filter, plane(&S.filter, SHARES), CENTRAL, 1, NULL, estimates)
    exploration.locate(T.search, estimates)
    exploration.give_up(T.search, S.here, estimates, S.sees)


cdef Py_ssize_t aim(State* T, Py_ssize_t views, bint in_view) noexcept nogil:
    # Chasing what is not in view would draw the sensors off before they finish anything.
    cdef Forecast* f = &T.sensors.forecast
    cdef Py_ssize_t view, left = sensors.aim(T.sensors, views)
    if T.search != NULL:
        for view in range(f.views):
            exploration.locate(T.search, f.goals + view * f.m * f.p)
            if in_view:
                exploration.keep_in_view(T.search, f.goals + view * f.m * f.p, T.sensors.sees)
    return left


cdef void explore(State* T) noexcept nogil:
    # A sensor is occupied if it sees an unfinished landmark.
    cdef SensorsState* S = T.sensors
    cdef Forecast* f = &S.forecast
    cdef Py_ssize_t s, i
    for s in range(f.n):
        i = 0
        while i < f.m and not (S.sees[s * f.m + i] and f.least[i] < f.tau[i]):
            i += 1
        T.occupied[s] = i < f.m
    exploration.steer(T.search, S.here, f.goals, T.occupied, is_tethered(T), f.max_step, S.move)


cdef void keep_apart(State* T) noexcept nogil:
    # The guard may turn a move so that it breaks a link. But its guarantees hold for any part of
    # each move, so shortening the moves again restores the links and loses nothing.
    cdef SensorsState* S = T.sensors
    cdef Py_ssize_t k
    advance(T.guard, S.here, S.move)  # In a box, this cannot fail.
    for k in range(S.n * S.p):
        S.move[k] = INSIDE * T.guard.moves[k]
    connectivity.hold(&S.radio, S.here, S.move, S.forecast.max_step)


cdef void copy_state(State* T, bint back) noexcept nogil:
    # To `saved`, or back: all that changes before a step is past failing.
    cdef SensorsState* S = T.sensors
    cdef Py_ssize_t k, points = S.n * S.p * sizeof(double)
    cdef void* parts[4]
    cdef size_t[4] sizes = [S.n * S.filter.width * sizeof(double), points, points, S.m]
    cdef char* saved = T.saved
    parts[0], parts[1], parts[2] = plane(&S.filter, SHARES), S.here, S.move
    parts[3] = NULL if T.search == NULL else T.search.is_lost
    for k in range(4):
        if parts[k] != NULL:
            memcpy(parts[k] if back else saved, saved if back else parts[k], sizes[k])
            saved += sizes[k]


cdef void lay_out(State* T, Arena* arena) noexcept nogil:
    cdef SensorsState* S = T.sensors
    T.destinations, T.occupied = take_floats(arena, S.n * S.p), take_flags(arena, S.n)
    T.saved = <char*>take(arena, S.n * (S.filter.width + 2 * S.p) * sizeof(double) + S.m)
    if T.plan == plan_centrally:
        T.newton.forecast = &S.forecast
        centralized.lay_out(&T.newton, arena)


cdef Outcome run(State* T, Observation data, const double* positions) noexcept:
    cdef Outcome outcome
    if T.rounds * T.sensors.n * T.sensors.filter.width < BRIEF:
        return tick(T, data, positions)
    T.interrupted = calls.interrupted
    with nogil:
        outcome = tick(T, data, positions)
    T.interrupted = NULL
    return outcome


cdef class Team:
    """Owns a `State`. `search` and `guard` may be None.

    `planner` is "distributed", "centralized", or a function of this object that runs the filter's
    rounds and returns the moves.
    """

    def __cinit__(self, Sensors members, Exploration search, Guard guard, planner, rounds):
        cdef State* T = &self.state
        self.sensors, self.search, self.guard, self.planner = members, search, guard, planner
        T.sensors, T.rounds, T.owner = &members.state, rounds, <void*>self
        T.search = NULL if search is None else &search.state
        T.guard = NULL if guard is None else &guard.state
        if callable(planner):
            T.plan = plan_in_python
        else:
            T.plan = plan_centrally if planner == "centralized" else plan_by_ascent
        self.memory = laid_out(<LayOut>lay_out, T)

    def step(self, measurements, seen, information, positions, out):
        """Step and return the moves, if every argument is None or just what the kernels take.

        Returns None if one is not, or holds a bad number. Then, or on an error, nothing changes.
        """
        cdef SensorsState* S = self.state.sensors
        cdef Py_ssize_t[2] shape = [S.n, S.p]
        cdef const double* given = NULL
        cdef Outcome outcome = REFUSED
        cdef Observation data
        cdef calls.Call call
        calls.begin(&call)
        try:
            calls.lock(&call, &self.busy, "team")
            data = filters.borrow(&S.filter, &call, measurements, seen, information)
            if positions is not None:
                given = calls.floats(&call, positions, 2, shape)
            out = calls.output(&call, out, 2, shape, (S.n, S.p))
            if call.fits:
                outcome = run(&self.state, data, given)
            calls.raise_pending()
            if outcome != DONE:
                return None
            calls.deliver(&call, S.move)
            return out
        finally:
            calls.end(&call)

    def fuse(self, Py_ssize_t rounds):
        """The filter's rounds, for a planner in Python."""
        fuse(&self.state, rounds)
        calls.raise_pending()

    def goals(self, *, bint central, bint in_view):
        """Where to head for each landmark, (1 or n, m, p); NaN for one to ignore."""
        cdef Forecast* f = &self.state.sensors.forecast
        aim(&self.state, CENTRAL if central else f.n, in_view)
        result = np.empty((f.views, f.m, f.p))
        memcpy(data_of(result), f.goals, result.nbytes)
        return result
