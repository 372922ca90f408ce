"""Inexact online gradient descent (Bedi, Sarma and Rajawat, 2018), with optional prediction::

    y' = prox(x - step * (gradient + error))
    v' = v + prediction * rho^2 * (y' - y - v)
    x' = project(y' + v')

v estimates how far the optimum moves in a tick. It integrates the gradient steps, so that a steady
drift is followed without lag. rho is the recent correlation of successive corrections y' - x. It
is near 1 on a smooth drift, and low when they are noise, which would otherwise pump v up for ever.
"""

import numpy as np

from libc.math cimport INFINITY, hypot, pow, sqrt
from libc.string cimport memcpy, memmove, memset

from flockopt_core.costs.signature cimport CFunction
from flockopt_core.linalg.vectors cimport add_scaled, dot, norm
from flockopt_core.regularizers.proximal cimport SET, SET_WORK, prox
from flockopt_core.sets.projections cimport project
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport take_floats
from flockopt_core.support.draws cimport Stream, below, normal, substream
from flockopt_core.support.loans cimport lend
from flockopt_core.support.memory cimport LayOut, laid_out, view
from flockopt_core.support.outcomes cimport CALLBACK, DONE, NOT_FINITE, PROJECTION, REFUSED

# The moments span about five ticks: enough to tell noise, and quick to notice a new drift.
cdef double FORGETTING = 0.8

cdef enum:
    BATCH = 64  # The terms of a sum whose gradients are taken in one call.


cdef inline void add_noise(const Noise* noise, int64_t k, double* g, Py_ssize_t dim) noexcept nogil:
    cdef double slope = norm(g, dim)
    cdef double size = hypot(noise.size * pow(k, -noise.decay), noise.relative * slope)
    cdef Stream stream = substream(noise.key, 2 * k)
    cdef Py_ssize_t c
    if noise.white:
        for c in range(dim):
            g[c] += size / sqrt(dim) * normal(&stream)
    elif slope > 0.0:
        add_scaled(g, -size / slope, g, dim)
    else:
        g[0] = size


cdef void lay_out(State* S, Arena* arena) noexcept nogil:
    S.x, S.corrected = take_floats(arena, S.dim), take_floats(arena, S.dim)
    S.drift, S.correction = take_floats(arena, S.dim), take_floats(arena, S.dim)
    S.moments, S.gradient = take_floats(arena, 2), take_floats(arena, S.dim)
    S.scratch = take_floats(arena, 3 * S.dim)


cdef Outcome tick(State* S, const double* gradient) noexcept nogil:
    cdef Py_ssize_t c, dim = S.dim
    cdef const Settings* T = &S.settings
    cdef int64_t k = S.nit + 1
    cdef double step = T.step * pow(k, -T.decay) if T.decay else T.step
    cdef double* y = S.scratch
    cdef double* ahead = S.scratch + dim
    cdef double* v = S.scratch + 2 * dim
    memmove(S.gradient, gradient, dim * sizeof(double))
    if T.noise.size or T.noise.relative:
        add_noise(&T.noise, k, S.gradient, dim)
    for c in range(dim):
        y[c], v[c] = S.x[c] - step * S.gradient[c], step
    if not norm(y, dim) < INFINITY:
        return NOT_FINITE
    if prox(S.spec, y, dim, v, S.work):
        return PROJECTION
    cdef double rho, products = 0.0, squares = 0.0
    if T.prediction and k > 1:
        for c in range(dim):
            v[c] = y[c] - S.x[c]
        products = FORGETTING * S.moments[0] + 2 * dot(v, S.correction, dim)
        squares = FORGETTING * S.moments[1] + dot(v, v, dim)
        squares += dot(S.correction, S.correction, dim)
        if not squares < INFINITY:
            return NOT_FINITE
        rho = products / squares if products > 0.0 else 0.0
        for c in range(dim):
            v[c] = S.drift[c] + T.prediction * rho * rho * (y[c] - S.corrected[c] - S.drift[c])
            ahead[c] = y[c] + v[c]
        if S.spec[<int>SET] and project(
            <double*><size_t>S.spec[<int>SET], ahead, dim, <double*><size_t>S.spec[<int>SET_WORK]
        ):
            return PROJECTION
    else:
        ahead = y
        memset(v, 0, dim * sizeof(double))
    if not norm(ahead, dim) < INFINITY:
        return NOT_FINITE
    for c in range(dim):
        S.correction[c] = y[c] - S.x[c]
        S.x[c], S.corrected[c], S.drift[c] = ahead[c], y[c], v[c]
    S.nit, S.moments[0], S.moments[1] = k, products, squares
    return DONE


cdef int add_terms(
    State* S, CFunction function, int64_t data, int64_t first, int64_t count, double scale,
    double* points, double* rows,
) noexcept nogil:
    # S.gradient += scale * the gradients of terms first to first + count. `points` repeats x.
    cdef int64_t i, n
    while count > 0:
        n = min(count, <int64_t>BATCH)
        memset(rows, 0, n * S.dim * sizeof(double))
        if function(data, first, first + n, S.dim, scale, <int64_t>points, <int64_t>rows):
            return 1
        for i in range(n):
            add_scaled(S.gradient, 1.0, rows + i * S.dim, S.dim)
        first, count = first + n, count - n
    return 0


