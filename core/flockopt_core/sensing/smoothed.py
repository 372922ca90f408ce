"""The centralised planner's objective, smoothed, with its gradient and Hessian.

Landmarks are stored in chunks of `LANES`, as (chunks, 1 + moves, triangle entries, LANES): B and
then each D_k. Every loop over a chunk then has a constant length and becomes vector code.
"""

from math import exp, log, sqrt

import numpy as np
from numba import carray

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, VECTORISE, borrow, kernel, on_stack, view
from flockopt_core.sensing.small import Tag, diagonalise, least

LANES = 32
_ROOM = 9 * LANES
inline = kernel(fastmath=VECTORISE, inline=True)


@kernel(fastmath=FUSED)
def gather(
    tag: Tag, S: Floats, Q: Floats, dQ: Floats, tau: Floats, max_step: float
) -> tuple[Floats, Floats]:
    """The chunks and the taus of the unfinished landmarks. Padding has tau = 0 and a huge B."""
    p, n, m = len(tag), len(Q), 0
    S, Q, dQ = view(S, (len(S), p, p)), view(Q, (n, len(S), p, p)), view(dQ, (n, len(S), p, p, p))
    A, V, kept = (
        carray(on_stack(9), (p, p)),
        carray(on_stack(9), (p, p)),
        np.empty(len(S), np.uint64),
    )
    for i in range(len(S)):
        for a in range(p):
            for b in range(p):
                A[a, b] = S[i, a, b]
        diagonalise(p, A, V)
        kept[m] = i
        m += A[least(p, A), least(p, A)] < tau[i]
    chunks = (m + LANES - 1) // LANES
    data, caps = np.zeros((chunks, n * p + 1, p * (p + 1) // 2, LANES)), np.zeros((chunks, LANES))
    for chunk in range(chunks):
        part = view(data, (chunks, n * p + 1, p * (p + 1) // 2, LANES))[chunk]
        for k in range(LANES):
            if chunk * LANES + k >= m:
                for a in range(p):
                    part[0, a * (a + 3) // 2, k] = 1e30 * caps[0, 0]
                continue
            i = kept[chunk * LANES + k]
            caps[chunk, k] = tau[i]
            for a in range(p):
                for b in range(a + 1):
                    e, total = a * (a + 1) // 2 + b, S[i, a, b]
                    for s in range(n):
                        total += Q[s, i, a, b]
                        for c in range(p):
                            part[1 + s * p + c, e, k] = max_step * dQ[s, i, c, a, b]
                    part[0, e, k] = total
    return data, caps


@inline
def _dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@inline
def _form(V: Floats, j: int, k: int, a: int, b: int, i: int) -> float:
    """The coefficient of M[a, b], for b <= a, in V[j] @ M @ V[k] at lane i."""
    return (V[j, a, i] * V[k, b, i] + V[j, b, i] * V[k, a, i]) * (1.0 if b < a else 0.5)


@inline
def _decompose(p: int, M: Floats, values: Floats, vectors: Floats) -> None:
    A, V = carray(on_stack(9), (p, p)), carray(on_stack(9), (p, p))
    for i in range(LANES):
        for a in range(p):
            for b in range(p):
                A[a, b] = M[max(a, b) * (max(a, b) + 1) // 2 + min(a, b), i]
        diagonalise(p, A, V)
        for a in range(p):
            values[a, i] = A[a, a]
            for b in range(p):
                vectors[a, b, i] = V[a, b]


@inline
def _weigh(p: int, values: Floats, mu: float, w: Floats, kinks: Floats) -> tuple[float, float]:
    """Soft-minimum weights on the p + 1 rows of `values`; the sums of minima and of soft minima."""
    lowest = carray(on_stack(LANES), LANES)
    exact = softening = 0.0
    for i in range(LANES):
        smallest = values[p, i]
        for j in range(p):
            smallest = values[j, i] if values[j, i] < smallest else smallest
        near = 0.0
        for j in range(p + 1):
            w[j, i] = 1.0 if values[j, i] - smallest <= 20 * mu else 0.0
            near += w[j, i]
        lowest[i], kinks[i] = smallest, near - 1
        exact += smallest
    for i in range(LANES):
        if kinks[i] > 0:
            total = 0.0
            for j in range(p + 1):
                if w[j, i] > 0 and values[j, i] > lowest[i]:
                    w[j, i] = exp((lowest[i] - values[j, i]) / mu)
                total += w[j, i]
            for j in range(p + 1):
                w[j, i] /= total
            softening += mu * log(total)
    return exact, exact - softening


@inline
def _add_turning(
    p: int, D: Floats, values: Floats, V: Floats, w: Floats, mu: float, rows: Floats, H: Floats
) -> None:
    """The curvature that comes from the turning of each pair of eigenvectors."""
    form = carray(on_stack(_ROOM), (p * (p + 1) // 2, LANES))
    for j in range(p):
        for k in range(j):
            for i in range(LANES):
                apart = abs(values[k, i] - values[j, i])
                close = apart <= 1e-6 * mu
                rise, run = (w[j, i], mu) if close else (abs(w[j, i] - w[k, i]), apart)
                root = sqrt(2 * rise / run)
                for a in range(p):
                    for b in range(a + 1):
                        form[a * (a + 1) // 2 + b, i] = root * _form(V, j, k, a, b, i)
            for c in range(len(D)):
                for i in range(LANES):
                    entry = 0.0
                    for e in range(len(form)):
                        entry += form[e, i] * D[c, e, i]
                    rows[c, i] = entry
                for e in range(c + 1):
                    H[c, e] += _dot(rows[c], rows[e])


@inline
def _add_kink(
    p: int, i: int, D: Floats, V: Floats, w: Floats, mu: float, row: Floats, H: Floats
) -> None:
    """The curvature that comes from each pair of terms that compete for lane i's minimum."""
    for j in range(p + 1):
        for k in range(j):
            for c in range(len(D) if w[j, i] * w[k, i] > 1e-9 else 0):
                row[c] = 0.0
                for a in range(p):
                    for b in range(a + 1):
                        rival = _form(V, j, j, a, b, i) if j < p else 0.0
                        row[c] += (_form(V, k, k, a, b, i) - rival) * D[c, a * (a + 1) // 2 + b, i]
                for e in range(c + 1):
                    H[c, e] += w[j, i] * w[k, i] / mu * row[c] * row[e]


@kernel(fastmath=VECTORISE)
def evaluate(
    tag: Tag, data: Floats, tau: Floats, u: Floats, mu: float, g: Floats, H: Floats, work: Floats
) -> tuple[float, float, float]:
    """f, the smoothed f and the weighted sum. Fills g and, if mu > 0, minus the lower Hessian.

    `work` holds LANES doubles for each entry of u.
    """
    p, size = len(tag), len(u)
    t = p * (p + 1) // 2
    data, H, rows = view(data, (len(tau), size + 1, t, LANES)), borrow(H), view(work, (size, LANES))
    M, V = carray(on_stack(_ROOM), (t, LANES)), carray(on_stack(_ROOM), (p, p, LANES))
    values, w = carray(on_stack(_ROOM), (p + 1, LANES)), carray(on_stack(_ROOM), (p + 1, LANES))
    kinks, flat = carray(on_stack(LANES), LANES), view(M, t * LANES)
    exact = smoothed = weighted = 0.0
    g[:] = 0.0
    H[:] = 0.0
    for chunk in range(len(tau)):
        terms, D = view(data[chunk], (size + 1, t * LANES)), data[chunk, 1:]
        for i in range(t * LANES):
            flat[i] = terms[0, i]
        for k in range(size):
            for i in range(t * LANES):
                flat[i] += u[k] * terms[k + 1, i]
        _decompose(p, M, values, V)
        for i in range(LANES):
            values[p, i] = tau[chunk, i]
        hard, soft = _weigh(p, values, mu, w, kinks)
        exact, smoothed = exact + hard, smoothed + soft
        weighted += _dot(view(w, w.size), view(values, w.size))

        for i in range(LANES):  # M becomes the derivative of the weighted sum in M.
            for a in range(p):
                for b in range(a + 1):
                    entry = 0.0
                    for j in range(p):
                        entry += w[j, i] * _form(V, j, j, a, b, i)
                    M[a * (a + 1) // 2 + b, i] = entry
        for k in range(size):
            g[k] += _dot(flat, terms[k + 1])
        if mu > 0:
            _add_turning(p, D, values, V, w, mu, rows, H)
            for i in range(LANES):
                if kinks[i] > 0:
                    _add_kink(p, i, D, V, w, mu, view(rows, size), H)
    return exact, smoothed, weighted
