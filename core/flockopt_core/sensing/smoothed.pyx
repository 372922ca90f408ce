"""The centralised planner's objective, smoothed, with its gradient and Hessian.

A "form" is the t coefficients that give v' M w from the t entries of M.
"""

from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memset

from flockopt_core.linalg.jacobi cimport Square, diagonalise, read_lane
from flockopt_core.linalg.lanes cimport (
    LANES, Lanes, add_combination, chunks_for, lane_sum, lanes_dot, put_matrix, triangle,
)
from flockopt_core.linalg.padded cimport add_fours
from flockopt_core.linalg.two_by_two cimport Spectrum, spectrum
from flockopt_core.linalg.vectors cimport max_magnitude
from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.support.wide cimport wide

cdef enum:
    HORIZON = 20  # A value this many mu above the least has a weight below 3e-9, and gets none.

cdef inline void gather_in(Py_ssize_t p, Objective* f, const Forecast* forecast) noexcept nogil:
    # B = S + Q.sum(0). Padding has tau = 0, and a B so far above it that it is never a kink.
    cdef Py_ssize_t number, run, i, _, e, t = triangle(p), n = forecast.n
    cdef const Py_ssize_t* landmark = forecast.landmark
    cdef double far_above = 1e30, largest = 1e300
    cdef Lanes[6] B
    cdef Lanes* Q = forecast.Q
    cdef double* tau
    f.n_chunks = chunks_for(forecast.count)
    for number in range(f.n_chunks):
        run = min(<Py_ssize_t>LANES, forecast.count - number * LANES)
        tau = f.chunks[number].values[p]
        for i in range(run):
            put_matrix(p, forecast.S + landmark[i] * p * p, B, i)
            tau[i] = forecast.tau[landmark[i]]
        for i in range(run, LANES):
            tau[i] = 0.0
            for e in range(t):
                B[e][i] = 0.0
            for e in range(p):
                B[triangle(e) + e][i] = min(far_above * tau[0], largest)
        for _ in range(n):
            for e in range(t):
                for i in range(LANES):
                    B[e][i] += Q[e][i]
            Q += t
        for e in range(t):
            for i in range(LANES):
                f.B[number * t + e][i] = B[e][i]
        landmark += LANES


cdef inline void decompose_2(Lanes* M, Chunk* chunk) noexcept nogil:
    cdef Py_ssize_t i
    cdef Spectrum pair
    cdef double c, s  # Of twice the eigenvectors' angle.
    for i in range(LANES):
        pair = spectrum(M[0][i], M[1][i], M[2][i], True)
        c, s = pair.half * (1 / pair.radius), pair.off * (1 / pair.radius)
        chunk.values[0][i], chunk.values[1][i] = pair.mean - pair.radius, pair.mean + pair.radius
        chunk.own[0][0][i] = chunk.own[1][2][i] = (1 - c) / 2
        chunk.own[1][0][i] = chunk.own[0][2][i] = (1 + c) / 2
        chunk.own[0][1][i], chunk.own[1][1][i] = -s, s
        chunk.across[0][0][i], chunk.across[0][1][i], chunk.across[0][2][i] = -s / 2, c, s / 2


cdef inline void decompose_3(Lanes* M, Chunk* chunk) noexcept nogil:
    cdef Square A, V
    cdef Py_ssize_t i, j, k, a, b, e
    cdef double form
    for i in range(LANES):
        read_lane(3, M, i, &A)
        diagonalise(3, &A, &V)
        for j in range(3):
            chunk.values[j][i] = A.at[j][j]
            for k in range(j + 1):
                for e in range(6):
                    a = (e > 0) + (e > 2)
                    b = e - triangle(a)
                    form = V.at[j][a] * V.at[k][b] + (V.at[j][b] * V.at[k][a] if b < a else 0.0)
                    if k == j:
                        chunk.own[j][e][i] = form
                    else:
                        chunk.across[j + k - 1][e][i] = form


