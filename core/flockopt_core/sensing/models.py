"""The information Q of a measurement, as a function of where the sensor and the point are."""

from math import sqrt

from numba import carray

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, kernel, on_stack, view
from flockopt_core.sensing.small import Tag, diagonalise

FALLOFF, RANGE_BEARING = 0, 1


@kernel(fastmath=FUSED)
def radial(
    tag: Tag,
    kind: int,
    parameters: tuple[float, float, float],
    positions: Floats,
    points: Floats,
    floor: float,
    Q: Floats,
    dQ: Floats,
) -> None:
    """Q = along n n' + across (I - n n'), with n the direction from the sensor to the point.

    positions (n, p) and points (n or 1, k, p) give Q (n, k, p, p) and, unless it is empty, its
    derivative in the position, dQ (n, k, p, p, p). A NaN point gets zeros. The derivative of n is
    singular at the point, so the distance that it divides by is at least `floor`.
    """
    p, count, want_slopes = len(tag), points.shape[1], dQ.size > 0
    Q, dQ = view(Q, (len(positions), count, p, p)), view(dQ, (len(positions), count, p, p, p))
    n, (first, second, third) = carray(on_stack(3), p), parameters
    for s in range(len(positions)):
        for i in range(count):
            squared = 0.0
            for a in range(p):
                n[a] = points[s if len(points) > 1 else 0, i, a] - positions[s, a]
                squared += n[a] * n[a]
            d = sqrt(squared)
            inverse = 1 / d
            for a in range(p):
                n[a] = n[a] * inverse if d > 0 else 1.0 * (a == 0)
            inverse = min(inverse, 1 / floor)

            if d != d:
                along = across = d_along = d_across = inverse = 0.0
            elif kind == FALLOFF:
                fall = 1 / (1 + second * d)
                along, d_along = first * fall, -first * second * fall * fall
                across, d_across = third * along, third * d_along
            else:  # Nearer than one range deviation, the bearing no longer helps.
                along, d_along = 1 / (first * first), 0.0
                across = 1 / (second * max(d, first)) ** 2
                d_across = -2 * across * inverse if d > first else 0.0

            turn = (along - across) * inverse
            for a in range(p):
                for b in range(p):
                    outer = n[a] * n[b]
                    Q[s, i, a, b] = across * (a == b) + (along - across) * outer
                    if want_slopes:
                        outward = d_across * (a == b) + (d_along - d_across - 2 * turn) * outer
                        for c in range(p):
                            sideways = (a == c) * n[b] + (b == c) * n[a]
                            dQ[s, i, c, a, b] = -n[c] * outward - turn * sideways


@kernel(fastmath=FUSED, inline=True)
def _add_inverse(p: int, A: Floats, V: Floats, total: Floats) -> bool:
    """total += inv(A) if A, which is overwritten, is positive definite."""
    diagonalise(p, A, V)
    largest = 0.0
    for k in range(p):
        largest = max(largest, A[k, k])
    for k in range(p):
        if not A[k, k] > 1e-13 * largest:
            return False
    for k in range(p):
        inverse = 1 / A[k, k]
        for a in range(p):
            for b in range(p):
                total[a, b] += V[k, a] * V[k, b] * inverse
    return True


@kernel(fastmath=FUSED)
def harmonic_mean(tag: Tag, Q: Floats, out: Floats) -> None:
    """out[i] = inv(mean_k inv(Q[i, k])) over the definite Q[i, k], or with none their mean."""
    p, many = len(tag), Q.shape[1]
    A, V, total = (
        carray(on_stack(9), (p, p)),
        carray(on_stack(9), (p, p)),
        carray(on_stack(9), (p, p)),
    )
    out = view(out, (len(Q), p, p))
    for i in range(len(Q)):
        used = 0
        total[:] = 0.0
        out[i] = 0.0
        for k in range(many):
            for a in range(p):
                for b in range(p):
                    A[a, b] = Q[i, k, a, b]
            used += _add_inverse(p, A, V, total)
        definite = used > 0 and _add_inverse(p, total, V, out[i])
        for a in range(p):
            for b in range(p):
                out[i, a, b] *= used
                for k in range(0 if definite else many):
                    out[i, a, b] += Q[i, k, a, b] / many
