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
from flockopt_core.mixing import mix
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
def plan_round(
    tag: Tag,
    mixing: int,
    n: int,
    k: int,
    terms: tuple[Floats, Floats, Floats],
    sent: Floats,
    out: Floats,
    state: tuple[Floats, Floats],
    max_step: float,
) -> None:
    """Round k for a block of a team of n, from the tracked terms that were `sent`, into `out`.

    `terms` are the block's S, dQ and weights, and `state` its moves and its sums of squares.
    """
    (S, dQ, weights), (moves, squares) = terms, state
    p, own, m = len(tag), S.shape[0], S.shape[1]
    S, dQ = view(S, (own, m, p, p)), view(dQ, (own, m, p, p, p))
    mix(mixing, own, sent, out)
    for s in range(own):
        tracked = view(out[s], (m, p, p))
        squares[s] = improve(
            p, k, n, S[s], dQ[s], weights[s], tracked, moves[s], squares[s], max_step
        )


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
    own, terms = view(Q, (n, m * p * p)), (S, dQ, weights)
    for k in range(1, rounds + 1):
        sent = own if k == 1 else planes[1 - k % 2]
        plan_round(tag, mixing, n, k, terms, sent, planes[k % 2], (moves, squares), max_step)
    return moves
