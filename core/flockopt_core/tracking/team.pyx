"""The Python object that owns a tracker's memory, and the shortest path from Python to a tick."""

import numpy as np

cimport cython

from flockopt_core.support cimport calls
from flockopt_core.support.memory cimport LayOut, data_of, laid_out, view
from flockopt_core.tracking.assignment cimport reset
from flockopt_core.tracking.tick cimport DONE, REFUSED, Outcome, find_covered, lay_out, start, tick

cdef enum:
    SHORT_TICK = 20000  # agents times targets; a longer tick is worth releasing the GIL for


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
        self.state.settings = value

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
