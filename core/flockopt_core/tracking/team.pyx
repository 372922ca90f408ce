"""The Python object that owns a tracker's memory, and the shortest path from Python to a tick."""

import numpy as np

cimport cython
from libc.math cimport isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from flockopt_core.support cimport calls
from flockopt_core.support.loans cimport lend
from flockopt_core.support.memory cimport LayOut, data_of, laid_out, view
from flockopt_core.tracking.assignment cimport reset
from flockopt_core.tracking.tick cimport DONE, REFUSED, Outcome, find_covered, lay_out, start, tick

cdef enum:
    SHORT_TICK = 20000  # agents times targets; a longer tick is worth releasing the GIL for


# What a function that has the kernel on loan can do.
cpdef enum Action:
    STEP = 0
    UPDATE = 1
    NIT = 2
    POSITIONS = 3
    ASSIGNMENT = 4
    COVERED = 5
    TARGET_DUALS = 6
    SPEED_DUALS = 7


cdef Outcome act(void* state, int64_t action, void** arguments) noexcept nogil:
    # The result goes to the first argument.
    cdef State* S = <State*>state
    cdef void* out = arguments[0]
    cdef const double* given = <double*>arguments[1]
    cdef Outcome outcome = DONE
    cdef Py_ssize_t j
    if action == STEP:
        outcome = tick(S, given, <unsigned char*>arguments[2], <double*>arguments[3])
    if action == POSITIONS or action == STEP and outcome == DONE:
        memcpy(out, S.positions, S.n_agents * S.dim * sizeof(double))
    elif action == UPDATE:  # The settings have been checked, and NaN leaves one as it is.
        S.settings.max_step = S.settings.max_step if isnan(given[0]) else given[0]
        S.settings.radius = S.settings.radius if isnan(given[1]) else given[1]
        S.settings.cohesion = S.settings.cohesion if isnan(given[2]) else given[2]
        if S.guard != NULL:
            S.guard.max_step = S.settings.max_step
    elif action == NIT:
        (<int64_t*>out)[0] = S.nit
    elif action == ASSIGNMENT:
        for j in range(S.n_targets):
            (<int64_t*>out)[j] = S.agent_of[j]
    elif action == COVERED:
        find_covered(S, <unsigned char*>out)
    elif action == TARGET_DUALS:
        memcpy(out, S.target_duals, S.n_targets * sizeof(double))
    elif action == SPEED_DUALS:
        memcpy(out, S.speed_duals, S.n_agents * sizeof(double))
    return outcome


@cython.auto_pickle(False)
cdef class Team:
    """Owns the arrays behind a `State`. Other extensions pass `&team.state` to `tick`."""

    def __cinit__(self, const double[:, ::1] positions, Py_ssize_t n_targets, Guard guard=None):
        cdef State* S = &self.state
        cdef Py_ssize_t n = positions.shape[0], m = n_targets, dim = positions.shape[1]
        S.n_agents, S.n_targets, S.dim, self.shape = n, m, dim, (n, dim)
        self.guard, S.guard = guard, NULL if guard is None else &guard.state
        memory = laid_out(<LayOut>lay_out, S)
        start(S, &positions[0, 0])
        self.arrays = {
            "positions": view(memory, S.positions, (n, dim)),
            "speed_duals": view(memory, S.speed_duals, (n,)),
            "target_duals": view(memory, S.target_duals, (m,)),
            "agent_of": view(memory, S.agent_of, (m,), np.intp),
            "mean_move": view(memory, S.mean_move, (dim,)),
            "live": view(memory, S.live, (m,), np.intp),
            "live_targets": view(memory, S.live_targets, (m, dim)),
            "column_of": view(memory, S.matching.column_of, (max(n, m),), np.intp),
            "row_of": view(memory, S.matching.row_of, (max(n, m),), np.intp),
            "potential": view(memory, S.matching.potential, (max(n, m),)),
        }

    def resume(self, Py_ssize_t n_active):
        """Set the count of a stored run. Its arrays, the matching's included, are written next."""
        cdef State* S = &self.state
        S.n_live = n_active
        reset(&S.matching, min(n_active, S.n_agents), max(n_active, S.n_agents))

    @property
    def settings(self):
        return self.state.settings

    @settings.setter
    def settings(self, value):
        calls.require_idle(self.busy, "tracker")
        self.state.settings = value

    def lend(self):
        cdef State* S = &self.state
        return lend(self, &self.busy, act, S, (S.n_agents, S.n_targets, S.dim))

    @property
    def nit(self):
        return self.state.nit

    @nit.setter
    def nit(self, value):
        self.state.nit = value

    @property
    def n_active(self):
        return self.state.n_live

    @property
    def scans(self):
        """How many rows the last tick's assignment had to search from."""
        return self.state.matching.scans

    def covered(self):
        result = np.empty(self.state.n_targets, np.bool_)
        find_covered(&self.state, <unsigned char*>data_of(result))
        return result

    def step(self, targets, active, measured, out):
        """Tick and return the positions, if every argument is None or just what the kernel takes.

        Returns None, having changed nothing, if one is not, or if the tick refuses its numbers.
        """
        cdef State* S = &self.state
        cdef Py_ssize_t[2] of_targets = [S.n_targets, S.dim]
        cdef Py_ssize_t[2] of_agents = [S.n_agents, S.dim]
        cdef const double* given_targets
        cdef const unsigned char* given_active = NULL
        cdef const double* given_measured = NULL
        cdef Outcome outcome = REFUSED
        cdef calls.Call call
        calls.begin(&call)
        try:
            calls.lock(&call, &self.busy, "tracker")
            given_targets = calls.floats(&call, targets, 2, of_targets)
            if active is not None:
                given_active = calls.flags(&call, active, 1, of_targets)
            if measured is not None:
                given_measured = calls.floats(&call, measured, 2, of_agents)
            out = calls.output(&call, out, 2, of_agents, self.shape)
            if call.fits:
                outcome = run(S, given_targets, given_active, given_measured)
            calls.raise_pending()
            if outcome != DONE:
                return None
            calls.deliver(&call, S.positions)
            return out
        finally:
            calls.end(&call)


cdef Outcome run(
    State* S, const double* targets, const unsigned char* active, const double* measured
) noexcept:
    cdef Outcome outcome
    if S.n_agents * (S.n_targets + (1 if S.guard == NULL else S.n_agents)) < SHORT_TICK:
        return tick(S, targets, active, measured)
    S.matching.interrupted = calls.interrupted
    if S.guard != NULL:
        S.guard.interrupted = calls.interrupted
    with nogil:
        outcome = tick(S, targets, active, measured)
    S.matching.interrupted = NULL
    if S.guard != NULL:
        S.guard.interrupted = NULL
    return outcome
