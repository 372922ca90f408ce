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

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from flockopt_core.linalg.lanes cimport chunks_for, take_lanes, triangle
from flockopt_core.linalg.padded cimport padded
from flockopt_core.linalg.vectors cimport all_within, dot
from flockopt_core.network.rounds cimport BRIEF
from flockopt_core.sensing cimport forecast as forecasts
from flockopt_core.sensing.balls cimport newton_point
from flockopt_core.sensing.beliefs cimport count_suitable
from flockopt_core.sensing.limits cimport LARGEST, MOST_DIM
from flockopt_core.sensing.models cimport SensorModel
from flockopt_core.sensing.smoothed cimport Chunk, Sums, curvature, evaluate, gather
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport take, take_flags, take_floats
from flockopt_core.support.dimensions cimport apart
from flockopt_core.support.memory cimport LayOut, data_of, laid_out
from flockopt_core.support.wide cimport wide

cdef enum:
    MAX_STEPS = 200

cdef double ROUNDING = 1e-14       # A gap this small, relative to f, cannot be told from zero.
cdef double FIRST_MU = 1.0 / 300   # Of the first gap. More blurs the kinks; less stalls on them.
cdef double INEXACT = 0.002        # A Newton point may be off by this much of the present gap.
cdef double SHORTEST_STEP = 1e-4   # Backtracking ends here, and a new Newton point is found.

cdef object ndarray = np.ndarray, empty = np.empty


