"""The parts of a step that each sensor does for itself, in a team or on a node."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport all_within, dot
from flockopt_core.network.mixing cimport Block
from flockopt_core.sensing.filter cimport CENTRAL, Observation
from flockopt_core.sensing.limits cimport INSIDE, LARGEST
from flockopt_core.sensing.models cimport Model
from flockopt_core.support cimport calls
from flockopt_core.support.dimensions cimport apart
from flockopt_core.support.memory cimport data_of, reserve_floats

cdef double CROWDED = 0.01  # Sensors closer than this many steps would get the same plan for ever.
cdef double JITTER = 0.3    # The standard deviation, in steps, of what parts them.


@cython.auto_pickle(False)
cdef class Sensors:
    """A block of a team's sensors, numbered from `first`. With no `block`, it is the whole team.

    They last measured at `positions`, and go on by `moves`. `nit` counts their observations. A step
    is `observe`, rounds of `fusion`, `start_plan`, rounds of `ascent`, `take_plan` and `choose`.
    """

    def __init__(
        self, positions, Block block, Py_ssize_t first, Model model, const double[::1] tau,
        double max_step, double reach, key,
    ):
        cdef Py_ssize_t n = len(positions), m = tau.shape[0], p = positions.shape[1]
        cdef Py_ssize_t n_total = n if block is None else block.n_rows
        self.first, self.n, self.m, self.p, self.max_step, self.key = first, n, m, p, max_step, key
        self.views = 1 if reach == INFINITY else n  # If all hear all, a round leaves one view.
        self.radio = Connectivity(n_total, p, reach, block is None)
        self.fusion = Filter(self.radio.block if block is None else block, n_total, m, p)
        self.weighting = Weighting(model, n, m, p)
        self.forecast = Forecast(model, n, m, p, n, max_step)
        memcpy(self.forecast.tau, &tau[0], m * sizeof(double))
        # Sensors that must stay in range would only be pulled apart by lagging landmarks.
        self.ascent = Ascent(self.forecast, self.views, n_total, n_total, reach == INFINITY)
        self.positions, self.moves = np.array(positions, order="C"), np.zeros((n, p))
        self.seen, self.memory = np.zeros((n, m), bool), []
        self.here, self.move = <double*>data_of(self.positions), <double*>data_of(self.moves)
        self.sees = <unsigned char*>data_of(self.seen)
        self.measured_at = reserve_floats(self.memory, n * p)

    cpdef bint observe(self, measurements, seen, information, positions) except -1:
        """Begin a step, if every argument is None or just what the kernels take, and is good.

        Otherwise return False. Then, or if the sensor model raises, nothing has changed.
        """
        cdef Py_ssize_t[2] shape = [self.n, self.p]
        cdef Py_ssize_t k, size = self.n * self.p
        cdef Forecast f = self.forecast
        cdef Observation data
        cdef const double* given
        cdef calls.Call call
        calls.begin(&call)
        try:
            if not self.fusion.accept(&call, measurements, seen, information, &data):
                return False
            if positions is None:
                for k in range(size):
                    self.measured_at[k] = self.here[k] + self.move[k]
            else:
                given = calls.floats(&call, positions, 2, shape)
                if not (call.fits and all_within(given, size, LARGEST)):
                    return False
                memcpy(self.measured_at, given, size * sizeof(double))
            if information is None:
                self.fusion.read(0, self.views, f.S, f.goals)
                self.weighting.weigh(&data, self.measured_at, self.views, f.S, f.goals)
            self.fusion.add(&data)
            memcpy(self.sees, data.seen, self.n * self.m)
        finally:
            calls.end(&call)
        memcpy(self.here, self.measured_at, size * sizeof(double))
        memset(self.move, 0, size * sizeof(double))
        self.nit += 1
        return True

    cdef Py_ssize_t aim(self, Py_ssize_t views) noexcept:
        # Set the forecast's goals, by the first sensors' views or by the CENTRAL one. Returns the
        # number of unfinished landmarks, over all those views.
        cdef Forecast f = self.forecast
        f.views = 1 if views == CENTRAL else views
        self.fusion.read(CENTRAL if views == CENTRAL else 0, f.views, f.S, f.goals)
        return f.drop_finished()

    def start_plan(self):
        """Plan for every landmark, since other blocks may want those that this one does not."""
        self.aim(self.views)
        self.forecast.linearise(self.here, self.sees, True)
        self.ascent.start()

    cpdef void take_plan(self) noexcept:
        cdef Py_ssize_t k
        for k in range(self.n * self.p):
            self.move[k] = self.max_step * self.ascent.state.arrays.u[k]

    def choose(self, const double[:, ::1] positions, const double[:, ::1] destinations):
        """End a step. The arguments have a row for each of the team, NaN if it is not known."""
        if self.aim(self.views):
            self.finish(&positions[0, 0], &destinations[0, 0])
        else:
            self.moves.fill(0.0)

    cdef int finish(self, const double* positions, const double* destinations) except -1:
        # Part the sensors that would land on one point, and keep the moves within their limits.
        cdef Py_ssize_t s, j, c, p = self.p
        cdef double* move = self.move
        cdef double factor
        for s in range(self.first, self.first + self.n):
            for j in range(s):
                if apart(p, destinations + s * p, destinations + j * p) < CROWDED * self.max_step:
                    rng = np.random.default_rng([self.key, self.nit - 1, s])
                    for c in range(p):
                        move[c] += JITTER * self.max_step * <double>rng.standard_normal()
                    break
            factor = INSIDE * self.max_step / max(sqrt(dot(move, move, p)), self.max_step)
            for c in range(p):
                move[c] *= factor
            move += p
        self.radio.keep_connected(positions, self.first, self.n, self.move, self.max_step)
        return 0
