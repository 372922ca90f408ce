"""The information Q of a measurement, as a function of where the sensor and the point are."""

import numpy as np

cimport cython
from libc.math cimport NAN, sqrt

from flockopt_core.linalg.lanes cimport LANES, chunks_for, get_matrix, triangle
from flockopt_core.support.memory cimport reserve
from flockopt_core.support.outcomes cimport CALLBACK, DONE
from flockopt_core.support.wide cimport wide

cpdef enum Kind:
    FALLOFF = 0        # Its parameters are quality, falloff and anisotropy,
    RANGE_BEARING = 1  # and these the deviations of range and bearing.

ctypedef struct Parameters:
    Kind kind
    double first, second, third


cdef inline void radial(
    Py_ssize_t p, Kind kind, Parameters model, const double* position, Lanes* points,
    double max_step, Lanes* Q, bint with_slopes, Lanes* slopes,
) noexcept nogil:
    # With n the direction to the point, and d_ for a derivative in the distance d,
    #     Q = across I + (along - across) n n'
    #     dQ / dx_c = -n_c (d_across I + bend n n') - turn (e_c n' + n e_c')
    # The derivative of n is singular at the point, so what it divides by is at least `max_step`.
    cdef double[3] n, here = [position[0], position[1], position[p - 1]]
    cdef double squared, d, inverse, fall, along, across, d_along, d_across
    cdef double turn, bend, outward, slope
    cdef Py_ssize_t i, a, b, c
    for i in range(LANES):
        squared = 0.0
        for a in range(p):
            n[a] = points[a][i] - here[a]
            squared += n[a] * n[a]
        d = sqrt(squared)
        inverse = 1 / d
        for a in range(p):
            n[a] = n[a] * inverse if d > 0 else 1.0 * (a == 0)
        inverse = inverse * max_step if d > max_step else 1.0
        if kind == FALLOFF:
            fall = 1 / (1 + model.second * d) if d == d else 0.0
            along, d_along = model.first * fall, -model.first * model.second * fall * fall
            d_along *= max_step
            across, d_across = model.third * along, model.third * d_along
        else:  # Nearer than one range deviation, the bearing no longer helps.
            fall = model.second * (d if d > model.first else model.first)
            along, d_along = 1 / (model.first * model.first) if d == d else 0.0, 0.0
            across = 1 / (fall * fall) if d == d else 0.0
            d_across = -2 * across * inverse if d > model.first else 0.0
        turn = (along - across) * inverse
        bend = d_along - d_across - 2 * turn
        for a in range(p):
            for b in range(p):
                if b <= a:
                    outward = (along - across) * (n[a] * n[b])
                    Q[triangle(a) + b][i] = outward + (across if a == b else 0.0)
                    outward = bend * (n[a] * n[b]) + d_across if a == b else bend * (n[a] * n[b])
                    if with_slopes:
                        for c in range(p):
                            slope = -n[c] * outward
                            if c == a or c == b:
                                slope -= turn * (2 * n[c] if a == b else n[a + b - c])
                            slopes[c * triangle(p) + triangle(a) + b][i] = slope


cdef inline void each_chunk(Py_ssize_t p, Kind kind, Parameters model, Query q) noexcept nogil:
    cdef Py_ssize_t number, s, t = triangle(p)
    cdef Lanes* points
    for number in range(q.chunks):
        for s in range(q.n):
            points = q.points + (number * q.views + (s if q.views > 1 else 0)) * p
            if q.slopes == NULL:
                radial(p, kind, model, q.positions + s * p, points, 0.0, q.Q, False, NULL)
            else:
                radial(p, kind, model, q.positions + s * p, points, q.max_step, q.Q, True, q.slopes)
                q.slopes += p * t
            q.Q += t


cdef wide answer(Parameters model, const Query* query) noexcept nogil:
    if query.p == 2 and model.kind == FALLOFF:
        each_chunk(2, FALLOFF, model, query[0])
    elif query.p == 2:
        each_chunk(2, RANGE_BEARING, model, query[0])
    elif model.kind == FALLOFF:
        each_chunk(3, FALLOFF, model, query[0])
    else:
        each_chunk(3, RANGE_BEARING, model, query[0])


cdef Outcome evaluate_radial(const Model* model, const Query* query) noexcept nogil:
    answer((<Parameters*>model.data)[0], query)
    return DONE


