"""The Python object that owns a collision filter's memory, and the way from Python to a tick."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from flockopt_core.collisions.grid cimport Entry
from flockopt_core.collisions.state cimport Agent, Contact, Memory, QUOTA
from flockopt_core.collisions.tick cimport DONE, REFUSED, Outcome, lay_out, lay_out_planes, tick
from flockopt_core.support cimport calls
from flockopt_core.support.loans cimport lend
from flockopt_core.support.memory cimport LayOut, data_of, data_or_null, laid_out, view

BYTES_PER_AGENT = QUOTA * sizeof(Contact) + sizeof(Agent) + 2 * sizeof(Entry) + 128


# What a function that has the kernel on loan can do.
cpdef enum Action:
    STEP = 0
    NIT = 1
    DELAYS = 2


cdef Outcome act(void* state, int64_t action, void** arguments) noexcept nogil:
    # The result goes to the first argument.
    cdef State* S = <State*>state
    cdef Outcome outcome = DONE
    cdef Py_ssize_t i
    if action == STEP:
        outcome = tick(S, <double*>arguments[1], <double*>arguments[2])
        if outcome == DONE:
            memcpy(arguments[0], S.moves, S.n_agents * S.dim * sizeof(double))
    elif action == NIT:
        (<int64_t*>arguments[0])[0] = S.nit
    else:
        for i in range(S.n_agents):
            (<double*>arguments[0])[i] = S.memory[i].delay
    return outcome


@cython.auto_pickle(False)
cdef class Guard:
    """Owns the arrays behind a `State`. Other extensions pass `&guard.state` to `tick`.

    `memory` has a row for each agent, with the fields of a `Memory`.
    """

    def __cinit__(self, Py_ssize_t n, Py_ssize_t dim):
        cdef State* S = &self.state
        S.n_agents, S.dim = n, dim
        whole = laid_out(<LayOut>lay_out, S)
        self.memory = view(whole, S.memory, (n, sizeof(Memory) // sizeof(double)))

    def set_limits(self, double separation, double max_step):
        calls.require_idle(self.busy, "filter")
        self.state.separation, self.state.max_step = separation, max_step

    def set_walls(self, list obstacles, list edges, bint curved, workspace, scratch):
        """Take encoded sets, as `State` describes them. The last two may be None."""
        cdef State* S = &self.state
        cdef State new = S[0]
        calls.require_idle(self.busy, "filter")
        walls = np.concatenate([*obstacles, *edges, []])
        new.n_obstacles, new.n_walls, new.curved = len(obstacles), len(obstacles + edges), curved
        new.walls = <double*>data_of(walls)
        new.workspace = <double*>data_or_null(workspace)
        new.projection = <double*>data_or_null(scratch)
        self.walls = laid_out(<LayOut>lay_out_planes, &new), walls, workspace, scratch
        S[0] = new

    @property
    def nit(self):
        return self.state.nit

    @nit.setter
    def nit(self, value):
        self.state.nit = value

    def lend(self):
        return lend(self, &self.busy, act, &self.state, (self.state.n_agents, self.state.dim))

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
            calls.raise_pending()
            if outcome == DONE:
                calls.deliver(&call, S.moves)
            return outcome == DONE
        finally:
            calls.end(&call)
