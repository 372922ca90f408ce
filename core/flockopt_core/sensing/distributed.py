"""The default planner: projected subgradient ascent in which sensor s owns only its move u.

The team wants to raise the least eigenvalue of S + sum_s (Q + dQ u) for each unfinished landmark.
Each sensor tracks the mean of those terms by dynamic consensus. With v the eigenvector of the least
eigenvalue, the subgradient in its own move is the sum over landmarks of v' dQ v.
"""

from math import sqrt

import numpy as np
from numba import carray

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, kernel, on_stack, view
from flockopt_core.planes import mix
from flockopt_core.sensing.small import Tag, diagonalise, form, least


@kernel(fastmath=FUSED, inline=True)
def improve(
    p: int,
    k: int,
    n: int,
    S: Floats,
    dQ: Floats,
    weights: Floats,
    tracked: Floats,
    u: Floats,
    squares: float,
    max_step: float,
) -> float:
    """One sensor's part of round k. Returns `squares`, the sum of its squared subgradients."""
    A, V, g = carray(on_stack(9), (p, p)), carray(on_stack(9), (p, p)), carray(on_stack(3), p)
    g[:] = 0.0
    for i in range(len(S)):
        if weights[i] > 0:
            for a in range(p):
                for b in range(p):
                    A[a, b] = S[i, a, b] + n * tracked[i, a, b]
            diagonalise(p, A, V)
            j = least(p, A)
            for c in range(p):
                g[c] += weights[i] * form(p, V, j, j, dQ[i, c])
    for c in range(p):
        squares += g[c] * g[c]
    if not squares > 0:
        return squares

    length = 0.0
    for c in range(p):
        g[c] = u[c] + 2 * max_step * g[c] / sqrt(k * squares)
        length += g[c] * g[c]
    for c in range(p):  # Now g is the change of u.
        g[c] = g[c] * min(1.0, max_step / sqrt(length)) - u[c]
        u[c] += g[c]
    for i in range(len(S)):
        for c in range(p):
            for a in range(p):
                for b in range(p):
                    tracked[i, a, b] += g[c] * dQ[i, c, a, b]
    return squares


@kernel(fastmath=FUSED)
def plan(
    tag: Tag,
    mixing: int,
    S: Floats,
    Q: Floats,
    dQ: Floats,
    weights: Floats,
    max_step: float,
    rounds: int,
) -> Floats:
    """The moves (n, p), from each sensor's own S and Q (n, m, p, p), dQ and weights (n, m).

    `mixing` is the address of the `Block`. A landmark of weight zero is left out.
    """
    p, n, m = len(tag), S.shape[0], S.shape[1]
    moves, squares, planes = np.zeros((n, p)), np.zeros(n), np.empty((2, n, m * p * p))
    S, dQ = view(S, (n, m, p, p)), view(dQ, (n, m, p, p, p))
    own = view(Q, (n, m * p * p))
    for k in range(1, rounds + 1):
        mix(mixing, n, own if k == 1 else planes[1 - k % 2], planes[k % 2])
        for s in range(n):
            tracked = view(planes[k % 2, s], (m, p, p))
            squares[s] = improve(
                p, k, n, S[s], dQ[s], weights[s], tracked, moves[s], squares[s], max_step
            )
    return moves
