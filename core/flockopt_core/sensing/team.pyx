"""A whole step of a sensing team: check, weigh, fuse, plan, search, keep links, and keep apart."""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from flockopt_core.collisions.guard cimport Guard
from flockopt_core.collisions.tick cimport advance
from flockopt_core.sensing.centralized cimport Newton
from flockopt_core.sensing.filter cimport CENTRAL, SHARES, Filter
from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.sensing.limits cimport INSIDE
from flockopt_core.sensing.exploration cimport Exploration
from flockopt_core.sensing.sensors cimport Sensors
from flockopt_core.support cimport calls
from flockopt_core.support.memory cimport data_of, reserve, reserve_floats

# The centralised planner's relative gap. A linearised model is far less exact than this.
cdef double GAP = 1e-3


@cython.final
@cython.auto_pickle(False)
cdef class Team:
    """All the sensors, with what they share. `search` and `guard` may be None.

    `planner` is "distributed", "centralized", or a function of this object that runs the filter's
    rounds and returns the moves.
    """

    cdef readonly Sensors sensors
    cdef readonly Exploration search
    cdef readonly bint tethered  # Whether there is a radio range.
    cdef Guard guard
    cdef Filter fusion
    cdef Forecast forecast
    cdef Newton newton
    cdef object planner
    cdef Py_ssize_t rounds
    cdef bint stepping
    cdef list memory
    cdef double* destinations
    cdef unsigned char* busy
    cdef char* saved

    def __cinit__(
        self, Sensors sensors, Exploration search, Guard guard, planner, Py_ssize_t rounds
    ):
        cdef Py_ssize_t n = sensors.n, size = n * (sensors.fusion.width + 2 * sensors.p)
        self.sensors, self.search, self.rounds, self.memory = sensors, search, rounds, []
        self.fusion, self.forecast, self.guard = sensors.fusion, sensors.forecast, guard
        self.tethered = sensors.radio.reach < INFINITY
        self.planner = planner if callable(planner) else None
        self.newton = Newton(self.forecast) if planner == "centralized" else None
        self.destinations = reserve_floats(self.memory, n * sensors.p)
        self.busy = <unsigned char*>reserve(self.memory, n)
        self.saved = <char*>reserve(self.memory, size * sizeof(double) + sensors.m)

    def step(self, measurements, seen, information, positions, out):
        """Step and return the moves, if every argument is None or just what the kernels take.

        Returns None if one is not, or holds a bad number. Then, or on an error, nothing changes.
        """
        cdef Sensors sensors = self.sensors
        cdef Py_ssize_t[2] shape = [sensors.n, sensors.p]
        cdef Py_ssize_t steps = sensors.nit, rounds = self.fusion.round.nit
        cdef calls.Call call
        calls.begin(&call)
        calls.lock(&call, &self.stepping, "team")
        self.copy_state(False)
        try:
            out = calls.output(&call, out, 2, shape, (sensors.n, sensors.p))
            if not (call.fits and sensors.observe(measurements, seen, information, positions)):
                return None
            self.decide()
            calls.deliver(&call, sensors.move)
            return out
        except BaseException:  # The user's sensor model may raise, and so may Ctrl-C.
            sensors.nit, self.fusion.round.nit = steps, rounds
            self.copy_state(True)
            raise
        finally:
            calls.end(&call)

    cdef void copy_state(self, bint back) noexcept:
        # To `saved`, or back: all that changes before a step is past failing.
        cdef Sensors sensors = self.sensors
        cdef Py_ssize_t k, points = sensors.n * sensors.p * sizeof(double)
        cdef void* parts[4]
        cdef size_t[4] sizes = [sensors.n * self.fusion.width * sizeof(double), points, points, 0]
        cdef char* saved = self.saved
        parts[0] = self.fusion.plane(SHARES)
        parts[1], parts[2] = sensors.here, sensors.move
        if self.search is not None:
            parts[3], sizes[3] = self.search.is_lost, sensors.m
        for k in range(3 + (self.search is not None)):
            memcpy(parts[k] if back else saved, saved if back else parts[k], sizes[k])
            saved += sizes[k]

    cdef int decide(self) except -1:
        cdef Sensors sensors = self.sensors
        cdef Exploration search = self.search
        cdef Forecast f = self.forecast
        cdef Py_ssize_t k, left
        if self.tethered:
            sensors.radio.listen(sensors.here)
        if search is not None:
            self.fusion.read(CENTRAL, 1, NULL, f.goals)
            search.locate(f.goals)
            search.give_up(sensors.here, f.goals, sensors.sees)

        self.plan()

        left = self.aim(CENTRAL, False)
        if search is not None:
            search.visit(sensors.here)
            self.explore()
        if left == 0:
            memset(sensors.move, 0, sensors.n * sensors.p * sizeof(double))
            return 0
        for k in range(sensors.n * sensors.p):
            self.destinations[k] = sensors.here[k] + sensors.move[k]
        sensors.finish(sensors.here, self.destinations)
        if self.guard is not None:
            self.keep_apart()
        return 0

    cdef void keep_apart(self) noexcept:
        # The guard may turn a move so that it breaks a link. But its guarantees hold for any part
        # of each move, so shortening the moves again restores the links and loses nothing.
        cdef Sensors sensors = self.sensors
        cdef Py_ssize_t k
        advance(&self.guard.state, sensors.here, sensors.move)  # In a box, this cannot fail.
        for k in range(sensors.n * sensors.p):
            sensors.move[k] = INSIDE * self.guard.state.moves[k]
        sensors.radio.hold(sensors.here, sensors.move, sensors.max_step)

    cdef int plan(self) except -1:
        cdef Sensors sensors = self.sensors
        if self.planner is not None:
            sensors.moves[...] = self.planner(self)
            return 0
        self.fuse(self.rounds)
        self.aim(sensors.views if self.newton is None else CENTRAL, True)
        self.forecast.linearise(sensors.here, sensors.sees, False)
        if self.newton is not None:
            self.newton.solve(GAP, sensors.move)
        else:
            sensors.ascent.start()
            sensors.ascent.ascend(self.fusion._block, self.rounds if self.forecast.count else 0)
            sensors.take_plan()
        return 0

    cpdef int fuse(self, Py_ssize_t rounds) except -1:
        """The filter's rounds. One is exact, and enough, if all hear all."""
        if self.tethered:
            return self.fusion.fuse(rounds)
        self.fusion.average()
        return 0

    cdef Py_ssize_t aim(self, Py_ssize_t views, bint in_view) noexcept:
        # Chasing what is not in view would draw the sensors off before they finish anything.
        cdef Forecast f = self.forecast
        cdef Py_ssize_t view, left = self.sensors.aim(views)
        if self.search is not None:
            for view in range(f.views):
                self.search.locate(f.goals + view * f.m * f.p)
                if in_view:
                    self.search.keep_in_view(f.goals + view * f.m * f.p, self.sensors.sees)
        return left

    cdef void explore(self) noexcept:
        # A sensor is busy if it sees an unfinished landmark.
        cdef Sensors sensors = self.sensors
        cdef Forecast f = self.forecast
        cdef Py_ssize_t s, i
        for s in range(f.n):
            i = 0
            while i < f.m and not (sensors.sees[s * f.m + i] and f.least[i] < f.tau[i]):
                i += 1
            self.busy[s] = i < f.m
        self.search.steer(sensors.here, f.goals, self.busy, self.tethered, f.max_step, sensors.move)

    def goals(self, *, bint central, bint in_view):
        """Where to head for each landmark, (1 or n, m, p); NaN for one to ignore."""
        cdef Forecast f = self.forecast
        self.aim(CENTRAL if central else f.n, in_view)
        result = np.empty((f.views, f.m, f.p))
        memcpy(data_of(result), f.goals, result.nbytes)
        return result
