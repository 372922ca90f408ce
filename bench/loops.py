"""Baselines as plain Numba loops: what a skilled user would write for one problem in an afternoon.

They check no input, and each knows its problem's sizes and kind of cost.
"""

import math

import numba
import numpy as np

loop = numba.njit(fastmath=True, error_model="numpy")


@numba.njit(inline="always")
def mix(indptr, indices, weights, x, mixed):
    for i in range(len(x)):
        for c in range(x.shape[1]):
            total = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                total += weights[k] * x[indices[k], c]
            mixed[i, c] = total


@loop
def mixing(indptr, indices, weights, x, rounds):
    x, mixed = x.copy(), x.copy()
    for _ in range(rounds):
        mix(indptr, indices, weights, x, mixed)
        x, mixed = mixed, x
    return x


@loop
def chebyshev(indptr, indices, shifted, values, rho, mean, allowed):
    previous, x, mixed, omega = values.copy(), values.copy(), values.copy(), 2.0
    mix(indptr, indices, shifted, values, x)
    while (np.abs(x - mean) > allowed).any():
        for _ in range(16):
            omega = 1 / (1 - omega * rho**2 / 4)
            mix(indptr, indices, shifted, x, mixed)
            for k in range(x.size):
                previous.flat[k] = omega * mixed.flat[k] + (1 - omega) * previous.flat[k]
            previous, x = x, previous
    return x


@loop
def consensus_tick(indptr, indices, weights, values, state):
    x, last, moved = state[0], state[1], state[2]
    for k in range(x.size):
        moved.flat[k], last.flat[k] = x.flat[k] + values.flat[k] - last.flat[k], values.flat[k]
    mix(indptr, indices, weights, moved, x)


@numba.njit(inline="always")
def track_gradients(A, b, x, y, g, fresh):
    for i in range(len(x)):
        fresh[:] = 0.0
        for row in range(A.shape[1]):
            residual = -b[i, row]
            for c in range(len(fresh)):
                residual += A[i, row, c] * x[i, c]
            for c in range(len(fresh)):
                fresh[c] += residual * A[i, row, c]
        for c in range(len(fresh)):
            y[i, c], g[i, c] = y[i, c] + fresh[c] - g[i, c], fresh[c]


@loop
def solver_tick(indptr, indices, weights, A, b, step, rounds, state):
    x, y, g, sent, fresh = state[0], state[1], state[2], state[3], state[4, 0]
    track_gradients(A, b, x, y, g, fresh)
    for _ in range(rounds):
        for k in range(x.size):
            sent.flat[k] = x.flat[k] - step * y.flat[k]
        mix(indptr, indices, weights, sent, x)
        for k in range(x.size):
            sent.flat[k] = y.flat[k]
        mix(indptr, indices, weights, sent, y)
        track_gradients(A, b, x, y, g, fresh)


@loop
def admm(H, b, listener, opposite, local_step, step, penalty, loss, delay, rounds, rng):
    (n, dim), links, ring = b.shape, len(listener), delay + 1
    x, pull, z = np.zeros((n, dim)), np.zeros((n, dim)), np.zeros((links, dim))
    sent, last, arrivals = (
        np.zeros((ring, links, dim)),
        np.full(links, -1),
        np.full((ring, links), -1),
    )
    for k in range(rounds):
        now = k % ring
        for i in range(n):
            for r in range(dim):
                pull[i, r] = x[i, r] / step - b[i, r]
                for c in range(dim):
                    pull[i, r] -= H[i, r, c] * x[i, c]
        for e in range(links):
            for c in range(dim):
                pull[listener[e], c] += z[e, c]
        for i in range(n):
            for c in range(dim):
                x[i, c] = local_step[i] * pull[i, c]
        for e in range(links):
            for c in range(dim):
                sent[now, e, c] = 2 * penalty * x[listener[e], c] - z[e, c]
            draw = rng.random()
            if draw >= loss:
                arrivals[(k + int((draw - loss) / (1 - loss) * ring)) % ring, e] = k
        for e in range(links):
            if arrivals[now, e] > last[e]:
                last[e] = arrivals[now, e]
                for c in range(dim):
                    z[e, c] = (z[e, c] + sent[last[e] % ring, opposite[e], c]) / 2
    return x


