"""A round of a first-order method: its `send`, the mixing of what was sent, and its `receive`.

A round reads the state of one parity and writes that of the other, so one that fails leaves the
last good state untouched. Its first fault is kept in a `Context`, and spares the rest of the work.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from flockopt_core.costs.handle cimport CFunction
from flockopt_core.linalg.vectors cimport all_finite
from flockopt_core.network.channel cimport Channel
from flockopt_core.network.mixing cimport Block, Weights, mix
from flockopt_core.network.rounds cimport Rounds as AnyRounds
from flockopt_core.regularizers.proximal cimport prox_rows
from flockopt_core.support.outcomes cimport (
    CALLBACK, NOT_FINITE, PROJECTION, RECEIVE_RAISED, SEND_RAISED, WRONG_SHAPE,
)
from flockopt_core.support.wide cimport wide
from flockopt_core.linalg.lanes cimport LANES

from flockopt_core.costs.callback import keep_error

# Gradients that fall below this fraction of their peak leave rounding errors that may matter.
cdef double FALL = 1e-3

ctypedef int64_t (*Half)(int64_t table) noexcept nogil

ctypedef struct Context:
    int64_t nit  # It comes first, because the halves' tables point to it.
    int64_t fault, n, dim, function, data
    const double* operator
    double* work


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


cdef class Rounds(AnyRounds):
    """`state` lists the pairs (even, odd) of each array that is carried over, x first.

    `planes` are those sent in even and in odd rounds. Each is mixed by its `weights` into its array
    of `heard`; if each link has its own message, there are none. `link_starts` is for such methods.
    `tracking` may give the places in `state` of a tracker of the mean gradient, and of the own one.
    """

    cdef Context* context
    cdef readonly object memory, gradients
    cdef double[:, ::1] fresh
    cdef int64_t[:, ::1] state, mixed  # For each array, its addresses and its size or its weights.
    cdef const int64_t[::1] link_starts
    cdef int64_t[:, ::1] tables        # By half and by parity.
    cdef Half halves[2]
    cdef bint sends
    cdef Py_ssize_t tracker, tracked
    cdef CFunction tried
    cdef object in_python, owners, operator, arguments
    cdef CFunction function

    def __init__(
        self, Block block, Channel channel, order, state, tuple planes, weights, heard, link_starts,
        per_link, tracking,
    ):
        self.set_up(block, channel, order, state[0][0].shape, planes)
        self.memory = np.zeros(sizeof(Context) // 8, np.int64)
        self.context = <Context*><size_t>self.memory.ctypes.data
        self.context.n, self.context.dim = self.n, self.dim
        self.fresh = self.gradients = np.empty(self.shape)
        self.state = np.array([
            (even.ctypes.data, odd.ctypes.data, even.size, linked)
            for (even, odd), linked in zip(state, per_link)
        ], np.int64)
        pairs = [(out.ctypes.data, each.address) for out, each in zip(heard, weights)]
        self.mixed = np.array(pairs, np.int64).reshape(-1, 2)
        self.tracker, self.tracked = tracking or (0, 0)
        self.link_starts, self.owners = link_starts, (state, weights, heard)

    def use_halves(self, addresses, tables, in_python):
        """Each half is a compiled function of a table, or else `in_python[half]()`.

        A method may have no first half, and then None in `in_python`.
        """
        self.sends = in_python[0] is not None
        self.halves[0], self.halves[1] = <Half><size_t>addresses[0], <Half><size_t>addresses[1]
        self.tables = np.array([[table.ctypes.data for table in two] for two in tables], np.int64)
        self.in_python, self.arguments = in_python, tables

    def use_operator(self, operator):
        spec, work = operator.handle if operator else (0, 0)
        self.operator = operator
        self.context.operator, self.context.work = <double*><size_t>spec, <double*><size_t>work

    def use_gradient(self, CFunction function):
        self.use(function)

    cdef use(self, CFunction function):
        if function is None:
            raise ValueError("there is no gradient function to use")
        self.function = function
        self.context.function, self.context.data = function.address, function.data

    def try_gradient(self, CFunction function not None):
        """Fill `gradients` with a function's at the estimates, and return an `Outcome`."""
        cdef Context trial = self.context[0]
        cdef Py_ssize_t size = self.n * self.dim
        trial.fault, trial.function, trial.data = 0, function.address, function.data
        gradient(&trial, <double*>self.state[0, self.nit & 1], size, &self.fresh[0, 0], size)
        check(&trial, &self.fresh[0, 0], size)
        self.tried = None if trial.fault else function
        return trial.fault

    def adopt_gradient(self):
        """Carry on with the function just tried. Returns whether the gradients have fallen far."""
        cdef double* y = <double*>self.state[self.tracker, self.nit & 1]
        cdef double* g = <double*>self.state[self.tracked, self.nit & 1]
        cdef const double* fresh = &self.fresh[0, 0]
        cdef Py_ssize_t k
        self.use(self.tried)
        if self.tracker:
            for k in range(self.n * self.dim):
                y[k] += fresh[k] - g[k]
                g[k] = fresh[k]
        return self.has_fallen(fresh, FALL)

    cdef void call(self, int half) noexcept nogil:
        if self.halves[half] != NULL:
            if self.halves[half](self.tables[half, self.nit & 1]) and not self.context.fault:
                self.context.fault = RECEIVE_RAISED if half else SEND_RAISED
            return
        with gil:
            try:
                self.in_python[half]()
            except BaseException as error:
                if not self.context.fault:
                    keep_error(error)
                    self.context.fault = CALLBACK

    cdef int first_half(self) noexcept nogil:
        self.context.nit, self.context.fault = self.nit, 0
        if self.sends:
            self.call(0)
        return self.context.fault

    cdef int second_half(self) noexcept nogil:
        cdef Py_ssize_t k, now = self.nit & 1
        self.context.nit, self.context.fault = self.nit, 0
        for k in range(self.mixed.shape[0]):
            mix(
                <Weights*>self.mixed[k, 1], <double*>self.sent[now, k], <double*>self.mixed[k, 0],
                self.dim, 0, self.n,
            )
        self.call(1)
        for k in range(self.state.shape[0]):
            check(self.context, <double*>self.state[k, 1 - now], self.state[k, 2])
        if self.channel is not None and self.channel.faults.sleep:
            self.keep_sleepers(now)
        return self.context.fault

    cdef void keep_sleepers(self, Py_ssize_t now) noexcept nogil:
        cdef Py_ssize_t i, k, first, count
        for i in range(self.n):
            if self.channel.asleep[i]:
                for k in range(self.state.shape[0]):
                    first = self.link_starts[i] if self.state[k, 3] else i
                    count = self.link_starts[i + 1] - first if self.state[k, 3] else 1
                    memcpy(
                        <double*>self.state[k, 1 - now] + first * self.dim,
                        <double*>self.state[k, now] + first * self.dim,
                        count * self.dim * sizeof(double),
                    )

    cdef void estimates(self, double* out) noexcept nogil:
        self.to_agents(<double*>self.state[0, self.nit & 1], self.dim, out)

    def clear_fault(self):
        fault, self.context.fault = self.context.fault, 0
        return fault

    def gradient(self, const double[:, ::1] at, double[:, ::1] out):
        """`gradient` and `prox`, for a half in Python."""
        gradient(self.context, &at[0, 0], at.size, &out[0, 0], out.size)

    def prox(self, double[:, ::1] x, const double[:, ::1] steps):
        prox(self.context, &x[0, 0], x.size, &steps[0, 0], steps.size)
