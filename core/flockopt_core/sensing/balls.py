"""A concave quadratic over a product of unit balls, one for each sensor's move."""

from math import inf, sqrt

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, VECTORISE, borrow, kernel
from flockopt_core.sensing.small import Tag


@kernel(fastmath=VECTORISE, inline=True)
def part_dot(p: int, s: int, x: Floats, y: Floats) -> float:
    """The dot product of sensor s's parts of two vectors."""
    total = 0.0
    for c in range(s * p, s * p + p):
        total += x[c] * y[c]
    return total


@kernel(fastmath=VECTORISE, inline=True)
def _solve_in_place(K: Floats, x: Floats) -> None:
    """x = inv(K) x, by Cholesky's method on K's lower triangle, whose diagonal ends inverted."""
    size = len(x)
    for i in range(size):
        for j in range(i + 1):
            entry = K[i, j]
            for k in range(j):
                entry -= K[i, k] * K[j, k]
            K[i, j] = entry * K[j, j] if j < i else 1 / sqrt(max(entry, 1e-15 * K[i, i]))
        for k in range(i):
            x[i] -= K[i, k] * x[k]
        x[i] *= K[i, i]
    for i in range(size - 1, -1, -1):
        x[i] *= K[i, i]
        for k in range(i):
            x[k] -= K[i, k] * x[i]


@kernel(fastmath=FUSED)
def newton_point(
    tag: Tag, u: Floats, g: Floats, H: Floats, accuracy: float, z: Floats, memory: Floats
) -> None:
    """Maximise the quadratic model at u over the unit balls, by a primal-dual barrier method.

    The model has the gradient g and minus the lower Hessian H. `memory` is (size + 5, size).
    """
    p, size = len(tag), len(u)
    n = size // p
    K, work = borrow(memory)[:size], borrow(memory)[size:]
    u, g, H, z = borrow(u), borrow(g), borrow(H), borrow(z)
    step, nu, slack, d_nu, d_slack = work[0], work[1], work[2], work[3], work[4]
    for s in range(n):
        nu[s], slack[s] = sqrt(part_dot(p, s, g, g)) + accuracy, 0.1
    for k in range(size):
        z[k] = u[k]
    # Slacks are variables of their own, equal to (1 - |z_s|^2) / 2 only in the end. Iterates may
    # then leave the balls, and do not jam against their curved walls.
    fraction = 0.0
    for _ in range(30):
        gap = mismatch = 0.0
        for s in range(n):
            d_slack[s] = (1 - part_dot(p, s, z, z)) / 2 - slack[s]
            gap, mismatch = gap + nu[s] * slack[s], mismatch + nu[s] * abs(d_slack[s])
        if gap + mismatch < accuracy and fraction > 0.9:
            break
        target = max(gap + mismatch, accuracy) / n * (0.1 if fraction > 0.5 else 0.4)
        for k in range(size):
            s = k // p
            step[k] = g[k] - z[k] * (target - nu[s] * d_slack[s]) / slack[s]
            for c in range(size):
                step[k] -= H[max(k, c), min(k, c)] * (z[c] - u[c])
            for c in range(k + 1):
                K[k, c] = H[k, c] + (nu[s] / slack[s] * z[k] * z[c] if c >= s * p else 0.0)
            K[k, k] += nu[s]
        _solve_in_place(K, step)

        shrinks = 1.0
        for s in range(n):
            d_slack[s] -= part_dot(p, s, z, step)
            d_nu[s] = (target - nu[s] * (slack[s] + d_slack[s])) / slack[s]
            shrinks = max(shrinks, -d_slack[s] / slack[s] / 0.95, -d_nu[s] / nu[s] / 0.95)
        fraction = 1 / shrinks
        for s in range(n):
            nu[s], slack[s] = nu[s] + fraction * d_nu[s], slack[s] + fraction * d_slack[s]
        for k in range(size):
            z[k] += fraction * step[k]
    for s in range(n):
        length = max(1.0, sqrt(part_dot(p, s, z, z)))
        for k in range(s * p, s * p + p):
            z[k] = z[k] / length if abs(z[k]) < inf else u[k]