cdef inline void soft_minimum(Py_ssize_t p, Chunk* chunk, double mu, Sums* sums) noexcept nogil:
    # Of each lane's p + 1 values. Most lanes have one far below the rest.
    cdef Lanes lowest
    cdef double near, total, exact, excess
    cdef Py_ssize_t i, j
    for i in range(LANES):
        lowest[i], near = chunk.values[p][i], -1.0
        for j in range(p):
            lowest[i] = min(lowest[i], chunk.values[j][i])
        for j in range(p + 1):
            chunk.weights[j][i] = 1.0 if chunk.values[j][i] - lowest[i] <= HORIZON * mu else 0.0
            near += chunk.weights[j][i]
        chunk.kinks[i] = near
    exact = lane_sum(lowest)
    sums.exact, sums.smoothed = sums.exact + exact, sums.smoothed + exact
    sums.weighted += exact
    if lane_sum(chunk.kinks) > 0:
        for i in range(LANES):
            if chunk.kinks[i] > 0:
                total = 0.0
                for j in range(p + 1):
                    if chunk.weights[j][i] > 0 and chunk.values[j][i] > lowest[i]:
                        chunk.weights[j][i] = exp((lowest[i] - chunk.values[j][i]) / mu)
                    total += chunk.weights[j][i]
                for j in range(p + 1):
                    chunk.weights[j][i] /= total
                    excess = chunk.values[j][i] - lowest[i]
                    sums.weighted += chunk.weights[j][i] * excess
                sums.smoothed -= mu * log(total)


cdef inline void apply(
    Py_ssize_t t, Lanes* form, Lanes* D, double* out, bint adding
) noexcept nogil:
    # out[i] = form[:, i] @ D[:, i], or +=
    cdef Lanes total
    cdef Py_ssize_t i, e
    for i in range(LANES):
        total[i] = form[0][i] * D[0][i]
        for e in range(1, t):
            total[i] += form[e][i] * D[e][i]
    for i in range(LANES):
        out[i] = out[i] + total[i] if adding else total[i]


cdef inline Sums evaluate_in(
    Py_ssize_t p, Objective* f, const double* u, double mu, double* g
) noexcept nogil:
    cdef Py_ssize_t number, i, j, k, e, t = triangle(p), size = f.size
    cdef Sums sums = Sums(0.0, 0.0, 0.0)
    cdef Lanes[6] M
    cdef bint moved = max_magnitude(u, size) > 0
    cdef Lanes* D
    cdef Lanes* rows = f.rows
    cdef Chunk* chunk
    memset(rows, 0, size * sizeof(Lanes))
    for number in range(f.n_chunks):
        D, chunk = f.D + number * size * t, f.chunks + number
        add_combination(M, f.B + number * t, u, D, t, p)  # M = B + u @ D
        k = p
        while k < size and moved:
            add_combination(M, M, u + k, D + k * t, t, p)
            k += p
        if p == 2:
            decompose_2(M, chunk)
        else:
            decompose_3(M, chunk)
        soft_minimum(p, chunk, mu, &sums)
        for e in range(t):  # M becomes the derivative of the weighted sum in M.
            for i in range(LANES):
                M[e][i] = chunk.weights[0][i] * chunk.own[0][e][i]
                for j in range(1, p):
                    M[e][i] += chunk.weights[j][i] * chunk.own[j][e][i]
        for k in range(size):
            apply(t, M, D + k * t, rows[k], True)
    for k in range(size):
        g[k] = lane_sum(rows[k])
    return sums


