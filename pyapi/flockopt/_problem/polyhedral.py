"""Minimising a quadratic model exactly over a polyhedron, with or without an L1 penalty.

The work is in variables that give the Hessian a unit diagonal, so the user's units do not matter.
Lawson and Hanson's least-distance programming finds which faces bind. The step along those faces is
then solved for afresh, by QR, which is accurate however the first went.
"""

import numpy as np
from scipy.linalg import solve_triangular

from flockopt.sets._faces import Faces
from flockopt_core.support.arrays import Floats

_DEPENDENT = 1e-13  # A singular value of rows of length one.
_MISSED = 1e-10  # A constraint holds if it is missed by less than this share of its terms.
_MOST_TURNS = 100


def minimiser(x: Floats, gradient: Floats, root: Floats, faces: Faces, l1: Floats) -> Floats | None:
    """Of gradient @ (y - x) + |root @ (y - x)|^2 / 2 + l1 @ abs(y); or None if that fails.

    x is feasible. Within one orthant the penalty is linear. A coordinate that is held at zero by
    more than twice its weight would gain by crossing, so the next turn is in that orthant.
    """
    signs = np.where(x == 0, np.where(gradient > 0, -1.0, 1.0), np.sign(x))
    for _ in range(_MOST_TURNS):
        lower = np.where((l1 > 0) & (signs > 0), np.maximum(faces.lower, 0), faces.lower)
        upper = np.where((l1 > 0) & (signs < 0), np.minimum(faces.upper, 0), faces.upper)
        orthant = faces._replace(lower=lower, upper=upper)
        if (found := _within(x, gradient + l1 * signs, root, orthant)) is None:
            return None
        y, holds = found
        may_cross = np.where(signs > 0, faces.lower < 0, faces.upper > 0) & (l1 > 0) & (y == 0)
        crossing = may_cross & (signs * holds > 2 * l1 * (1 + _MISSED))
        if not crossing.any():
            return y
        signs[crossing] *= -1
    return None


def _within(
    x: Floats, gradient: Floats, root: Floats, faces: Faces
) -> tuple[Floats, Floats] | None:
    """The minimiser with no penalty, and how hard its bounds push each coordinate up."""
    dim, scale = len(x), np.sqrt(np.einsum("kj,kj->j", root, root))
    identity = np.eye(dim)
    bounds = np.column_stack([np.r_[-faces.lower, faces.upper], np.vstack([-identity, identity])])
    limits = np.vstack([bounds, faces.inequalities])
    E, e, _ = _in_steps(faces.equations, x, scale)
    G, h, lengths = _in_steps(limits, x, scale)
    R, g = root / scale, gradient / scale

    if (forces := _multipliers(*_along(R, g, E, e), G, h)) is None:
        return None
    binding = forces > 0
    at_lower, at_upper, others = binding[:dim], binding[dim : 2 * dim], binding[2 * dim :]
    y = np.where(at_lower, faces.lower, np.where(at_upper, faces.upper, x))
    free = ~(at_lower | at_upper)
    planes = np.vstack([faces.equations, faces.inequalities[others]])
    if free.any():
        slopes = g + (R @ ((y - x) * scale)) @ R
        E, e, _ = _in_steps(planes, y, np.where(free, scale, np.inf))
        y[free] += _along(R[:, free], slopes[free], E[:, free], e)[0] / scale[free]

    rows = np.vstack([faces.equations, -faces.equations, limits])
    terms = abs(rows[:, 1:]) @ (abs(scale * y).max() / scale + abs(y - x))
    if not (rows[:, 1:] @ y - rows[:, 0] <= _MISSED * terms).all():
        return None
    forces /= lengths
    return np.clip(y, faces.lower, faces.upper), forces[:dim] - forces[dim : 2 * dim]


def _in_steps(planes: Floats, x: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """As unit normals and offsets for the step scale * (y - x), with the lengths divided out."""
    normals = planes[:, 1:] / scale
    lengths = np.hypot.reduce(normals, axis=1, initial=0.0)
    lengths[lengths == 0] = 1.0
    return normals / lengths[:, None], (planes[:, 0] - planes[:, 1:] @ x) / lengths, lengths


def _along(R: Floats, g: Floats, E: Floats, e: Floats) -> tuple[Floats, Floats]:
    """The u with E @ u == e that minimises g @ u + |R @ u|^2 / 2, and the ways to leave it.

    Those are the columns of a matrix W. At u + W @ v the model is higher by |v|^2 / 2.
    """
    u, null = np.zeros(len(g)), np.eye(len(g))
    if len(E):
        left, values, right = np.linalg.svd(E)
        rank = np.count_nonzero(values > _DEPENDENT)
        u, null = (e @ left[:, :rank] / values[:rank]) @ right[:rank], right[rank:].T
    if not null.size:
        return u, null
    W = solve_triangular(np.linalg.qr(R @ null, mode="r"), null.T, trans="T", check_finite=False).T
    return u - W @ ((g + (R @ u) @ R) @ W), W


def _multipliers(u: Floats, W: Floats, G: Floats, h: Floats) -> Floats | None:
    """Those of the shortest v with G @ (u + W @ v) <= h. Faces join as they are crossed."""
    from scipy.optimize import nnls

    normals, excess, forces = G @ W, G @ u - h, np.zeros(len(h))
    lengths = np.linalg.norm(normals, axis=1)
    movable = lengths > _DEPENDENT * np.linalg.norm(W)  # The equations decide the others.
    known, crossed = np.zeros(len(h), bool), movable & (excess > 0)
    while crossed.any():
        known |= crossed
        depths = excess[known] / lengths[known]
        unit = depths.max()
        system = np.vstack([-normals[known].T / lengths[known], depths / unit])
        try:
            shares = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(depths))[0]
        except (
            RuntimeError,
            ValueError,
        ):  # SciPy 1.13's can fail on rows that are alike.
            return None
        if not (slack := 1 - system[-1] @ shares) > 0:
            return None
        forces[known] = unit * shares / slack / lengths[known]
        crossed = movable & ~known & (excess > normals @ (forces @ normals))
    return forces
