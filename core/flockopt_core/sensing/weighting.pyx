"""The information of each measurement, by the sensor model and that sensor's estimate.

The model at the estimate would be overconfident, as it trusts the direction to the landmark. The
noise covariance is averaged over 2 p sigma points, which span the estimate's uncertainty, instead.
"""

from libc.math cimport NAN, sqrt

from flockopt_core.linalg.jacobi cimport Square, diagonalise, read_lane
from flockopt_core.linalg.lanes cimport (
    LANES, chunks_for, get_matrix, lane_sum, put_matrix, take_lanes, triangle,
)
from flockopt_core.sensing.models cimport Query
from flockopt_core.support.arena cimport take_floats
from flockopt_core.support.outcomes cimport CALLBACK, DONE
from flockopt_core.support.wide cimport wide

# A matrix whose eigenvalues have a ratio below this is singular but for rounding.
cdef double SINGULAR = 1e-13
# Information below this counts as none, since its square would underflow.
cdef double NEGLIGIBLE = 1e-150


cdef inline bint gather(
    Py_ssize_t p, Weighting w, Observation data, Py_ssize_t views, const double* S,
    const double* x,
) noexcept nogil:
    # Fill `centres` and `known`, and return whether a landmark is seen for the first time.
    cdef Py_ssize_t number, s, i, a, at, view, t = triangle(p)
    cdef bint seen, first = False
    for number in range(chunks_for(w.m)):
        for s in range(w.n):
            for i in range(LANES):
                at = min(number * LANES + i, w.m - 1)
                view = (s if views > 1 else 0) * w.m + at
                seen = number * LANES + i < w.m and data.seen[s * w.m + at]
                first |= seen and x[view * p] != x[view * p]
                put_matrix(p, S + view * p * p, w.known, i)
                for a in range(p):
                    w.centres[a][i] = x[view * p + a] if seen else NAN
            w.centres, w.known = w.centres + p, w.known + t
    return first


cdef inline void spread(Py_ssize_t p, Weighting w) noexcept nogil:
    # points = centres +- sqrt(p) standard deviations along each principal axis
    cdef Py_ssize_t number, s, i, k, a, t = triangle(p)
    cdef Square A, V
    cdef Lanes[3][3] axes
    cdef double reach
    cdef Lanes* out
    for number in range(chunks_for(w.m)):
        for s in range(w.n):
            for i in range(LANES):
                read_lane(p, w.known, i, &A)
                diagonalise(p, &A, &V)
                for k in range(p):
                    reach = sqrt(p / A.at[k][k]) if A.at[k][k] > NEGLIGIBLE else 0.0
                    for a in range(p):
                        axes[k][a][i] = reach * V.at[k][a]
            for k in range(2 * p):
                out, reach = w.points + ((number * 2 * p + k) * w.n + s) * p, 1 if k < p else -1
                for a in range(p):
                    for i in range(LANES):
                        out[a][i] = w.centres[a][i] + reach * axes[k % p][a][i]
            w.centres, w.known = w.centres + p, w.known + t


cdef inline void add_inverses(Py_ssize_t p, Lanes* Q, Lanes* total, double* used) noexcept nogil:
    # In each lane where Q is positive definite, total += inv(Q) and used += 1.
    cdef Py_ssize_t i, k, a, b
    cdef Square A, V
    cdef double determinant, size, inverse
    cdef bint definite
    if p == 2:
        for i in range(LANES):
            determinant, size = Q[0][i] * Q[2][i] - Q[1][i] * Q[1][i], Q[0][i] + Q[2][i]
            definite = determinant > SINGULAR * size * size + NEGLIGIBLE * NEGLIGIBLE
            inverse = 1 / determinant if definite else 0.0
            total[0][i] += Q[2][i] * inverse
            total[1][i] -= Q[1][i] * inverse
            total[2][i] += Q[0][i] * inverse
            used[i] += 1.0 if definite else 0.0
    if p == 3:
        for i in range(LANES):
            read_lane(p, Q, i, &A)
            diagonalise(p, &A, &V)
            size = max(A.at[0][0], A.at[1][1], A.at[2][2])
            if min(A.at[0][0], A.at[1][1], A.at[2][2]) > SINGULAR * size + NEGLIGIBLE:
                used[i] += 1.0
                for k in range(p):
                    inverse = 1 / A.at[k][k]
                    for a in range(p):
                        for b in range(a + 1):
                            total[triangle(a) + b][i] += V.at[k][a] * V.at[k][b] * inverse


