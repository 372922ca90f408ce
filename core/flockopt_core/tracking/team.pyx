"""The Python object that owns a tracker's memory, and the shortest path from Python to a tick."""

import numpy as np

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.string cimport memcpy, memset

from flockopt_core.support.buffers cimport borrow
from flockopt_core.support.signals cimport interrupted, raise_pending
from flockopt_core.tracking.assignment cimport reset
from flockopt_core.tracking.tick cimport DONE, INTERRUPTED, Outcome, REFUSED, find_covered, tick

cdef enum:
    SHORT_TICK = 20000  # agents times targets; a longer tick is worth releasing the GIL for

cdef object ndarray = np.ndarray, empty = np.empty


@cython.auto_pickle(False)
cdef class Team:
    """Owns the arrays behind a `State`. Other extensions pass `&team.state` to `tick`."""

    def __cinit__(
        self, Py_ssize_t n_agents, Py_ssize_t n_targets, Py_ssize_t dim, Guard guard=None
    ):
        cdef State* S = &self.state
        cdef Py_ssize_t n = n_agents, m = n_targets, larger = max(n, m)
        self.arrays, self.shape = {}, (n, dim)
        S.n_agents, S.n_targets, S.dim = n, m, dim
        self.guard, S.guard = guard, NULL if guard is None else &guard.state
        S.positions = self.floats("positions", (n, dim))
        S.speed_duals = self.floats("speed_duals", (n,))
        S.target_duals = self.floats("target_duals", (m,))
        S.agent_of = self.indices("agent_of", m)
        S.mean_move = self.floats("mean_move", (dim,))
        S.live = self.indices("live", m)
        S.live_targets = self.floats("live_targets", (m, dim))
        S.start = self.floats("start", (n, dim))
        S.stiffness = self.floats("stiffness", (n,))
        S.force = self.floats("force", (n, dim))
        S.weights = self.floats("weights", (n,))
        S.matching.dim = dim
        S.matching.column_of = self.indices("column_of", larger)
        S.matching.row_of = self.indices("row_of", larger)
        S.matching.potential = self.floats("potential", (larger,))
        S.matching.distance = self.floats("distance", (larger,))
        S.matching.previous = self.indices("previous", larger)
        S.matching.queue = self.indices("queue", larger)

    cdef double* floats(self, str name, tuple shape) except NULL:
        self.arrays[name] = np.zeros(shape)
        return <double*><size_t>self.arrays[name].ctypes.data

    cdef Py_ssize_t* indices(self, str name, Py_ssize_t length) except NULL:
        self.arrays[name] = np.full(length, -1, np.intp)
        return <Py_ssize_t*><size_t>self.arrays[name].ctypes.data

    def resume(self, Py_ssize_t nit, Py_ssize_t n_active):
        """Set the counts of a stored run. Its arrays, the matching's included, are written next."""
        cdef State* S = &self.state
        S.nit, S.n_live = nit, n_active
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

    @property
    def n_active(self):
        return self.state.n_live

    @property
    def scans(self):
        """How many rows the last tick's assignment had to search from."""
        return self.state.matching.scans

    def covered(self):
        result = np.empty(self.state.n_targets, np.bool_)
        find_covered(&self.state, <unsigned char*><size_t>result.ctypes.data)
        return result

    def step(self, targets, active, measured, out):
        """Tick and return the positions, if every argument is None or just what the kernel takes.

        Returns None, having changed nothing, if one is not, or if the tick refuses its numbers.
        """
        cdef State* S = &self.state
        cdef Py_buffer[4] views
        cdef Py_ssize_t[2] of_targets = [S.n_targets, S.dim]
        cdef Py_ssize_t[2] of_agents = [S.n_agents, S.dim]
        cdef Outcome outcome = REFUSED
        cdef int k
        cdef bint ours = out is None
        if self.busy:
            raise RuntimeError("this tracker is in the middle of a step; use it from one thread")
        memset(views, 0, sizeof(views))  # An argument that is None leaves a null pointer.
        if ours:  # Its layout is known, and asking for it would cost as much as a copy.
            out = empty(self.shape)
            PyObject_GetBuffer(out, &views[3], PyBUF_WRITABLE)
        self.busy = True
        if (
            borrow(targets, ndarray, &views[0], b"d", 2, of_targets, 0)
            and (active is None or borrow(active, ndarray, &views[1], b"?", 1, of_targets, 0))
            and (measured is None or borrow(measured, ndarray, &views[2], b"d", 2, of_agents, 0))
            and (ours or borrow(out, ndarray, &views[3], b"d", 2, of_agents, PyBUF_WRITABLE))
        ):
            outcome = run(S, views)
        if outcome == DONE:
            memcpy(views[3].buf, S.positions, views[3].len)
        for k in range(4):
            PyBuffer_Release(&views[k])
        self.busy = False
        if outcome == INTERRUPTED:
            raise_pending()
        return out if outcome == DONE else None


cdef Outcome run(State* S, Py_buffer* views) noexcept:
    cdef const double* targets = <double*>views[0].buf
    cdef const unsigned char* active = <unsigned char*>views[1].buf
    cdef const double* measured = <double*>views[2].buf
    cdef Outcome outcome
    if S.n_agents * (S.n_targets + (1 if S.guard == NULL else S.n_agents)) < SHORT_TICK:
        return tick(S, targets, active, measured)
    S.matching.interrupted = interrupted
    if S.guard != NULL:
        S.guard.interrupted = interrupted
    with nogil:
        outcome = tick(S, targets, active, measured)
    S.matching.interrupted = NULL
    if S.guard != NULL:
        S.guard.interrupted = NULL
    return outcome
