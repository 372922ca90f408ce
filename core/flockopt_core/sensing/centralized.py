"""The best linearised plan, with a duality gap to prove it.

With u the moves in units of the longest step, and M_i = B_i + sum_k u_k D_ik::

    maximise  f(u) = sum_i min(tau_i, least eigenvalue of M_i)   subject to  |u_s| <= 1.

Replace each minimum by a soft minimum of temperature mu, with weights w on tau and on the
eigenvalues. For any such weights, with g the gradient of the weighted sum, concavity gives

    f(best) <= (the weighted sum at u) + sum_s |g_s| - g'u.

One Frank-Wolfe step comes close, but more of them stall at the kinks on which the optimum sits.
Newton steps on the smoothed f take over while mu falls.
"""

from math import inf, sqrt

import numpy as np

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, kernel
from flockopt_core.sensing.balls import newton_point, part_dot
from flockopt_core.sensing.small import Tag
from flockopt_core.sensing.smoothed import LANES, evaluate, gather


@kernel(fastmath=FUSED)
def plan(
    tag: Tag, S: Floats, Q: Floats, dQ: Floats, tau: Floats, max_step: float, tol: float
) -> tuple[Floats, float, float]:
    """The moves (n, p), their gain over standing still, and a bound on the best gain.

    S is (m, p, p), Q (n, m, p, p) and dQ (n, m, p, p, p). Landmarks whose S has reached tau are
    left out. It stops once the bound is within `tol` of the gain.
    """
    p, n = len(tag), len(Q)
    size = n * p
    data, caps = gather(tag, S, Q, dQ, tau, max_step)
    vectors, H = np.zeros((5, size)), np.empty((size, size))
    u, best, base, z, g = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    work, memory = np.empty(size * LANES), np.empty((size + 5, size))
    still = value = floor = -inf
    bound, mu, fraction = inf, 0.0, 1.0
    for iteration in range(200):
        exact, smoothed, weighted = evaluate(tag, data, caps, u, mu, g, H, work)
        climb = 0.0  # What a step to the best vertex would gain, were f linear.
        for s in range(n):
            climb += sqrt(part_dot(p, s, g, g)) - part_dot(p, s, g, u)
        still = exact if iteration == 0 else still
        if exact > value:
            value = exact
            for k in range(size):
                best[k] = u[k]
        bound = min(bound, weighted + climb)
        if not bound - value > tol * (value - still) + 1e-14 * abs(value):
            break

        if iteration == 0:
            mu = climb / 300
            for k in range(size):
                u[k] = g[k] / (sqrt(part_dot(p, k // p, g, g)) + 1e-300)
        elif smoothed < floor and fraction > 1e-4:  # Backtrack.
            fraction /= 3
            for k in range(size):
                u[k] = base[k] + fraction * (z[k] - base[k])
        else:
            floor, fraction = smoothed, 1.0
            newton_point(tag, u, g, H, 0.002 * (bound - value), z, memory)
            if climb < 2 * (weighted - exact):  # Smoothing is now most of the gap.
                mu, floor = mu / 4, -inf
            for k in range(size):
                base[k], u[k] = u[k], z[k]
    return (max_step * best).reshape(n, p), value - still, bound - still