cdef inline void add_turning(
    Py_ssize_t p, Objective* f, Py_ssize_t j, Py_ssize_t k, double mu, double* H
) noexcept nogil:
    # The curvature that comes from the turning of eigenvectors j and k.
    cdef Py_ssize_t number, i, c, e, t = triangle(p), count = f.n_chunks, size = f.size
    cdef Lanes[6] form
    cdef Lanes* rows = f.rows
    cdef double apart, rise, root
    cdef double tie = 1e-6 * mu  # Any nearer, a divided difference is better taken as its limit.
    cdef Chunk* chunk
    for number in range(count):
        chunk = f.chunks + number
        for i in range(LANES):
            apart, rise = fabs(chunk.values[k][i] - chunk.values[j][i]), chunk.weights[j][i]
            rise = fabs(rise - (chunk.weights[k][i] if apart > tie else 0.0))
            root = sqrt(2 * rise / (apart if apart > tie else mu))
            for e in range(t):
                form[e][i] = root * chunk.across[j + k - 1][e][i]
        for c in range(size):
            apply(t, form, f.D + (number * size + c) * t, rows[c * count + number], False)
    for c in range(size):
        for e in range(c + 1):
            H[c * f.width + e] += lanes_dot(rows + c * count, rows + e * count, count)


cdef inline void add_kink(
    Py_ssize_t p, Objective* f, Py_ssize_t number, Py_ssize_t i, double mu, double* H
) noexcept nogil:
    # The curvature that comes from each pair of terms that compete for one landmark's minimum.
    cdef Py_ssize_t j, k, c, e, t = triangle(p)
    cdef Chunk* chunk = f.chunks + number
    cdef Lanes* D = f.D + number * f.size * t
    cdef double* row = <double*>f.rows
    cdef double[6] form
    cdef double weight, total
    memset(row, 0, f.width * sizeof(double))
    for j in range(p + 1):
        for k in range(j):
            weight = chunk.weights[j][i] * chunk.weights[k][i] / mu
            if weight == 0:
                continue
            for e in range(t):
                form[e] = chunk.own[k][e][i] - (chunk.own[j][e][i] if j < p else 0.0)
            for c in range(f.size):
                total = 0.0
                for e in range(t):
                    total += form[e] * D[c * t + e][i]
                row[c] = total
            for c in range(f.size):
                add_fours(H + c * f.width, weight * row[c], row, c + 1)


cdef inline void curvature_in(Py_ssize_t p, Objective* f, double mu, double* H) noexcept nogil:
    cdef Py_ssize_t j, k
    memset(H, 0, f.size * f.width * sizeof(double))
    for j in range(p):
        for k in range(j):
            add_turning(p, f, j, k, mu, H)
    for j in range(f.n_chunks):
        if lane_sum(f.chunks[j].kinks) > 0:
            for k in range(LANES):
                if f.chunks[j].kinks[k] > 0:
                    add_kink(p, f, j, k, mu, H)
    for j in range(f.size):
        for k in range(j):
            H[k * f.width + j] = H[j * f.width + k]


# The entry points pass the dimension on as a constant.

cdef wide gather_any(Objective* f, const Forecast* forecast) noexcept nogil:
    if f.p == 2:
        gather_in(2, f, forecast)
    else:
        gather_in(3, f, forecast)


cdef wide evaluate_any(
    Objective* f, const double* u, double mu, double* g, Sums* out
) noexcept nogil:
    out[0] = evaluate_in(2, f, u, mu, g) if f.p == 2 else evaluate_in(3, f, u, mu, g)


cdef wide curvature_any(Objective* f, double mu, double* H) noexcept nogil:
    if f.p == 2:
        curvature_in(2, f, mu, H)
    else:
        curvature_in(3, f, mu, H)


cdef void gather(Objective* f, const Forecast* forecast) noexcept nogil:
    gather_any(f, forecast)


cdef Sums evaluate(Objective* f, const double* u, double mu, double* g) noexcept nogil:
    cdef Sums sums
    evaluate_any(f, u, mu, g, &sums)
    return sums


cdef void curvature(Objective* f, double mu, double* H) noexcept nogil:
    curvature_any(f, mu, H)
