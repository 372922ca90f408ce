"""The quadratic model of the whole cost at one point, and its minimiser: a Newton step."""

import numpy as np

from flockopt._problem.curvature import patternless
from flockopt._problem.problem import Problem
from flockopt._problem.subproblem import Step, constrained_step
from flockopt.costs._differences import RESOLUTION
from flockopt_core.costs.sums import Order, Sums
from flockopt_core.problem.hessian import Hessian, if_well_conditioned
from flockopt_core.problem.model import Model, misfit_of
from flockopt_core.support.arrays import Floats

EPSILON = np.finfo(float).eps

_FLAT_CURVATURE = 1e-6  # It stands in along a flat direction, relative to the diagonal.
_GRADIENT_ROUNDING = 50 * EPSILON  # That of a long sum, relative to the size of its terms.
_LEAK = 1e-8  # The share of a step that may seem to lie along flat directions, by their errors.


def measure(problem: Problem, x: Floats, order: Order) -> Sums:
    """The sums over all agents, with the regulariser's smooth part."""
    return problem.objective.measure(np.ascontiguousarray(x), order)


def square_root(upper: Floats, resolution: float) -> Floats:
    """A factor of a semidefinite matrix. Scaled eigenvalues below `resolution` count as zero."""
    scale = np.sqrt(np.maximum(upper.diagonal(), 0.0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, axes = np.linalg.eigh(upper * inverse * inverse[:, None], UPLO="U")
    return np.sqrt(np.where(values > resolution, values, 0.0))[:, None] * axes.T * scale


def hessian_at(problem: Problem, x: Floats, sums: Sums) -> Hessian:
    """From the sums there, of order GRAM or FACTOR."""
    if sums.factor is None:
        if (hessian := if_well_conditioned(sums)) is not None:
            return hessian
        sums = measure(problem, x, Order.FACTOR)
    return Hessian(whole_factor(sums, problem.every_cost("_has_hessian")))


def whole_factor(sums: Sums, exact: bool) -> Floats:
    """A factor of all the curvature in sums of order FACTOR, or NaN. It changes the sums."""
    assert sums.factor is not None
    if not np.isfinite(sums.curvature).all():
        return sums.factor * np.nan
    if sums.curvature.any():
        sums.add_gram(square_root(sums.hessian, 4 * sums.dim * EPSILON if exact else RESOLUTION))
    return sums.factor


def stand_in_scale(sums: Sums, x: Floats, scale: Floats) -> Floats:
    """Where there is no curvature: a secant's, or else one that gives a step as long as x."""
    slopes = abs(sums.gradient) / (abs(x).max() or 1.0)
    guess = np.sqrt(np.where(sums.secant > 0, sums.secant, slopes))
    found = np.where(scale > 0, scale, guess)
    return np.where(found > 0, found, found.max() or 1.0)


def _cancelled(problem: Problem, x: Floats, sums: Sums, hessian: Hessian, scale: Floats) -> float:
    """The size of the terms that cancel in the gradient along the flat directions.

    Differences resolve so little that a flat direction may be a curved one with a real slope, so
    there the rounding is measured, by perturbing x, and not assumed.
    """
    if not len(hessian.flat) or problem.every_cost("_has_hessian"):
        return float(np.linalg.norm(hessian.scale * x))
    factors = 1 + 64 * EPSILON * patternless(4 * len(x)).reshape(4, -1)
    changes = [measure(problem, x * by, Order.GRADIENT).gradient - sums.gradient for by in factors]
    return float(abs(changes / scale @ hessian.flat.T).max()) / EPSILON


def newton_model(
    problem: Problem,
    x: Floats,
    sums: Sums,
    hessian: Hessian,
    damping: float = 1.0,
    terms: float | None = None,
) -> Model:
    """`damping` multiplies the curvature that stands in where there is none.

    `terms` is the size of the terms of the scaled gradient, if the caller knows it better.
    """
    linear, flat = hessian.linear if hessian.linear.any() else None, hessian.flat
    scale = hessian.scale if linear is None else stand_in_scale(sums, x, hessian.scale)
    gradient, misfit = sums.gradient / scale, misfit_of(sums, scale, problem.n_total)
    move, root, sloping = hessian.inverse @ (gradient @ hessian.inverse), hessian.root, False

    if linear is not None or len(flat):
        # A slope along a flat direction is real only if it is above the gradient's rounding.
        stand_in = np.full(len(flat), _FLAT_CURVATURE * damping)
        if terms is None:
            terms = np.sqrt(misfit) + _cancelled(problem, x, sums, hessian, scale)
        noise = np.full(len(flat), _GRADIENT_ROUNDING * terms + _LEAK * np.linalg.norm(move))
        if linear is not None:
            own_terms = (
                np.sqrt(sums.secant * abs(sums.misfit) + problem.n_total * sums.scatter) / scale
            )
            flat = np.vstack([flat, np.eye(len(x))[linear]])
            stand_in = np.r_[stand_in, np.full(linear.sum(), damping)]
            noise = np.r_[noise, _GRADIENT_ROUNDING * own_terms[linear]]
        slopes = flat @ gradient
        real = np.where(abs(slopes) > noise, slopes, 0.0)
        gradient, move = gradient - (slopes - real) @ flat, move + (real / stand_in) @ flat
        root, sloping = np.vstack([root, np.sqrt(stand_in)[:, None] * flat]), bool(real.any())

    step = Step(x - move / scale, None, 0.0)
    if problem.nonsmooth_part is not None and np.isfinite(move).all():
        step = constrained_step(problem.nonsmooth_part, x, step, gradient * scale, root * scale)
    spread = np.sqrt(misfit * hessian.inflation) / scale
    # Nothing is known of the error if the cost falls along a flat direction, and nothing stops it.
    error = np.inf if sloping and step.subgradient is None else step.error
    return Model(x, step.target, error, spread, scale, hessian.inflation, step.subgradient)
