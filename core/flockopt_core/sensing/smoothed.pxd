# The centralised planner's objective, smoothed, with its gradient and Hessian.
#
# Landmarks are stored in chunks of LANES. Every loop over a chunk then has a constant length, and
# becomes vector code. A symmetric matrix is its lower triangle, row by row: t = p (p + 1) / 2 rows
# of lanes. A "form" is the t coefficients that give v' M w from those of M.

from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memset

from flockopt_core.lmi.eigen cimport negative_definite
from flockopt_core.sensing.small cimport Square, diagonalise

cdef enum:
    LANES = 16

# What an evaluation finds out about a chunk, and the Hessian needs.
ctypedef struct Chunk:
    double values[4][LANES]     # The p eigenvalues, and then tau.
    double weights[4][LANES]    # Of those, in the soft minimum.
    double own[3][6][LANES]     # The form of each eigenvector with itself,
    double across[3][6][LANES]  # and that of the eigenvectors j > k, at j + k - 1.
    double kinks[LANES]         # How many more than one of the weights are not zero.

ctypedef struct Objective:
    Py_ssize_t size, n_chunks  # size = n p, the length of u.
    Py_ssize_t width           # Of a row of the Hessian.
    double* terms              # (n_chunks, 1 + size, t, LANES): B, and then each D_k.
    Chunk* chunks
    double* rows               # Scratch, (size, n_chunks, LANES).

ctypedef struct Sums:
    double exact, smoothed, weighted


cdef inline double lane_sum(const double* x) noexcept nogil:
    cdef double[4] sums
    cdef Py_ssize_t i
    for i in range(4):
        sums[i] = (x[i] + x[4 + i]) + (x[8 + i] + x[12 + i])
    return (sums[0] + sums[2]) + (sums[1] + sums[3])


cdef inline double chunks_dot(const double* x, const double* y, Py_ssize_t count) noexcept nogil:
    cdef double[LANES] sums
    cdef Py_ssize_t number, i
    for i in range(LANES):
        sums[i] = 0.0
    for number in range(count):
        for i in range(LANES):
            sums[i] += x[number * LANES + i] * y[number * LANES + i]
    return lane_sum(sums)


