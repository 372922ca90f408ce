"""A round of a first-order method: its `send`, the mixing of what was sent, and its `receive`.

A round reads the state of one parity and writes that of the other, so one that fails leaves the
last good state untouched. Its first fault is kept in a `Context`, and spares the rest of the work.
"""

import numpy as np

from cpython.object cimport PyObject
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from flockopt_core.costs.handle cimport CFunction
from flockopt_core.linalg.lanes cimport LANES
from flockopt_core.linalg.vectors cimport all_finite
from flockopt_core.network.channel cimport Channel
from flockopt_core.network.mixing cimport Block, Weights, mix
from flockopt_core.network.rounds cimport Agents, Iteration, Round, has_fallen, to_agents
from flockopt_core.regularizers.proximal cimport prox_rows
from flockopt_core.support.memory cimport data_of, reserve
from flockopt_core.support.outcomes cimport (
    CALLBACK, NOT_FINITE, PROJECTION, RECEIVE_RAISED, SEND_RAISED, WRONG_SHAPE, Outcome,
)
from flockopt_core.support.wide cimport wide

from flockopt_core.costs.callback import keep_error

# Gradients that fall below this fraction of their peak leave rounding errors that may matter.
cdef double FALL = 1e-3

ctypedef struct Context:
    int64_t nit  # It comes first, because the halves' tables point to it.
    int64_t fault, n, dim, function, data
    const double* operator
    double* work

# A half is a compiled function of a table of addresses, or else a function in Python.
ctypedef struct Half:
    int64_t (*compiled)(int64_t table) noexcept nogil
    int64_t tables[2]  # For even and for odd rounds.
    PyObject* in_python

# An array that is carried from round to round, with a row for each agent or for each link.
ctypedef struct Carried:
    double* planes[2]
    Py_ssize_t size
    bint per_link

# Where a sent array goes once it is mixed.
ctypedef struct Mixed:
    double* heard
    const Weights* weights

ctypedef struct State:
    Round round
    Agents agents
    Context* context
    Half sending, receiving
    Carried* carried  # x comes first.
    Mixed* mixed
    Py_ssize_t n_carried, n_mixed
    const int64_t* link_starts


cdef wide check(Context* context, const double* x, Py_ssize_t size) noexcept nogil:
    # A sum is finite only if its terms are, and takes a third of the time of testing each.
    cdef double[LANES] sums
    cdef Py_ssize_t k, lane, whole = size // LANES
    for lane in range(LANES):
        sums[lane] = 0.0
    for k in range(whole):
        for lane in range(LANES):
            sums[lane] += x[k * LANES + lane]
    if all_finite(sums, LANES) and all_finite(x + whole * LANES, size - whole * LANES):
        return
    if not context.fault and not all_finite(x, size):
        context.fault = NOT_FINITE


cdef inline bint accepts(
    Context* context, const double* x, Py_ssize_t size, Py_ssize_t other_size
) noexcept nogil:
    if not context.fault and not size == other_size == context.n * context.dim:
        context.fault = WRONG_SHAPE
    check(context, x, size)
    return not context.fault


ctypedef int64_t (*Gradient)(
    int64_t, int64_t, int64_t, int64_t, double, const double*, double*
) noexcept nogil


cdef api void gradient(
    Context* context, const double* at, Py_ssize_t size, double* out, Py_ssize_t out_size
) noexcept nogil:
    if at == out and not context.fault:
        context.fault = WRONG_SHAPE
    if accepts(context, at, size, out_size):
        memset(out, 0, size * sizeof(double))
        if (<Gradient>context.function)(context.data, 0, context.n, context.dim, 1.0, at, out):
            context.fault = CALLBACK


cdef api void prox(
    Context* context, double* x, Py_ssize_t size, const double* steps, Py_ssize_t steps_size
) noexcept nogil:
    if context.operator != NULL and accepts(context, x, size, steps_size):
        if prox_rows(context.operator, x, context.n, context.dim, steps, context.work):
            context.fault = PROJECTION


cdef void call(const Half* half, Context* context, Outcome if_it_raises) noexcept nogil:
    if half.compiled != NULL:
        if half.compiled(half.tables[context.nit & 1]) and not context.fault:
            context.fault = if_it_raises
        return
    with gil:
        try:
            (<object>half.in_python)()
        except BaseException as error:
            if not context.fault:
                keep_error(error)
                context.fault = CALLBACK


cdef Outcome send(Round* round) noexcept nogil:
    cdef State* S = <State*>round
    S.context.nit, S.context.fault = round.nit, 0
    call(&S.sending, S.context, SEND_RAISED)
    return <Outcome>S.context.fault


cdef Outcome receive(Round* round) noexcept nogil:
    cdef State* S = <State*>round
    cdef Py_ssize_t k, now = round.nit & 1
    S.context.nit, S.context.fault = round.nit, 0
    for k in range(S.n_mixed):
        mix(S.mixed[k].weights, round.sent[now][k], S.mixed[k].heard, S.agents.dim, 0, S.agents.n)
    call(&S.receiving, S.context, RECEIVE_RAISED)
    for k in range(S.n_carried):
        check(S.context, S.carried[k].planes[1 - now], S.carried[k].size)
    if round.links != NULL and round.links.faults.sleep:
        for k in range(S.n_carried):
            keep_sleepers(S, &S.carried[k], now)
    return <Outcome>S.context.fault


cdef void keep_sleepers(const State* S, const Carried* array, Py_ssize_t now) noexcept nogil:
    cdef Py_ssize_t i, first, count, dim = S.agents.dim
    for i in range(S.agents.n):
        if S.round.links.asleep[i]:
            first, count = i, 1
            if array.per_link:
                first, count = S.link_starts[i], S.link_starts[i + 1] - S.link_starts[i]
            memcpy(
                array.planes[1 - now] + first * dim, array.planes[now] + first * dim,
                count * dim * sizeof(double),
            )