cdef inline void harmonic_means(Py_ssize_t p, Weighting w) noexcept nogil:
    # inv(mean(inv(Q))) over the sigma points where Q is definite, or with none mean(Q)
    cdef Py_ssize_t number, s, i, k, e, t = triangle(p)
    cdef Lanes[6] noise, mean
    cdef Lanes used, solved
    cdef Lanes* Q
    for number in range(chunks_for(w.m)):
        for s in range(w.n):
            for i in range(LANES):
                used[i] = solved[i] = 0.0
                for e in range(t):
                    noise[e][i] = mean[e][i] = 0.0
            Q = w.Q + (number * 2 * p * w.n + s) * t
            for k in range(2 * p):
                add_inverses(p, Q + k * w.n * t, noise, used)
            add_inverses(p, noise, mean, solved)
            for i in range(LANES):
                for e in range(t):
                    mean[e][i] *= used[i]
            if lane_sum(solved) < LANES:
                for k in range(2 * p):
                    for e in range(t):
                        for i in range(LANES):
                            mean[e][i] += (1 - solved[i]) * (0.5 / p) * Q[k * w.n * t + e][i]
            for i in range(min(<Py_ssize_t>LANES, w.m - number * LANES)):
                get_matrix(p, mean, i, w.information + (s * w.m + number * LANES + i) * p * p)


cdef wide gather_in(
    Py_ssize_t p, Weighting w, Observation data, Py_ssize_t views, const double* S,
    const double* x, bint* first,
) noexcept nogil:
    first[0] = gather(2, w, data, views, S, x) if p == 2 else gather(3, w, data, views, S, x)


cdef wide spread_in(Py_ssize_t p, Weighting w) noexcept nogil:
    if p == 2:
        spread(2, w)
    else:
        spread(3, w)


cdef wide means_in(Py_ssize_t p, Weighting w) noexcept nogil:
    if p == 2:
        harmonic_means(2, w)
    else:
        harmonic_means(3, w)


cdef Outcome start_from_measurements(
    Query query, Weighting w, const Observation* data
) noexcept nogil:
    # Only a first sighting may stand in for the estimate, or its noise would set its own weight.
    cdef Py_ssize_t row, i, a, k, p = query.p, t = triangle(p)
    cdef bint first
    for row in range(query.chunks * w.n):
        for i in range(LANES):
            k = row // w.n * LANES + i
            first = k < w.m and w.centres[row * p][i] != w.centres[row * p][i]
            k += row % w.n * w.m
            for a in range(p):
                w.points[row * p + a][i] = data.y[k * p + a] if first and data.seen[k] else NAN
    if w.model.evaluate(w.model, &query) != DONE:
        return CALLBACK
    for row in range(query.chunks * w.n):
        for i in range(LANES):
            if w.points[row * p][i] == w.points[row * p][i]:
                for a in range(p):
                    w.centres[row * p + a][i] = w.points[row * p + a][i]
                for a in range(t):
                    w.known[row * t + a][i] = w.Q[row * t + a][i]
    return DONE


cdef void lay_out(Weighting* w, Arena* arena) noexcept nogil:
    cdef Py_ssize_t p = w.p, rows = chunks_for(w.m) * w.n, t = triangle(p)
    w.centres, w.known = take_lanes(arena, rows * p), take_lanes(arena, rows * t)
    w.points, w.Q = take_lanes(arena, 2 * p * rows * p), take_lanes(arena, 2 * p * rows * t)
    w.information = take_floats(arena, w.n * w.m * p * p)


cdef Outcome weigh(
    const Weighting* w, Observation* data, const double* positions, Py_ssize_t views,
    const double* S, const double* x,
) noexcept nogil:
    cdef Py_ssize_t p = w.p
    cdef Query query = Query(p, w.n, chunks_for(w.m), positions, w.n, w.points, w.Q, NULL, 0.0)
    cdef bint first
    gather_in(p, w[0], data[0], views, S, x, &first)
    if first and start_from_measurements(query, w[0], data) != DONE:
        return CALLBACK
    spread_in(p, w[0])
    query.chunks *= 2 * p
    if w.model.evaluate(w.model, &query) != DONE:
        return CALLBACK
    means_in(p, w[0])
    data.Q, data.stride = w.information, p * p
    return DONE