cdef inline Gain ascend(
    Py_ssize_t p, Objective* f, const Forecast* forecast, double tol, double* moves, double* work
) noexcept nogil:
    cdef Py_ssize_t iteration, s, k, n = forecast.n, size = f.size
    cdef double* u = work
    cdef double* base = work + size
    cdef double* z = work + 2 * size
    cdef double* g = work + 3 * size
    cdef double* H = work + 4 * size
    cdef double still = 0.0, value = -INFINITY, floor = -INFINITY, bound = INFINITY
    cdef double climb, mu = 0.0, fraction = 1.0
    cdef Sums here
    cdef bint stiff = False
    gather(f, forecast)
    memset(work, 0, 3 * size * sizeof(double))
    memset(moves, 0, size * sizeof(double))
    for iteration in range(MAX_STEPS):
        here = evaluate(f, u, mu, g)
        climb = -dot(g, u, size)  # What a step to the best vertex would gain, were f linear.
        for s in range(n):
            climb += sqrt(dot(g + s * p, g + s * p, p))
        still = here.exact if iteration == 0 else still
        if here.exact > value:
            value = here.exact
            for k in range(size):
                moves[k] = forecast.max_step * u[k]
        bound = min(bound, here.weighted + climb)
        if not bound - value > tol * (value - still) + ROUNDING * fabs(value):
            break

        if iteration == 0:
            mu = FIRST_MU * climb
            for k in range(size):
                u[k] = g[k] / (sqrt(dot(g + k // p * p, g + k // p * p, p)) + sqrt(DBL_MIN))
        elif here.smoothed < floor and fraction > SHORTEST_STEP:  # Backtrack.
            fraction /= 3
            for k in range(size):
                u[k] = base[k] + fraction * (z[k] - base[k])
        else:
            floor, fraction = here.smoothed, 1.0
            curvature(f, mu, H)
            newton_point(p, n, u, g, H, INEXACT * (bound - value), z, H + size * f.width, &stiff)
            if climb < 2 * (here.weighted - here.exact):  # Smoothing is now most of the gap.
                mu, floor = mu / 4, -INFINITY
            memcpy(base, u, size * sizeof(double))
            memcpy(u, z, size * sizeof(double))
    return Gain(value - still, bound - still)


cdef wide ascend_in(
    Objective* f, const Forecast* forecast, double tol, double* moves, double* work, Gain* gain
) noexcept nogil:
    if forecast.p == 2:
        gain[0] = ascend(2, f, forecast, tol, moves, work)
    else:
        gain[0] = ascend(3, f, forecast, tol, moves, work)


cdef void lay_out(Newton* newton, Arena* arena) noexcept nogil:
    cdef const Forecast* forecast = newton.forecast
    cdef Py_ssize_t size = forecast.n * forecast.p, chunks = chunks_for(forecast.m)
    cdef Objective* f = &newton.objective
    f.p, f.size, f.width, f.D = forecast.p, size, padded(size), forecast.slopes
    f.B, f.rows = take_lanes(arena, chunks * triangle(f.p)), take_lanes(arena, chunks * size)
    f.chunks = <Chunk*>take(arena, chunks * sizeof(Chunk))
    newton.work = take_floats(arena, f.width * (2 * size + 11))


cdef Gain solve(Newton* newton, double tol, double* moves) noexcept nogil:
    cdef Gain gain
    ascend_in(&newton.objective, newton.forecast, tol, moves, newton.work, &gain)
    return gain


# All that one call of `plan` needs.
ctypedef struct Planning:
    Forecast forecast
    Newton newton
    unsigned char* seen


cdef void lay_out_planning(Planning* planning, Arena* arena) noexcept nogil:
    planning.newton.forecast = &planning.forecast
    forecasts.lay_out(&planning.forecast, arena)
    lay_out(&planning.newton, arena)
    planning.seen = take_flags(arena, planning.forecast.n * planning.forecast.m)


cdef bint in_range_or_unknown(const double* x, Py_ssize_t m, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i, c
    if all_within(x, m * p, LARGEST):
        return True
    for i in range(m):
        if not all_within(x + i * p, p, LARGEST):
            for c in range(p):
                if x[i * p + c] == x[i * p + c]:
                    return False
    return True


cdef tuple best_plan(Planning* planning, const double* positions, double max_range, double tol):
    cdef Forecast* f = &planning.forecast
    cdef Py_ssize_t s, i
    cdef unsigned char* seen = NULL
    cdef Gain gain
    if max_range < INFINITY:
        seen = planning.seen
        for s in range(f.n):
            for i in range(f.m):
                seen[s * f.m + i] = apart(f.p, positions + s * f.p, f.goals + i * f.p) <= max_range
    forecasts.drop_finished(f)
    forecasts.linearise(f, positions, seen, False)
    calls.raise_pending()
    moves = empty((f.n, f.p))
    cdef double* out = <double*>data_of(moves)
    with nogil:
        gain = solve(&planning.newton, tol, out)
    return moves, gain.found, gain.bound


def plan(
    SensorModel model, double max_range, positions, estimates, information, tau, double max_step,
    double tol, check_size,
):
    """The moves (n, p), their gain over standing still, and a bound on the best gain.

    Returns None unless the arrays are just what the kernels take and their numbers are good:
    positions (n, p), estimates (m, p), information (m, p, p), and tau (m,) or a float.
    `check_size(n, m, p)` is called before much memory is taken.
    """
    if type(positions) is not ndarray or type(estimates) is not ndarray:
        return None
    sensors, landmarks = positions.shape, estimates.shape
    if len(sensors) != 2 or len(landmarks) != 2:
        return None
    cdef Py_ssize_t k, n = sensors[0], m = landmarks[0], p = sensors[1]
    cdef Py_ssize_t[2] of_sensors = [n, p]
    cdef Py_ssize_t[3] of_landmarks = [m, p, p]
    cdef double[2 * MOST_DIM * MOST_DIM] work
    cdef double same = tau if type(tau) is float else 0.0
    cdef Planning planning
    cdef Forecast* f = &planning.forecast
    cdef calls.Call call
    calls.begin(&call)
    cdef const double* here = calls.floats(&call, positions, 2, of_sensors)
    cdef const double* x = calls.floats(&call, estimates, 2, of_landmarks)
    cdef const double* S = calls.floats(&call, information, 3, of_landmarks)
    cdef const double* each = NULL if same != 0 else calls.floats(&call, tau, 1, of_landmarks)
    try:
        if not (
            call.fits and n > 0 and m > 0 and 2 <= p <= MOST_DIM
            and all_within(here, n * p, LARGEST) and in_range_or_unknown(x, m, p)
            and count_suitable(S, NULL, m, p, work) == m
        ):
            return None
        if <double>n * (m + n) > BRIEF:
            check_size(n, m, p)
        f.model, f.n, f.m, f.p, f.views, f.max_step = &model.model, n, m, p, 1, max_step
        _memory = laid_out(<LayOut>lay_out_planning, &planning)
        for k in range(m):
            f.tau[k] = same if each == NULL else each[k]
            if not 0 < f.tau[k] < INFINITY:
                return None
        memcpy(f.goals, x, m * p * sizeof(double))
        memcpy(f.S, S, m * p * p * sizeof(double))
        return best_plan(&planning, here, max_range, tol)
    finally:
        calls.end(&call)
