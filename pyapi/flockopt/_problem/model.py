"""The quadratic model of the whole cost at one point, and its minimiser: a Newton step."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from flockopt._problem.curvature import patternless
from flockopt._problem.problem import Problem
from flockopt._problem.subproblem import Step, constrained_step
from flockopt._running.group import ALONE
from flockopt.costs._cost import Cost
from flockopt.costs._differences import RESOLUTION
from flockopt.costs._sums import Order, Sums, merged_factor
from flockopt_core.support.arrays import Floats

EPSILON = np.finfo(float).eps

# A variance inflation factor is a diagonal entry of the inverse Hessian times that of the Hessian.
# Below this, a Hessian that was summed still gives a step to eight digits. Above it, rows of data
# are merged by QR, which loses only half as many digits.
_MOST_INFLATION = 1e7
_FLAT = 1e-13  # A singular value of the scaled factor below this is taken for zero.
_FLAT_CURVATURE = 1e-6  # It stands in along a flat direction, relative to the diagonal.
_GRADIENT_ROUNDING = 50 * EPSILON  # That of a long sum, relative to the size of its terms.
_LEAK = 1e-8  # The share of a step that may seem to lie along flat directions, by their errors.


def measure(problem: Problem, x: Floats, order: Order, cost: Cost | None = None) -> Sums:
    """The sums over all agents, with the regulariser's smooth part. `cost` replaces their own."""
    sums, group = Sums(len(x), order), problem.group
    group.all_or_none((problem.cost if cost is None else cost)._add_to, sums, x, 1.0)
    if group is not ALONE:
        sums.numbers[:] = group.total(sums.numbers)
        if sums.factor is not None:
            sums.factor[:] = merged_factor(group.gather(sums.factor))
    if problem.ridge is not None:
        sums.add_ridge(problem.ridge, x)
    return sums


class Hessian:
    """From an upper triangular `factor` with factor.T @ factor = H.

    All else is in the variables scale * x, in which H has a unit diagonal, but for the `linear`
    variables, which have no curvature. Its pseudo-inverse is inverse @ inverse.T, and
    the rows of `flat` span the rest of its null space.
    """

    def __init__(self, factor: Floats) -> None:
        self.factor, dim = factor, factor.shape[1]
        self.scale = np.sqrt(np.einsum("kj,kj->j", factor, factor))
        self.linear = None if self.scale.all() else self.scale == 0
        self.flat = np.empty((0, dim))
        if self.linear is None:
            self.root = factor / self.scale
            self.inverse, singular = lapack.dtrtri(self.root)
            self.inflation = np.einsum("jk,jk->j", self.inverse, self.inverse)
            if not singular and self.inflation.max() < (1e3 * _FLAT) ** -2:
                return
        curved = self.scale > 0
        _, values, axes = np.linalg.svd(factor[:, curved] / self.scale[curved])
        rows = np.zeros((len(axes), dim))
        rows[:, curved], rank = axes, np.count_nonzero(values > _FLAT)
        self.root, self.flat = values[:rank, None] * rows[:rank], rows[rank:]
        self.inverse = rows[:rank].T / values[:rank]
        self.inflation = np.maximum(np.einsum("jk,jk->j", self.inverse, self.inverse), 1.0)

    @classmethod
    def if_well_conditioned(cls, upper: Floats) -> "Hessian | None":
        factor, failed = lapack.dpotrf(upper, clean=True)
        if failed or not (factor.diagonal() ** 2 * _MOST_INFLATION > upper.diagonal()).all():
            return None
        hessian = cls(factor)
        return hessian if hessian.well_conditioned else None

    @property
    def well_conditioned(self) -> bool:
        regular = self.linear is None and not len(self.flat)
        return regular and bool(self.inflation.max() < _MOST_INFLATION)


def square_root(upper: Floats, resolution: float) -> Floats:
    """A factor of a semidefinite matrix. Scaled eigenvalues below `resolution` count as zero."""
    scale = np.sqrt(np.maximum(upper.diagonal(), 0.0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, axes = np.linalg.eigh(upper * inverse * inverse[:, None], UPLO="U")
    return np.sqrt(np.where(values > resolution, values, 0.0))[:, None] * axes.T * scale


def hessian_at(problem: Problem, x: Floats, sums: Sums) -> Hessian:
    """From the sums there, of order GRAM or FACTOR."""
    if sums.factor is None:
        if (hessian := Hessian.if_well_conditioned(sums.hessian)) is not None:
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


class Model(NamedTuple):
    """A step from x, and what is needed to judge it. Lengths are in the user's variables."""

    step: Step
    spread: Floats  # The change in each coordinate that doubles the misfit, if the others follow.
    scale: Floats  # The square root of the Hessian's diagonal.
    inflation: Floats  # The variance inflation factors.
    open_ended: bool  # Whether the cost falls along a flat direction, with nothing to stop it.


def stand_in_scale(sums: Sums, x: Floats, scale: Floats) -> Floats:
    """Where there is no curvature: a secant's, or else one that gives a step as long as x."""
    slopes = abs(sums.gradient) / (abs(x).max() or 1.0)
    guess = np.sqrt(np.where(sums.secant > 0, sums.secant, slopes))
    found = np.where(scale > 0, scale, guess)
    return np.where(found > 0, found, found.max() or 1.0)


def misfit_of(sums: Sums, scale: Floats, n_agents: int) -> float:
    scatter = sums.scatter
    return sums.misfit + (
        n_agents * float((scatter / scale / scale).mean()) if scatter.any() else 0
    )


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
    linear, flat = hessian.linear, hessian.flat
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
            own_terms = np.sqrt(sums.secant * sums.misfit + problem.n_total * sums.scatter) / scale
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
    return Model(step, spread, scale, hessian.inflation, sloping and step.subgradient is None)
