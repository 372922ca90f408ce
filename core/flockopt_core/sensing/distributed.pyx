"""The default planner: projected subgradient ascent in which sensor s owns only its move u.

The team wants to raise the least eigenvalue of S + sum_s (Q + slopes u) for each unfinished
landmark, with u in units of the longest step. Each sensor tracks the mean of those terms by dynamic
consensus. With v the eigenvector of the least eigenvalue, the subgradient in its own move is the
weighted sum over landmarks of v' slopes v.

A multiple of I changes no eigenvector. So every matrix is shifted until its last entry is zero, and
that entry is left out, which in the plane saves a third of the work.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from flockopt_core.linalg.jacobi cimport Square, diagonalise, least, read_lane
from flockopt_core.linalg.lanes cimport (
    LANES, add_combination, chunks_for, lane_sum, lanes_dot, take_lanes, triangle,
)
from flockopt_core.linalg.two_by_two cimport Spectrum, spectrum
from flockopt_core.linalg.vectors cimport dot
from flockopt_core.network.mixing cimport Weights, mix
from flockopt_core.support.arena cimport take_floats
from flockopt_core.support.outcomes cimport DONE, Outcome
from flockopt_core.support.wide cimport wide

# Unless lagging landmarks count for more, a mission ends with a long walk to a remote one. The
# weight is 1 / progress^2, with progress counted from here so that the weight stays finite.
cdef double HEAD_START = 0.02


cdef inline void put_shifted(
    Py_ssize_t p, const double* matrix, Lanes* rows, Py_ssize_t lane
) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(p):
        for b in range(min(a + 1, p - 1)):
            rows[triangle(a) + b][lane] = matrix[a * p + b] - (matrix[p * p - 1] if a == b else 0.0)


cdef inline void shift(Py_ssize_t p, Lanes* matrices, Lanes* rows) noexcept nogil:
    cdef Py_ssize_t a, b, i, e
    for a in range(p):
        for b in range(min(a + 1, p - 1)):
            e = triangle(a) + b
            for i in range(LANES):
                rows[e][i] = matrices[e][i] - (matrices[triangle(p) - 1][i] if a == b else 0.0)


cdef inline void take(Py_ssize_t p, Arrays w, const Forecast* f, bint prioritise) noexcept nogil:
    cdef Py_ssize_t s, k, c, i, at, number, t = triangle(p), length = w.chunks * (t - 1)
    cdef double progress
    cdef Lanes last
    cdef Lanes* slopes
    cdef Lanes* weights
    memset(w.known, 0, w.views * length * sizeof(Lanes))
    memset(w.weights, 0, w.views * w.chunks * sizeof(Lanes))
    for s in range(w.views):
        for k in range(f.count):
            at, number, i = s * f.m + f.landmark[k], s * w.chunks + k // LANES, k % LANES
            put_shifted(p, f.S + at * p * p, w.known + number * (t - 1), i)
            if f.goals[at * p] == f.goals[at * p]:
                progress = f.least[at] / f.tau[f.landmark[k]] + HEAD_START if prioritise else 1.0
                w.weights[number][i] = 1 / (progress * progress)
    for s in range(w.n):
        weights = w.weights + (s if w.views > 1 else 0) * w.chunks
        for number in range(w.chunks):
            shift(p, f.Q + (number * w.n + s) * t, w.tracked + s * length + number * (t - 1))
        for c in range(p):
            memset(last, 0, sizeof(Lanes))
            for number in range(w.chunks):
                slopes = f.slopes + ((number * w.n + s) * p + c) * t
                shift(p, slopes, w.slopes + (s * p + c) * length + number * (t - 1))
                for i in range(LANES):
                    last[i] += weights[number][i] * slopes[t - 1][i]
            w.uniform[s * p + c], w.u[s * p + c] = lane_sum(last), 0.0
        w.squares[s] = 0.0


cdef inline void find_forms(Py_ssize_t p, Arrays w, Py_ssize_t view) noexcept nogil:
    cdef Py_ssize_t number, i, e, a, b, j, rows = triangle(p) - 1
    cdef Lanes* known = w.known + view * w.chunks * rows
    cdef Lanes* mixed = w.mixed + view * w.chunks * rows
    cdef Lanes* forms = w.forms
    cdef Lanes[6] M
    cdef Lanes weight
    cdef Spectrum pair
    cdef Square A, V
    cdef double factor, n_total = w.n_total
    memset(M[rows], 0, sizeof(Lanes))
    for number in range(w.chunks):
        for i in range(LANES):
            weight[i] = w.weights[view * w.chunks + number][i]
            for e in range(rows):
                M[e][i] = known[e][i] + n_total * mixed[e][i]
        if p == 2:
            for i in range(LANES):
                pair = spectrum(0.0, M[1][i], M[0][i], True)
                factor = weight[i] / pair.radius
                forms[0][i], forms[1][i] = (weight[i] + factor * pair.half) / 2, -factor * pair.off
        if p == 3:
            for i in range(LANES):
                for e in range(rows):
                    forms[e][i] = 0.0
                if weight[i] > 0:
                    read_lane(p, M, i, &A)
                    diagonalise(p, &A, &V)
                    j = least(p, &A)
                    for a in range(p):
                        for b in range(min(a + 1, p - 1)):
                            factor = weight[i] if a == b else 2 * weight[i]
                            forms[triangle(a) + b][i] = factor * V.at[j][a] * V.at[j][b]
        known, mixed, forms = known + rows, mixed + rows, forms + rows


cdef inline void climb(
    Py_ssize_t p, Arrays w, Py_ssize_t s, Py_ssize_t k, double* change
) noexcept nogil:
    # Step k of sensor s, of length 2 / sqrt(k sum |g|^2), projected onto the unit ball.
    cdef Py_ssize_t c, length = w.chunks * (triangle(p) - 1)
    cdef double[3] g
    cdef double* u = w.u + s * p
    cdef double factor
    for c in range(p):
        g[c] = w.uniform[s * p + c] + lanes_dot(w.forms, w.slopes + (s * p + c) * length, length)
    w.squares[s] += dot(g, g, p)
    factor = 2 / sqrt(k * w.squares[s]) if w.squares[s] > 0 else 0.0
    for c in range(p):
        g[c] = u[c] + factor * g[c]
    factor = 1 / sqrt(max(dot(g, g, p), 1.0))
    for c in range(p):
        change[c] = factor * g[c] - u[c]
        u[c] += change[c]


cdef inline void one_round(Py_ssize_t p, Arrays w, const Weights* W, Py_ssize_t k) noexcept nogil:
    # If all hear all, every sensor has the same view: the mean of what they track. It is then
    # worked out once, and each sensor's change goes straight into it.
    cdef Py_ssize_t s, c, length = w.chunks * (triangle(p) - 1)
    cdef bint common = w.views < w.n
    cdef double[3] change
    cdef Lanes* mixed
    cdef Lanes* tracked
    if k == 1 or not common:
        mix(W, <double*>w.tracked, <double*>w.mixed, length * LANES, 0, w.views)
    for s in range(w.n):
        if s < w.views:
            find_forms(p, w, s)
        climb(p, w, s, k, change)
        mixed = w.mixed if common else w.mixed + s * length
        tracked = w.mixed if common else w.tracked + s * length
        if common:
            for c in range(p):
                change[c] /= w.n
        add_combination(tracked, mixed, change, w.slopes + s * p * length, length, p)


cdef wide take_in(Arrays w, const Forecast* f, bint prioritise) noexcept nogil:
    if f.p == 2:
        take(2, w, f, prioritise)
    else:
        take(3, w, f, prioritise)


cdef wide round_in(Py_ssize_t p, Arrays w, const Weights* W, Py_ssize_t k) noexcept nogil:
    if p == 2:
        one_round(2, w, W, k)
    else:
        one_round(3, w, W, k)


cdef Outcome receive(Round* round) noexcept nogil:
    cdef Ascent* ascent = <Ascent*>round
    round_in(ascent.forecast.p, ascent.arrays, round.weights, round.nit + 1)
    return DONE


cdef void lay_out(Ascent* ascent, Arena* arena) noexcept nogil:
    cdef Arrays* w = &ascent.arrays
    cdef Py_ssize_t n = ascent.forecast.n, p = ascent.forecast.p
    cdef Py_ssize_t chunks = chunks_for(ascent.forecast.m), length = chunks * (triangle(p) - 1)
    ascent.round.receive, w.n = receive, n
    w.known, w.weights = take_lanes(arena, w.views * length), take_lanes(arena, w.views * chunks)
    w.slopes, w.uniform = take_lanes(arena, n * p * length), take_floats(arena, n * p)
    w.tracked, w.mixed = take_lanes(arena, w.n_total * length), take_lanes(arena, w.views * length)
    w.forms, w.u = take_lanes(arena, length), take_floats(arena, n * p)
    w.squares = take_floats(arena, n)


cdef void start(Ascent* ascent) noexcept nogil:
    ascent.arrays.chunks, ascent.round.nit = chunks_for(ascent.forecast.count), 0
    take_in(ascent.arrays, ascent.forecast, ascent.prioritise)


cdef void get_tracked(const Ascent* ascent, Py_ssize_t row, double* matrices) noexcept nogil:
    cdef Py_ssize_t k, a, b, p = ascent.forecast.p, rows = triangle(p) - 1
    cdef Lanes* tracked = ascent.arrays.tracked + row * ascent.arrays.chunks * rows
    for k in range(ascent.forecast.count):
        matrices[p * p - 1] = 0.0
        for a in range(p):
            for b in range(min(a + 1, p - 1)):
                matrices[a * p + b] = tracked[k // LANES * rows + triangle(a) + b][k % LANES]
                matrices[b * p + a] = matrices[a * p + b]
        matrices += p * p


cdef void put_tracked(Ascent* ascent, Py_ssize_t row, const double* matrices) noexcept nogil:
    cdef Py_ssize_t k, p = ascent.forecast.p, rows = triangle(p) - 1
    cdef Lanes* tracked = ascent.arrays.tracked + row * ascent.arrays.chunks * rows
    memset(tracked, 0, ascent.arrays.chunks * rows * sizeof(Lanes))
    for k in range(ascent.forecast.count):
        put_shifted(p, matrices + k * p * p, tracked + k // LANES * rows, k % LANES)