cdef Half half_of(size_t address, tables, in_python) except *:
    cdef Half half
    half.compiled = <int64_t (*)(int64_t) noexcept nogil>address
    half.tables[0], half.tables[1] = tables[0].ctypes.data, tables[1].ctypes.data
    half.in_python = <PyObject*>in_python
    return half


cdef class Rounds(Iteration):
    """`state` lists the pairs (even, odd) of each array that is carried over, x first.

    `planes` are those sent in even and in odd rounds. Each is mixed by its `weights` into its array
    of `heard`; if each link has its own message, there are none. `link_starts` is for such methods.
    `tracking` may give the places in `state` of a tracker of the mean gradient, and of the own one.
    """

    cdef State state
    cdef readonly object memory, gradients
    cdef double[:, ::1] fresh
    cdef const int64_t[::1] link_starts
    cdef Py_ssize_t tracker, tracked
    cdef CFunction function, tried
    cdef list owners
    cdef object halves, operator

    def __init__(
        self, Block block, Channel channel, order, state, tuple planes, weights, heard, link_starts,
        per_link, tracking,
    ):
        cdef State* S = &self.state
        self.round, self.planes, self.owners = &S.round, planes, [state, weights, heard]
        self.set_up(&S.agents, block, channel, order, state[0][0].shape)
        self.memory = np.zeros(sizeof(Context) // 8, np.int64)
        S.context = <Context*>data_of(self.memory)
        S.context.n, S.context.dim = S.agents.n, S.agents.dim
        self.fresh = self.gradients = np.empty(self.shape)
        self.tracker, self.tracked = tracking or (0, 0)
        self.link_starts = link_starts
        S.link_starts = &self.link_starts[0]

        S.n_carried, S.n_mixed = len(state), min(len(heard), len(weights))
        S.carried = <Carried*>reserve(self.owners, S.n_carried * sizeof(Carried))
        S.mixed = <Mixed*>reserve(self.owners, S.n_mixed * sizeof(Mixed))
        for k, (even, odd) in enumerate(state):
            S.carried[k].planes[0] = <double*>data_of(even)
            S.carried[k].planes[1] = <double*>data_of(odd)
            S.carried[k].size, S.carried[k].per_link = even.size, per_link[k]
        for k in range(S.n_mixed):
            S.mixed[k] = Mixed(<double*>data_of(heard[k]), &(<Block?>weights[k]).weights)

        S.round.receive, S.round.n_sent = receive, len(planes[0])
        for parity in range(2):
            S.round.sent[parity] = <double**>reserve(self.owners, S.round.n_sent * sizeof(double*))
            for k, plane in enumerate(planes[parity]):
                S.round.sent[parity][k] = <double*>data_of(plane)

    def use_halves(self, addresses, tables, in_python):
        """Each half is a compiled function of a table, or else `in_python[half]()`.

        A method may have no first half, and then None in `in_python`.
        """
        self.halves = tables, tuple(in_python)
        self.state.sending = half_of(addresses[0], tables[0], in_python[0])
        self.state.receiving = half_of(addresses[1], tables[1], in_python[1])
        self.round.send = NULL
        if in_python[0] is not None:
            self.round.send = send

    cdef inline double* carried(self, Py_ssize_t k) noexcept nogil:
        return self.state.carried[k].planes[self.round.nit & 1]

    def use_operator(self, operator):
        spec, work = operator.handle if operator else (0, 0)
        self.operator = operator
        self.state.context.operator = <double*><size_t>spec
        self.state.context.work = <double*><size_t>work

    def use_gradient(self, CFunction function):
        self.use(function)

    cdef use(self, CFunction function):
        if function is None:
            raise ValueError("there is no gradient function to use")
        self.function = function
        self.state.context.function, self.state.context.data = function.address, function.data

    def try_gradient(self, CFunction function not None):
        """Fill `gradients` with a function's at the estimates, and return an `Outcome`."""
        cdef Context trial = self.state.context[0]
        cdef Py_ssize_t size = trial.n * trial.dim
        trial.fault, trial.function, trial.data = 0, function.address, function.data
        gradient(&trial, self.carried(0), size, &self.fresh[0, 0], size)
        check(&trial, &self.fresh[0, 0], size)
        self.tried = None if trial.fault else function
        return trial.fault

    def adopt_gradient(self):
        """Carry on with the function just tried. Returns whether the gradients have fallen far."""
        cdef double* y = self.carried(self.tracker)
        cdef double* g = self.carried(self.tracked)
        cdef const double* fresh = &self.fresh[0, 0]
        cdef Py_ssize_t k
        self.use(self.tried)
        if self.tracker:
            for k in range(self.state.context.n * self.state.context.dim):
                y[k] += fresh[k] - g[k]
                g[k] = fresh[k]
        return has_fallen(&self.state.agents, fresh, FALL)

    cdef void estimates(self, double* out) noexcept nogil:
        to_agents(&self.state.agents, self.carried(0), self.state.context.dim, out)

    def clear_fault(self):
        fault, self.state.context.fault = self.state.context.fault, 0
        return fault

    def gradient(self, const double[:, ::1] at, double[:, ::1] out):
        """`gradient` and `prox`, for a half in Python."""
        gradient(self.state.context, &at[0, 0], at.size, &out[0, 0], out.size)

    def prox(self, double[:, ::1] x, const double[:, ::1] steps):
        prox(self.state.context, &x[0, 0], x.size, &steps[0, 0], steps.size)