cdef inline void gather(
    Py_ssize_t p, Objective* f, Py_ssize_t m, const double* S, const double* Q, const double* dQ,
    const double* tau, double max_step,
) noexcept nogil:
    # Store the unfinished landmarks. Padding has tau = 0 and a huge B.
    cdef Py_ssize_t i, j, a, b, s, c, e, count = 0, t = p * (p + 1) // 2, n = f.size // p
    cdef double[9] negated
    cdef double[9] work
    cdef double total
    cdef double* lane
    for i in range(m):
        for e in range(p * p):
            negated[e] = -S[i * p * p + e]
        if negative_definite(negated, p, -(1 - 1e-15) * tau[i], work):
            continue
        lane = f.terms + count // LANES * (1 + f.size) * t * LANES + count % LANES
        f.chunks[count // LANES].values[p][count % LANES] = tau[i]
        count += 1
        for a in range(p):
            for b in range(a + 1):
                e, total = a * (a + 1) // 2 + b, S[(i * p + a) * p + b]
                for s in range(n):
                    total += Q[((s * m + i) * p + a) * p + b]
                    for c in range(p):
                        j = (((s * m + i) * p + c) * p + a) * p + b
                        lane[((1 + s * p + c) * t + e) * LANES] = max_step * dQ[j]
                lane[e * LANES] = total
    f.n_chunks = (count + LANES - 1) // LANES
    for i in range(count, f.n_chunks * LANES):
        lane = f.terms + i // LANES * (1 + f.size) * t * LANES + i % LANES
        f.chunks[i // LANES].values[p][i % LANES] = 0.0
        for e in range((1 + f.size) * t):
            lane[e * LANES] = 0.0
        for a in range(p):
            lane[a * (a + 3) // 2 * LANES] = min(1e30 * f.chunks[0].values[p][0], 1e300)


cdef inline void decompose_2(const double* M, Chunk* chunk) noexcept nogil:
    # M = mean I + r [[c, s], [s, -c]], with c and s of twice the eigenvectors' angle.
    cdef Py_ssize_t i
    cdef double mean, half, off, r, c, s
    for i in range(LANES):
        mean, half = (M[i] + M[2 * LANES + i]) / 2, (M[i] - M[2 * LANES + i]) / 2
        half, off = half + (1e-150 if half >= 0.0 else -1e-150), M[LANES + i]
        r = sqrt(half * half + off * off)
        c, s = half * (1 / r), off * (1 / r)
        chunk.values[0][i], chunk.values[1][i] = mean - r, mean + r
        chunk.own[0][0][i] = chunk.own[1][2][i] = (1 - c) / 2
        chunk.own[1][0][i] = chunk.own[0][2][i] = (1 + c) / 2
        chunk.own[0][1][i], chunk.own[1][1][i] = -s, s
        chunk.across[0][0][i], chunk.across[0][1][i], chunk.across[0][2][i] = -s / 2, c, s / 2


cdef inline void decompose_3(const double* M, Chunk* chunk) noexcept nogil:
    cdef Square A, V
    cdef Py_ssize_t i, j, k, a, b, e
    cdef double form
    for i in range(LANES):
        for a in range(3):
            for b in range(a + 1):
                A.at[a][b] = A.at[b][a] = M[(a * (a + 1) // 2 + b) * LANES + i]
        diagonalise(3, &A, &V)
        for j in range(3):
            chunk.values[j][i] = A.at[j][j]
            for k in range(j + 1):
                for e in range(6):
                    a = (e > 0) + (e > 2)
                    b = e - a * (a + 1) // 2
                    form = V.at[j][a] * V.at[k][b] + (V.at[j][b] * V.at[k][a] if b < a else 0.0)
                    if k == j:
                        chunk.own[j][e][i] = form
                    else:
                        chunk.across[j + k - 1][e][i] = form


cdef inline void weigh(Py_ssize_t p, Chunk* chunk, double mu, Sums* sums) noexcept nogil:
    # The soft minimum of each lane's p + 1 values. Most lanes have one far below the rest.
    cdef double[LANES] lowest
    cdef double near, total, exact, excess
    cdef Py_ssize_t i, j
    for i in range(LANES):
        lowest[i], near = chunk.values[p][i], -1.0
        for j in range(p):
            lowest[i] = min(lowest[i], chunk.values[j][i])
        for j in range(p + 1):
            chunk.weights[j][i] = 1.0 if chunk.values[j][i] - lowest[i] <= 20 * mu else 0.0
            near += chunk.weights[j][i]
        chunk.kinks[i] = near
    exact = lane_sum(lowest)
    sums.exact, sums.smoothed = sums.exact + exact, sums.smoothed + exact
    sums.weighted += exact
    for i in range(LANES if lane_sum(chunk.kinks) > 0 else 0):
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
    Py_ssize_t t, const double* form, const double* D, double* out
) noexcept nogil:
    # out[i] = form[:, i] @ D[:, i]
    cdef double[LANES] total
    cdef Py_ssize_t i, e
    for i in range(LANES):
        total[i] = form[i] * D[i]
        for e in range(1, t):
            total[i] += form[e * LANES + i] * D[e * LANES + i]
    for i in range(LANES):
        out[i] = total[i]


cdef inline Sums evaluate(
    Py_ssize_t p, Objective* f, const double* u, double mu, double* g
) noexcept nogil:
    # f, the smoothed f and the weighted sum at u. Sets g to the gradient of the last two.
    cdef Py_ssize_t number, i, j, k, e, t = p * (p + 1) // 2, stride = t * LANES
    cdef Sums sums = Sums(0.0, 0.0, 0.0)
    cdef double[6 * LANES] M
    cdef const double* B
    cdef Chunk* chunk
    cdef double[LANES] slopes
    memset(f.rows, 0, f.size * LANES * sizeof(double))
    for number in range(f.n_chunks):
        B, chunk = f.terms + number * (1 + f.size) * stride, f.chunks + number
        for i in range(stride):
            M[i] = B[i] + u[0] * B[stride + i]
        for k in range(1, f.size):
            for i in range(stride):
                M[i] += u[k] * B[(1 + k) * stride + i]
        if p == 2:
            decompose_2(M, chunk)
        else:
            decompose_3(M, chunk)
        weigh(p, chunk, mu, &sums)
        for e in range(t):  # M becomes the derivative of the weighted sum in M.
            for i in range(LANES):
                M[e * LANES + i] = chunk.weights[0][i] * chunk.own[0][e][i]
                for j in range(1, p):
                    M[e * LANES + i] += chunk.weights[j][i] * chunk.own[j][e][i]
        for k in range(f.size):
            apply(t, M, B + (1 + k) * stride, slopes)
            for i in range(LANES):
                f.rows[k * LANES + i] += slopes[i]
    for k in range(f.size):
        g[k] = lane_sum(f.rows + k * LANES)
    return sums


cdef inline void add_turning(
    Py_ssize_t p, Objective* f, Py_ssize_t j, Py_ssize_t k, double mu, double* H
) noexcept nogil:
    # The curvature that comes from the turning of eigenvectors j and k.
    cdef Py_ssize_t number, i, c, e, t = p * (p + 1) // 2, length = f.n_chunks * LANES
    cdef double[6 * LANES] form
    cdef double apart, rise, root
    cdef const Chunk* chunk
    for number in range(f.n_chunks):
        chunk = f.chunks + number
        for i in range(LANES):
            apart, rise = fabs(chunk.values[k][i] - chunk.values[j][i]), chunk.weights[j][i]
            rise = fabs(rise - (chunk.weights[k][i] if apart > 1e-6 * mu else 0.0))
            root = sqrt(2 * rise / (apart if apart > 1e-6 * mu else mu))
            for e in range(t):
                form[e * LANES + i] = root * chunk.across[j + k - 1][e][i]
        for c in range(f.size):
            apply(
                t, form, f.terms + (number * (1 + f.size) + 1 + c) * t * LANES,
                f.rows + c * length + number * LANES,
            )
    for c in range(f.size):
        for e in range(c + 1):
            H[c * f.width + e] += chunks_dot(f.rows + c * length, f.rows + e * length, f.n_chunks)


cdef inline void add_kink(
    Py_ssize_t p, Objective* f, Py_ssize_t number, Py_ssize_t i, double mu, double* H
) noexcept nogil:
    # The curvature that comes from each pair of terms that compete for one landmark's minimum.
    cdef Py_ssize_t j, k, c, e, t = p * (p + 1) // 2
    cdef const Chunk* chunk = f.chunks + number
    cdef const double* D = f.terms + (number * (1 + f.size) + 1) * t * LANES + i
    cdef double* row = f.rows
    cdef double rival, weight
    for j in range(p + 1):
        for k in range(j):
            weight = chunk.weights[j][i] * chunk.weights[k][i]
            for c in range(f.size if weight > 1e-9 else 0):
                row[c] = 0.0
                for e in range(t):
                    rival = chunk.own[j][e][i] if j < p else 0.0
                    row[c] += (chunk.own[k][e][i] - rival) * D[(c * t + e) * LANES]
                for e in range(c + 1):
                    H[c * f.width + e] += weight / mu * row[c] * row[e]


cdef inline void curvature(Py_ssize_t p, Objective* f, double mu, double* H) noexcept nogil:
    # Minus the Hessian of the smoothed f, where it was last evaluated. mu must be positive.
    cdef Py_ssize_t j, k
    memset(H, 0, f.size * f.width * sizeof(double))
    for j in range(p):
        for k in range(j):
            add_turning(p, f, j, k, mu, H)
    for j in range(f.n_chunks):
        for k in range(LANES if lane_sum(f.chunks[j].kinks) > 0 else 0):
            if f.chunks[j].kinks[k] > 0:
                add_kink(p, f, j, k, mu, H)
    for j in range(f.size):
        for k in range(j):
            H[k * f.width + j] = H[j * f.width + k]
