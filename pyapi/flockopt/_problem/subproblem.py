"""Minimising a quadratic model over a constraint, plus a regulariser: a proximal Newton step.

The model is gradient @ (y - x) + (y - x) @ H @ (y - x) / 2, with H positive definite.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from flockopt._problem import polyhedral
from flockopt.regularizers._regularizer import Proximal
from flockopt_core.support.arrays import Floats

_ROUNDING = 8 * np.finfo(float).eps
_MOST_SPLITTING_STEPS = 3000
_INEXACTNESS = 1e-4  # The error that a step may have, as a share of its length.


class Step(NamedTuple):
    target: Floats
    subgradient: Floats | None  # Of the regulariser and the constraint there; None if inactive.
    error: Floats | float  # A bound on the distance from `target` to the model's minimiser.


class Spectrum(NamedTuple):
    """H has these eigenvalues along the orthonormal rows of `axes`, and `rest` across them."""

    values: Floats
    axes: Floats
    rest: float | None = None

    def apply(self, function: Callable[[Floats], Floats], v: Floats) -> Floats:
        """function(H) @ v."""
        if self.rest is None:
            return (function(self.values) * (self.axes @ v)) @ self.axes
        across = function(np.float64(self.rest))  # type: ignore[arg-type]
        return across * v + ((function(self.values) - across) * (self.axes @ v)) @ self.axes


def constrained_step(
    operator: Proximal, x: Floats, free: Step, gradient: Floats, root: Floats
) -> Step:
    """H is root.T @ root, and `free` is the model's own minimiser."""
    if operator.regularizer is None and (operator(free.target.copy(), 1.0) == free.target).all():
        return free
    if operator.separable:
        return _active_set(x, gradient, root, *operator.kinks())
    flat = operator.as_polyhedron()
    if flat and (y := polyhedral.minimiser(x, gradient, root, *flat)) is not None:
        return Step(y, -(gradient + (root @ (y - x)) @ root), 0.0)
    _, values, axes = np.linalg.svd(root, full_matrices=False)
    values = np.maximum(values, _ROUNDING * values[0]) ** 2
    return splitting(operator, x, gradient, Spectrum(values, axes), _INEXACTNESS)


def _active_set(
    x: Floats, gradient: Floats, root: Floats, l1: Floats, lower: Floats, upper: Floats
) -> Step:
    """For a box and an L1 penalty. Each coordinate is held at a bound or a kink, or else is free.

    It solves for the free ones by QR, so bad conditioning costs no more than without the box.
    """
    y, solved, scale = x.copy(), False, np.sqrt(np.einsum("kj,kj->j", root, root))
    unit_columns, kinked = root / scale, l1 > 0

    def change(point: Floats) -> float:
        move = point - y
        return slopes @ move + np.square(root @ move).sum() / 2 + l1 @ (abs(point) - abs(y))

    for _ in range(20 + 10 * len(x)):
        slopes = gradient + (bent := root @ (y - x)) @ root
        held = (y == lower) | (y == upper) | ((y == 0) & kinked)
        noise = _ROUNDING * (abs(gradient) + scale * np.sqrt(bent @ bent) + l1)
        rises = held & (y < upper) & (slopes + np.where(y < 0, -l1, l1) < -noise)
        falls = held & (y > lower) & (slopes + np.where(y > 0, l1, -l1) > noise)
        if solved and not (rises | falls).any():
            return Step(y, -slopes, 0.0)
        free = ~held | (rises | falls) & solved
        signs = np.where(y == 0, np.where(falls, -1.0, 1.0), np.sign(y))
        low = np.where((signs > 0) & kinked, np.maximum(lower, 0), lower)
        high = np.where((signs < 0) & kinked, np.minimum(upper, 0), upper)
        while True:  # Hold again those just released that would move the wrong way.
            move = np.zeros(len(x))
            move[free] = -_solve(unit_columns[:, free], ((slopes + signs * l1) / scale)[free])
            move /= scale
            if not (wrong := ((y == low) & (move < 0)) | ((y == high) & (move > 0))).any():
                break
            free &= ~wrong
        if solved and not (free & held).any():
            return Step(y, -slopes, 0.0)  # Only rounding had released them.

        clipped = (y + move).clip(low, high)
        solved = bool((clipped == y + move).all())
        if not solved and change(clipped) >= 0:  # Then go only as far as the first obstacle.
            blocked = np.flatnonzero(clipped != y + move)
            shares = (clipped - y)[blocked] / move[blocked]
            first, end = blocked[shares.argmin()], clipped
            clipped = np.clip(y + shares.min() * move, low, high)
            clipped[first] = end[first]
        y = clipped
    return Step(y, -(gradient + (root @ (y - x)) @ root), np.inf)


def _solve(root: Floats, b: Floats) -> Floats:
    """(root.T @ root)^-1 @ b."""
    if not len(b):
        return b
    triangle = lapack.dgeqrf(root)[0][: len(b)]  # What lies below its diagonal is not read.
    return lapack.dpotrs(triangle, b)[0]


def splitting(
    prox: Callable[[Floats, float], Floats],
    x: Floats,
    gradient: Floats,
    H: Spectrum,
    inexactness: float,
) -> Step:
    """For any proximal operator: Douglas-Rachford splitting, with Anderson's acceleration.

    A plain step never lengthens the residual, so an accelerated one that does is taken back.
    """
    least, greatest = (f(np.append(H.values, H.rest or H.values[0])) for f in (np.min, np.max))
    gamma = 1 / (np.sqrt(least) * np.sqrt(greatest))
    memory = min(len(x) + 1, 40 if H.rest is None else 5)

    def residual_at(z: Floats) -> tuple[Floats, Floats, Floats]:
        p = x + H.apply(lambda h: 1 / (1 + gamma * h), z - x - gamma * gradient)
        y = prox(2 * p - z, gamma)
        return y - p, y, (2 * p - z - y) / gamma

    z = x + gamma * gradient
    r, y, subgradient = residual_at(z)
    ends: list[Floats] = []
    residuals: list[Floats] = []
    for _ in range(_MOST_SPLITTING_STEPS):
        length, noise = np.linalg.norm(r), _ROUNDING * (np.linalg.norm(z) + np.linalg.norm(y))
        if length <= noise:
            return Step(y, subgradient, 0.0)
        # By monotonicity, y is within this of the minimiser in the norm of H.
        distance = np.sqrt(r @ H.apply(lambda h: (1 / gamma + h) ** 2 / h, r))
        if distance <= inexactness * np.sqrt((y - x) @ H.apply(lambda h: h, y - x)):
            break
        ends, residuals = [*ends[-memory:], z + r], [*residuals[-memory:], r]
        if len(ends) > 1:
            shares = np.linalg.lstsq((np.array(residuals[:-1]) - r).T, -r, 1e-12)[0]
            leap = ends[-1] + shares @ (np.array(ends[:-1]) - ends[-1])
            if np.linalg.norm((tried := residual_at(leap))[0]) < length:
                z, (r, y, subgradient) = leap, tried
                continue
            ends, residuals = ends[-1:], residuals[-1:]
        z = ends[-1]
        r, y, subgradient = residual_at(z)
    variances = (H.axes**2).T @ (1 / H.values) + (1 / H.rest if H.rest else 0.0)
    return Step(y, subgradient, distance * np.sqrt(variances))
