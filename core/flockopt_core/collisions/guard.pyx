"""The Python object that owns a collision filter's memory, and the way from Python to a tick."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t

from flockopt_core.collisions.grid cimport Entry, lay_out
from flockopt_core.collisions.state cimport Agent, Contact, Memory, QUOTA
from flockopt_core.collisions.tick cimport DONE, REFUSED, Outcome, tick
from flockopt_core.support cimport calls

BYTES_PER_AGENT = QUOTA * sizeof(Contact) + sizeof(Agent) + 2 * sizeof(Entry) + 128


@cython.auto_pickle(False)
cdef class Guard:
    """Owns the arrays behind a `State`. Other extensions pass `&guard.state` to `tick`.

    `memory` has a row for each agent, with the fields of a `Memory`.
    """

    def __cinit__(self, Py_ssize_t n, Py_ssize_t dim):
        cdef State* S = &self.state
        self.arrays, self.memory = {}, np.zeros((n, sizeof(Memory) // sizeof(double)))
        S.n_agents, S.dim = n, dim
        S.memory = <Memory*>self.keep("memory", self.memory)
        S.moves = <double*>self.scratch("moves", n * dim * sizeof(double))
        S.agents = <Agent*>self.scratch("agents", (n + 1) * sizeof(Agent))
        S.contacts = <Contact*>self.scratch("contacts", QUOTA * n * sizeof(Contact))
        S.members = <int32_t*>self.scratch("members", n * sizeof(int32_t))
        lay_out(&S.grid, n, dim)
        S.grid.slot_of = <int32_t*>self.scratch("slot_of", n * sizeof(int32_t))
        S.grid.first = <int32_t*>self.scratch("first", (S.grid.n_slots + 4) * sizeof(int32_t))
        S.grid.sorted = <Entry*>self.scratch("sorted", 2 * n * sizeof(Entry))

    cdef void* keep(self, str name, array) except? NULL:
        self.arrays[name] = array
        return NULL if array is None else <void*><size_t>array.ctypes.data

    cdef void* scratch(self, str name, Py_ssize_t n_bytes) except NULL:
        return self.keep(name, np.zeros(n_bytes // sizeof(double) + 1))

    cdef int require_idle(self) except -1:
        if self.busy:
            raise RuntimeError("this filter is in the middle of a step")
        return 0

    def set_limits(self, double separation, double max_step):
        self.require_idle()
        self.state.separation, self.state.max_step = separation, max_step

    def set_walls(self, list obstacles, list edges, bint curved, workspace, scratch):
        """Take encoded sets, as `State` describes them. The last two may be None."""
        cdef State* S = &self.state
        cdef Py_ssize_t n_walls = len(obstacles) + len(edges)
        self.require_idle()
        walls = np.concatenate([*obstacles, *edges, []])
        S.planes = <double*>self.keep("planes", np.empty((S.n_agents + n_walls + 1, S.dim + 1)))
        S.walls = <double*>self.keep("walls", walls)
        S.n_obstacles, S.n_walls, S.curved = len(obstacles), n_walls, curved
        S.workspace = <double*>self.keep("workspace", workspace)
        S.projection = <double*>self.keep("projection", scratch)

    @property
    def nit(self):
        return self.state.nit

    @nit.setter
    def nit(self, value):
        self.state.nit = value

    def step(self, positions, moves, out not None):
        """Tick into `out` and return True, if every argument is just what the kernel takes.

        Returns False, having changed nothing, if one is not, or if the tick fails.
        """
        cdef State* S = &self.state
        cdef Py_ssize_t[2] shape = [S.n_agents, S.dim]
        cdef const double* given_positions
        cdef const double* wishes
        cdef Outcome outcome = REFUSED
        cdef calls.Call call
        calls.begin(&call)
        try:
            calls.lock(&call, &self.busy, "filter")
            given_positions = calls.floats(&call, positions, 2, shape)
            wishes = calls.floats(&call, moves, 2, shape)
            calls.output(&call, out, 2, shape, None)
            if call.fits:
                S.interrupted = calls.interrupted
                with nogil:
                    outcome = tick(S, given_positions, wishes)
                S.interrupted = NULL
            calls.raise_if_interrupted(outcome)
            if outcome == DONE:
                calls.deliver(&call, S.moves)
            return outcome == DONE
        finally:
            calls.end(&call)