@loop
def online_tick(x, gradient, step, centre, radius):
    squares = 0.0
    for c in range(len(x)):
        x[c] -= step * gradient[c]
        squares += (x[c] - centre[c]) ** 2
    if squares > radius**2:
        for c in range(len(x)):
            x[c] = centre[c] + (x[c] - centre[c]) * (radius / math.sqrt(squares))


@loop
def online_stream(H, bs, step, centre, radius):
    x, gradient = centre.copy(), centre.copy()
    for b in bs:
        for r in range(len(x)):
            total = b[r]
            for c in range(len(x)):
                total += H[r, c] * x[c]
            gradient[r] = total
        online_tick(x, gradient, step, centre, radius)
    return x


@loop
def project_2_by_2(A):
    out = np.empty_like(A)
    for k in range(len(A)):
        a, b, d = A[k, 0, 0], A[k, 0, 1], A[k, 1, 1]
        mean, radius = (a + d) / 2, math.sqrt((a - d) ** 2 / 4 + b * b)
        high, low = max(mean + radius, 0.0), max(mean - radius, 0.0)
        share = (high - low) / (2 * radius)
        out[k, 0, 0] = (high + low) / 2 + share * (a - mean)
        out[k, 1, 1] = (high + low) / 2 + share * (d - mean)
        out[k, 0, 1] = out[k, 1, 0] = share * b
    return out


@loop
def project_3_by_3(A):
    """Eigenvalues by the cosine formula, and the projection as a polynomial in the matrix."""
    out = np.empty_like(A)
    for k in range(len(A)):
        mean = (A[k, 0, 0] + A[k, 1, 1] + A[k, 2, 2]) / 3
        a, d, f = A[k, 0, 0] - mean, A[k, 1, 1] - mean, A[k, 2, 2] - mean
        b, c, e = A[k, 0, 1], A[k, 0, 2], A[k, 1, 2]
        size = math.sqrt((a * a + d * d + f * f + 2 * (b * b + c * c + e * e)) / 6)
        determinant = a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)
        angle = math.acos(min(max(determinant / (2 * size**3), -1.0), 1.0)) / 3
        high = mean + 2 * size * math.cos(angle)
        low = mean + 2 * size * math.cos(angle + 2 * math.pi / 3)
        middle = 3 * mean - high - low
        lone, other, keep = (high, low, 0.0) if middle < 0 else (low, high, 1.0)
        share = (max(lone, 0.0) - keep * lone) / ((lone - middle) * (lone - other))
        for i in range(3):
            for j in range(3):
                square = A[k, i, 0] * A[k, 0, j] + A[k, i, 1] * A[k, 1, j] + A[k, i, 2] * A[k, 2, j]
                product = square - (middle + other) * A[k, i, j] + middle * other * (i == j)
                out[k, i, j] = keep * A[k, i, j] + share * product
    return out


@loop
def noisy_paths(start, gamma, noise, dt, paths, steps, rng):
    """The example of `sde.example` by Euler-Maruyama."""
    ends, heard, slope = np.empty((paths, 4, 2)), (2, 3, 1, 0), np.empty((8, 2))
    for path in range(paths):
        y = start.copy()
        for _ in range(steps):
            for i in range(4):
                for c in range(2):
                    apart = y[i, c] - y[heard[i], c]
                    slope[i, c] = -gamma * apart - y[4 + i, c] + y[4 + heard[i], c]
                    slope[4 + i, c] = apart
            share = 1 / (1 + math.exp(y[2, 1] - y[2, 0] - 2))
            slope[0, 0], slope[0, 1] = slope[0, 0] - y[0, 0] + 4, slope[0, 1] - y[0, 1] + 3
            slope[1, 0], slope[1, 1] = slope[1, 0] - 1, slope[1, 1] - 3
            slope[2, 0], slope[2, 1] = slope[2, 0] - share, slope[2, 1] - 1 + share
            slope[3, 0] -= 4 * y[3, 0] + 2 * y[3, 1] + 2
            slope[3, 1] -= 2 * y[3, 0] + 10 * y[3, 1] + 28
            for k in range(16):
                y.flat[k] += dt * slope.flat[k] + noise * math.sqrt(dt) * rng.standard_normal()
        ends[path] = y[:4]
    return ends