cdef int sample_gradient(
    State* S, CFunction function, int64_t data, int64_t first, int64_t terms, int64_t size,
    int64_t* deck, double* points, double* rows,
) noexcept nogil:
    # Estimate the gradient of a sum of terms from `size` of them, drawn without replacement.
    # `deck` holds range(terms), with room for `size` more, and is left in order.
    cdef Stream stream = substream(S.settings.noise.key, 2 * S.nit + 1)
    cdef int64_t i, j
    cdef int failed = 0
    memset(S.gradient, 0, S.dim * sizeof(double))
    memcpy(points, S.x, S.dim * sizeof(double))
    if size == terms:
        for i in range(1, min(terms, <int64_t>BATCH)):
            memcpy(points + i * S.dim, S.x, S.dim * sizeof(double))
        return add_terms(S, function, data, first, terms, 1.0, points, rows)
    for i in range(size):
        j = deck[terms + i] = i + below(&stream, terms - i)
        deck[i], deck[j] = deck[j], deck[i]
        failed = failed or add_terms(
            S, function, data, first + deck[i], 1, <double>terms / size, points, rows
        )
    for i in range(size):
        deck[i], deck[deck[terms + i]] = i, deck[terms + i]
    return failed


# What a function that has the kernel on loan can do.
cpdef enum Action:
    STEP = 0
    NIT = 1
    POINT = 2


cdef Outcome act(void* state, int64_t action, void** arguments) noexcept nogil:
    # The result goes to the first argument.
    cdef State* S = <State*>state
    cdef Outcome outcome = DONE
    if action == STEP:
        outcome = tick(S, <double*>arguments[1])
    if action == NIT:
        (<int64_t*>arguments[0])[0] = S.nit
    elif outcome == DONE:
        memcpy(arguments[0], S.x, S.dim * sizeof(double))
    return outcome


cdef class Learner:
    """Owns a `State`, whose vectors it shows as flat arrays."""

    def __cinit__(self, tuple shape):
        cdef State* S = &self.state
        self.ndim, S.dim = len(shape), 1
        for axis, length in enumerate(shape):
            self.shape[axis] = length
            S.dim *= length
        memory, flat = laid_out(<LayOut>lay_out, S), (S.dim,)
        self.x, self.corrected = view(memory, S.x, flat), view(memory, S.corrected, flat)
        self.drift, self.correction = view(memory, S.drift, flat), view(memory, S.correction, flat)
        self.moments = view(memory, S.moments, (2,))

    def set_up(self, Settings settings, operator):
        """Take new settings and a `Proximal`, unless a tick is under way."""
        cdef size_t spec, work
        spec, work = operator.handle
        calls.require_idle(self.busy, "learner")
        self.state.settings, self.operator_ = settings, operator
        self.state.spec, self.state.work = <double*>spec, <double*>work

    @property
    def nit(self):
        return self.state.nit

    @nit.setter
    def nit(self, value):
        self.state.nit = value

    def lend(self):
        return lend(self, &self.busy, act, &self.state, (self.state.dim,))

    def step(self, gradient, out not None):
        """Tick and fill `out`, and return an `Outcome`: REFUSED if an array is not as needed."""
        cdef Outcome outcome = REFUSED
        cdef calls.Call call
        calls.begin(&call)
        calls.lock(&call, &self.busy, "learner")
        cdef const double* given = calls.floats(&call, gradient, self.ndim, self.shape)
        calls.output(&call, out, self.ndim, self.shape, None)
        if call.fits:
            outcome = tick(&self.state, given)
        if outcome == DONE:
            calls.deliver(&call, self.state.x)
        calls.end(&call)
        return <int>outcome

    def run(
        self, tuple handle, int64_t first, int64_t terms, const int64_t[::1] sizes,
        double[:, ::1] points, double[:, ::1] gradients,
    ):
        """Tick once for each sample size, on successive runs of `terms` agents of a C function.

        Records each tick's point and gradient, and returns an `Outcome`.
        """
        cdef State* S = &self.state
        cdef CFunction function = <CFunction><size_t>handle[0]
        cdef int64_t k, data = handle[1], least = np.min(sizes)
        cdef int64_t[::1] deck = np.arange(2 * terms if least < terms else 1, dtype=np.int64)
        cdef double[:, ::1] room = np.empty((2, min(terms, <int64_t>BATCH) * S.dim))
        cdef Outcome outcome = DONE
        cdef bint failed
        cdef calls.Call call
        calls.begin(&call)
        calls.lock(&call, &self.busy, "learner")
        with nogil:
            for k in range(sizes.shape[0]):
                memcpy(&points[k, 0], S.x, S.dim * sizeof(double))
                failed = sample_gradient(
                    S, function, data, first + k * terms, terms, sizes[k], &deck[0], &room[0, 0],
                    &room[1, 0],
                )
                outcome = CALLBACK if failed else tick(S, S.gradient)
                if outcome != DONE:
                    break
                memcpy(&gradients[k, 0], S.gradient, S.dim * sizeof(double))
        calls.end(&call)
        return <int>outcome
