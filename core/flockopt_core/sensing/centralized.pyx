"""The best linearised plan, with a duality gap to prove it.

With u the moves in units of the longest step, and M_i = B_i + sum_k u_k D_ik::

    maximise  f(u) = sum_i min(tau_i, least eigenvalue of M_i)   subject to  |u_s| <= 1.

Replace each minimum by a soft minimum of temperature mu, with weights w on tau and on the
eigenvalues. For any such weights, with g the gradient of the weighted sum, concavity gives

    f(best) <= (the weighted sum at u) + sum_s |g_s| - g'u.

One Frank-Wolfe step comes close, but more of them stall at the kinks on which the optimum sits.
Newton steps on the smoothed f take over while mu falls.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from flockopt_core.sensing.balls cimport newton_point, padded
from flockopt_core.sensing.smoothed cimport (
    Chunk, LANES, Objective, Sums, curvature, evaluate, gather,
)
from flockopt_core.vectors cimport dot
from flockopt_core.wide cimport wide

ctypedef struct Problem:
    Py_ssize_t n, m
    const double* S
    const double* Q
    const double* dQ
    const double* tau
    double max_step, tol
    double* moves  # These three are the answer.
    double gain, bound


cdef inline void ascend(Py_ssize_t p, Problem* P, Objective* f, double* work) noexcept nogil:
    cdef Py_ssize_t iteration, s, k, size = f.size
    cdef double* u = work
    cdef double* base = work + size
    cdef double* z = work + 2 * size
    cdef double* g = work + 3 * size
    cdef double* H = work + 4 * size
    cdef double still = 0.0, value = -INFINITY, floor = -INFINITY, bound = INFINITY
    cdef double climb, mu = 0.0, fraction = 1.0
    cdef Sums here
    gather(p, f, P.m, P.S, P.Q, P.dQ, P.tau, P.max_step)
    memset(work, 0, 3 * size * sizeof(double))
    for iteration in range(200):
        here = evaluate(p, f, u, mu, g)
        climb = -dot(g, u, size)  # What a step to the best vertex would gain, were f linear.
        for s in range(P.n):
            climb += sqrt(dot(g + s * p, g + s * p, p))
        still = here.exact if iteration == 0 else still
        if here.exact > value:
            value = here.exact
            for k in range(size):
                P.moves[k] = P.max_step * u[k]
        bound = min(bound, here.weighted + climb)
        if not bound - value > P.tol * (value - still) + 1e-14 * fabs(value):
            break

        if iteration == 0:
            mu = climb / 300
            for k in range(size):
                u[k] = g[k] / (sqrt(dot(g + k // p * p, g + k // p * p, p)) + 1e-300)
        elif here.smoothed < floor and fraction > 1e-4:  # Backtrack.
            fraction /= 3
            for k in range(size):
                u[k] = base[k] + fraction * (z[k] - base[k])
        else:
            floor, fraction = here.smoothed, 1.0
            curvature(p, f, mu, H)
            newton_point(p, P.n, u, g, H, 0.002 * (bound - value), z, H + size * f.width)
            if climb < 2 * (here.weighted - here.exact):  # Smoothing is now most of the gap.
                mu, floor = mu / 4, -INFINITY
            memcpy(base, u, size * sizeof(double))
            memcpy(u, z, size * sizeof(double))
    P.gain, P.bound = value - still, bound - still


cdef wide ascend_in(Py_ssize_t p, Problem* P, Objective* f, double* work) noexcept nogil:
    if p == 2:
        ascend(2, P, f, work)
    else:
        ascend(3, P, f, work)


def plan(
    const double[:, :, ::1] S, const double[:, :, :, ::1] Q, const double[:, :, :, :, ::1] dQ,
    const double[::1] tau, double max_step, double tol,
):
    """The moves (n, p), their gain over standing still, and a bound on the best gain.

    S is (m, p, p), Q (n, m, p, p) and dQ (n, m, p, p, p). Landmarks whose S has reached tau are
    left out. It stops once the bound is within `tol` of the gain.
    """
    cdef Py_ssize_t n = Q.shape[0], m = S.shape[0], p = S.shape[1], size = n * p
    cdef Py_ssize_t lanes = (m + LANES - 1) // LANES * LANES, t = p * (p + 1) // 2
    cdef Py_ssize_t kept = sizeof(Chunk) // sizeof(double) // LANES
    result = np.zeros((n, p))
    cdef double[:, ::1] moves = result
    cdef Problem P = Problem(
        n, m, &S[0, 0, 0], &Q[0, 0, 0, 0], &dQ[0, 0, 0, 0, 0], &tau[0], max_step, tol,
        &moves[0, 0], 0.0, 0.0,
    )
    cdef size_t length = lanes * ((1 + size) * t + kept + size) + padded(size) * (2 * size + 11) + 8
    cdef void* memory = malloc(length * sizeof(double))
    if memory == NULL:
        raise MemoryError
    cdef Objective f
    f.size, f.width = size, padded(size)
    f.terms = <double*>((<size_t>memory + 63) // 64 * 64)  # On a cache line.
    f.chunks = <Chunk*>(f.terms + lanes * (1 + size) * t)
    f.rows = <double*>f.chunks + lanes * kept
    with nogil:
        ascend_in(p, &P, &f, f.rows + lanes * size)
    free(memory)
    return result, P.gain, P.bound