@loop
def squared_distances(y, x):
    out = np.empty((len(y), len(x)))
    for j in range(len(y)):
        for i in range(len(x)):
            out[j, i] = (y[j, 0] - x[i, 0]) ** 2 + (y[j, 1] - x[i, 1]) ** 2
    return out


@loop
def tracker_moves(x, targets, agent, nu, mean_move, step, rho):
    """One dual step of the tracker, given the assignment."""
    n, centre, total, weight = len(x), x.sum() / len(x), 0j, 0.0
    a, b, y = np.full(n, 2.0), centre - x, targets.view(np.complex128)[:, 0]
    for j in range(len(y)):
        a[agent[j]] += nu[j]
        b[agent[j]] += nu[j] * (y[j] - x[agent[j]])
    for i in range(n):
        a[i] = 1 / max(a[i], length(b[i] + mean_move) / step)
        total, weight = total + a[i] * b[i], weight + a[i]
    shared, mean_move = total / (n - weight), 0j
    for i in range(n):
        u = (b[i] + shared) * a[i]
        u *= step / max(length(u), step)
        x[i], mean_move = x[i] + u, mean_move + u / n
    for j in range(len(y)):
        ratio = min(max(length(x[agent[j]] - y[j]) / rho, 0.5), 2.0)
        nu[j] = min(max((nu[j] + 2) * ratio - 2, 0.0), 2e8)
    return mean_move


@numba.njit(inline="always")
def length(z):
    return math.sqrt(z.real * z.real + z.imag * z.imag)


@loop
def filter_tick(indptr, indices, weights, y, seen, Q, shares, mixed, out):
    """States in the plane. A belief is five numbers."""
    n, m = seen.shape
    for i in range(n):
        for s in range(m):
            if seen[i, s]:
                j, t = (i, s) if len(Q) > 1 else (0, 0)
                a, b, d = Q[j, t, 0, 0], Q[j, t, 0, 1], Q[j, t, 1, 1]
                u, v = y[i, s, 0], y[i, s, 1]
                for k, news in enumerate((a, b, d, a * u + b * v, b * u + d * v)):
                    shares[i, 5 * s + k] += news
    mix_rows(indptr, indices, weights, shares, mixed)
    for i in range(n):
        for s in range(m):
            a, b, d, u, v = mixed[i, 5 * s : 5 * s + 5]
            scale = 1 / (a * d - b * b)
            out[i, s, 0], out[i, s, 1] = (d * u - b * v) * scale, (a * v - b * u) * scale


@loop
def mix_rows(indptr, indices, weights, x, mixed):
    """For long rows."""
    for i in range(len(x)):
        row = mixed[i]
        row[:] = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            other, weight = x[indices[k]], weights[k]
            for c in range(len(row)):
                row[c] += weight * other[c]


@numba.njit(inline="always")
def eliminate(table, width):
    for k in range(4):
        scale = 1 / table[k, k]
        for c in range(k + 1, width):
            table[k, c] *= scale
        for r in range(4):
            if r != k:
                for c in range(k + 1, width):
                    table[r, c] -= table[r, k] * table[k, c]