cdef class SensorModel:
    """Owns a `Model`, which is a sensor model as the kernels call it."""


@cython.auto_pickle(False)
cdef class Radial(SensorModel):
    """A model with one precision along the line of sight, and another across it."""

    cdef Parameters parameters

    def __cinit__(self, Kind kind, double first, double second, double third=0.0):
        self.parameters = Parameters(kind, first, second, third)
        self.model = Model(evaluate_radial, &self.parameters)

    def matrices(
        self, const double[:, ::1] positions, const double[:, :, :] points, double max_step
    ):
        """Q (n, k, p, p) for points (n or 1, k, p), and with a `max_step` dQ (n, k, p, p, p)."""
        cdef Py_ssize_t n = positions.shape[0], p = positions.shape[1], count = points.shape[1]
        cdef Py_ssize_t s, number, k, c, t = triangle(p)
        results = np.empty((n, count, p, p)), np.empty((n if max_step else 0, count, p, p, p))
        cdef double[:, :, :, ::1] Q = results[0]
        cdef double[:, :, :, :, ::1] dQ = results[1]
        cdef list memory = []
        cdef Lanes* rows = <Lanes*>reserve(memory, (p + t + p * t) * sizeof(Lanes))
        cdef Query q = Query(p, 1, 1, NULL, 1, rows, rows + p, NULL, max_step)
        if max_step:
            q.slopes = q.Q + t
        with nogil:
            for s in range(n):
                q.positions = &positions[s, 0]
                for number in range(chunks_for(count)):
                    for c in range(p):
                        for k in range(number * LANES, (number + 1) * LANES):
                            rows[c][k % LANES] = (
                                points[s if points.shape[0] > 1 else 0, k, c] if k < count else NAN
                            )
                    answer(self.parameters, &q)
                    for k in range(number * LANES, min((number + 1) * LANES, count)):
                        get_matrix(p, q.Q, k % LANES, &Q[s, k, 0, 0])
                        if max_step:
                            for c in range(p):
                                get_matrix(p, q.slopes + c * t, k % LANES, &dQ[s, k, c, 0, 0])
        if max_step:
            np.divide(results[1], max_step, out=results[1])
        return results


cdef int call_back(const Model* model, const Query* query) except -1 with gil:
    return (<Callback>model.data).evaluate(query)


cdef Outcome evaluate_callback(const Model* model, const Query* query) noexcept nogil:
    # The cast leaves an exception set, for `calls.raise_pending`.
    cdef int (*quietly)(const Model*, const Query*) noexcept nogil
    quietly = <int (*)(const Model*, const Query*) noexcept nogil><void*>call_back
    return CALLBACK if quietly(model, query) else DONE


cdef object as_array(const void* data, tuple shape):
    cdef Py_ssize_t length, count = 1
    for length in shape:
        count *= length
    return np.asarray(<double[:count]><double*>data).reshape(shape)


@cython.auto_pickle(False)
cdef class Callback(SensorModel):
    """A Python function that does what `Radial.matrices` does."""

    cdef object function

    def __cinit__(self, function):
        self.function, self.model = function, Model(evaluate_callback, <void*>self)

    cdef int evaluate(self, const Query* q) except -1:
        if q.chunks == 0:
            return 0
        n, p, chunks, lanes = q.n, q.p, q.chunks, <int>LANES
        lower = ..., *np.tril_indices(p)
        points = as_array(q.points, (chunks, q.views, p, lanes)).transpose(1, 0, 3, 2).copy()
        Q, dQ = self.function(
            as_array(q.positions, (n, p)).copy(), points.reshape(q.views, -1, p),
            0.0 if q.slopes == NULL else q.max_step,
        )
        Q = Q[lower].reshape(n, chunks, lanes, -1).transpose(1, 0, 3, 2)
        as_array(q.Q, Q.shape)[...] = Q
        if q.slopes != NULL:  # Only the symmetric part of a derivative changes v' Q v.
            dQ = (dQ + dQ.swapaxes(-1, -2))[lower].reshape(n, chunks, lanes, -1)
            dQ = dQ.transpose(1, 0, 3, 2)
            as_array(q.slopes, dQ.shape)[...] = q.max_step / 2 * dQ
        return 0