@loop
def kalman_tick(power, back, right, gain, news, z, seen, beliefs, out):
    """Four states. A belief is [Y y], and all the rounds are one product with `power`."""
    (n, m), left, table = seen.shape, np.empty((4, 5)), np.empty((4, 9))
    for i in range(n):
        for s in range(m):
            belief = beliefs[i, s]
            for r in range(4):
                for c in range(5):
                    left[r, c] = 0.0
                    for k in range(4):
                        left[r, c] += back[k, r] * belief[k, c]
                for c in range(9):
                    table[r, c] = r == c
                    for k in range(5):
                        table[r, c] += left[r, k] * right[k, c]
            eliminate(table, 9)
            for r in range(4):
                for c in range(4):
                    belief[r, c] = table[r, 4 + c] + seen[i, s] * news[r, c]
                measured = z[i, s, 0] * gain[0, r] + z[i, s, 1] * gain[1, r]
                belief[r, 4] = table[r, 8] + seen[i, s] * measured
    mixed = (power @ beliefs.reshape(n, -1)).reshape(beliefs.shape)
    for i in range(n):
        for s in range(m):
            for r in range(4):
                for c in range(5):
                    left[r, c] = mixed[i, s, r, c]
            eliminate(left, 5)
            for r in range(4):
                out[i, s, r] = left[r, 4]
    return mixed


@loop
def team_step(y, here, x, mean, z, vector, tau):
    """`TeamTwin.step`, which explains the complex numbers."""
    n, m = y.shape
    slopes, base, weights = np.empty((2 * n, m), np.complex128), z.copy(), np.empty(m)
    uniform = np.zeros(n, np.complex128)
    for j in range(m):
        size = length(z[j])
        axis = np.sqrt(z[j] / size)
        along, across = math.sqrt(2 / (mean[j] + size)), math.sqrt(2 / (mean[j] - size))
        for s in range(n):
            average, tilt = 0.0, 0j
            for k in range(4):
                offset = x[j] - here[s] + axis * (along if k < 2 else 1j * across) * (k % 2 * 2 - 1)
                distance = length(offset)
                variance = 0.5 + 5 * distance
                average += variance * (31 / 60)
                tilt += offset * offset * (variance / distance**2 * (29 / 60))
            scale = 1 / (average**2 - tilt.real**2 - tilt.imag**2)
            mean[j], z[j] = mean[j] + average * scale, z[j] - tilt * scale
            vector[j] += (average * y[s, j] - tilt * y[s, j].conjugate()) * scale
        determinant = mean[j] ** 2 - z[j].real ** 2 - z[j].imag ** 2
        x[j] = (mean[j] * vector[j] - z[j] * vector[j].conjugate()) * (1 / determinant)
        least, base[j] = mean[j] - length(z[j]), z[j]
        weights[j] = (least < tau) / (least / tau + 0.02) ** 2
        for s in range(n):
            distance = length(x[j] - here[s])
            way, sharp = (x[j] - here[s]) * (1 / distance), 0.5 / (1 + 10 * distance)
            tilt = -14.5 * sharp * way * way
            turn = 2j * tilt * (1 / max(distance, 1.0))
            slopes[2 * s, j] = 20 * sharp * tilt * way.real + turn * way.imag
            slopes[2 * s + 1, j] = 20 * sharp * tilt * way.imag - turn * way.real
            uniform[s] += way * (310 * sharp * sharp * weights[j])
            base[j] += tilt
    D, u, squares = slopes.view(np.float64), np.zeros(n, np.complex128), np.zeros(n)
    for k in range(1, 31):
        total = base.view(np.float64) + u.view(np.float64) @ D
        for j in range(m):
            scale = weights[j] / math.sqrt(total[2 * j] ** 2 + total[2 * j + 1] ** 2)
            total[2 * j], total[2 * j + 1] = scale * total[2 * j], scale * total[2 * j + 1]
        pull = D @ total
        for s in range(n):
            g = uniform[s] - complex(pull[2 * s], pull[2 * s + 1])
            squares[s] += g.real**2 + g.imag**2
            u[s] += g * (1 / math.sqrt(squares[s] * k / 4))
            u[s] *= 1 / max(length(u[s]), 1.0)
    here += u
    return u
