"""How far each coordinate of a point is from the minimiser, and how far it may be."""

import math
from typing import NamedTuple

import numpy as np

from flockopt._problem.curvature import patternless
from flockopt._problem.estimates import enclosing_radius
from flockopt._problem.model import (
    EPSILON,
    Model,
    hessian_at,
    measure,
    misfit_of,
    newton_model,
    stand_in_scale,
)
from flockopt._problem.problem import Problem
from flockopt.costs._sums import Order, Sums
from flockopt_core.support.arrays import Floats

# A coordinate's error is relative to its size, which is held between these multiples of its spread.
# The cap keeps an offset of the data from loosening the test, and the floor serves one near zero.
# A slow method pays a hundredfold for a digit, so there the floor is the size of the largest
# coordinate, in this one's units and within limits.
_FLOOR, _CAP, _SLOW_FLOOR = 1e-2, 100.0, (0.5, 10.0)

_ROUNDING = 1e-12  # What a long run leaves in x, at best. Exact data has no spread above this.
_TOWARD_ZERO, _OF_THE_START = 1e-9, 1e-8  # For a minimiser at the origin, with no spread either.
_TIGHTEST = 1e-14  # A lower tolerance is judged on the same scales as this.
_MOST_FOR_A_HESSIAN = 400  # Variables.
_LEAST_CURVATURE = 1e-8  # Beyond that many: assumed, relative to the diagonal, unless it is known.
_FIRST_RADIUS = 0.999 / 1.5**8  # Of the allowed one, so that the radii tried include just that.
_FLATTENED = 1e-3  # The least that a scale counts for, relative to that at the origin.
_PROBE = 1e-6  # The length of a finite difference, relative to x.
_KRYLOV_NUMBERS = 200_000  # The most that GMRES keeps before it restarts.


class Accuracy(NamedTuple):
    """Of the point x. `Model` defines the last three."""

    x: Floats
    target: Floats  # The estimate of the minimiser.
    error: Floats | float  # A bound on its error.
    spread: Floats
    scale: Floats
    inflation: Floats

    @classmethod
    def of(cls, x: Floats, model: Model) -> "Accuracy":
        error = math.inf if model.open_ended else model.step.error
        return cls(x, model.step.target, error, model.spread, model.scale, model.inflation)

    @property
    def rounding(self) -> Floats:
        """The error in each coordinate that rounding may leave, in units of the relative one."""
        size = math.sqrt((scaled := self.scale * self.x) @ scaled)
        return np.sqrt(self.inflation * self.inflation.max()) * (size / self.scale)

    def sizes(self, tol: float, start: Floats | None = None, slow: bool = False) -> Floats:
        """What each coordinate's error is divided by. `start` holds the magnitudes at the start."""
        tol, own, scale = max(tol, _TIGHTEST), abs(self.x), self.scale
        floor, whole = _FLOOR * self.spread, abs(scale * self.x).max()
        if slow:
            floor = np.clip(
                whole / scale, _SLOW_FLOOR[0] * self.spread, _SLOW_FLOOR[1] * self.spread
            )
        sizes = np.minimum(np.maximum(own, floor), _CAP * self.spread)
        # Rounding may lift the cap, but never above the coordinate's own size, unless that is zero
        # to within rounding too.
        noise = (_ROUNDING / tol) * self.rounding
        zero = np.minimum(noise, whole / scale)
        sizes = np.maximum(sizes, np.where(own <= tol * zero, zero, np.minimum(noise, own)))
        if start is not None and abs(scale * self.target).max() <= _TOWARD_ZERO * whole:
            sizes = np.maximum(sizes, _OF_THE_START * (scale * start).max() / scale)
        return sizes

    def residual(
        self, tol: float, start: Floats, apart: Floats | float = 0.0, slow: bool = False
    ) -> float:
        """The worst relative error of a coordinate, among agents up to `apart` from x."""
        errors = np.maximum(abs(self.target - self.x) + self.error, apart)
        sizes = np.maximum(self.sizes(tol, start, slow), np.finfo(float).tiny)
        worst = float((errors / sizes).max())
        return math.inf if math.isnan(worst) else worst


def accuracy_at(problem: Problem, x: Floats, tol: float, nonsmooth: bool = False) -> Accuracy:
    """By the most thorough means that the problem allows. It takes no part in any round."""
    kinked = problem.cost._has_linear_pieces or not problem.cost._has_hessian
    if nonsmooth and not problem.group.all(not kinked):
        found = _by_subgradients(problem, x, tol)
        # Subgradients also cancel across a narrow valley, however far along it the minimiser is.
        if not _is_smooth_near(problem, x, tol * found.sizes(tol, slow=True)):
            return found
    small = len(x) <= _MOST_FOR_A_HESSIAN
    sums = measure(problem, x, Order.GRAM if small else Order.DIAGONAL)
    if not np.isfinite(sums.numbers).all():
        return Accuracy(x, x, math.inf, *np.ones((3, len(x))))
    if small:
        x = x if problem.constraint is None else problem.project(x.copy())
        found = Accuracy.of(x, newton_model(problem, x, sums, hessian_at(problem, x, sums)))
    else:
        found = _by_krylov(problem, x, sums, tol)
    cost = problem.cost
    if not problem.group.all(cost._has_scatter or cost._is_quadratic or np.all(cost._ridge)):
        # A loss that flattens out has a spread without limit, which must not excuse an error.
        at_origin = np.sqrt(measure(problem, 0 * x, Order.DIAGONAL).curvature)
        scale = np.maximum(found.scale, _FLATTENED * at_origin)
        found = found._replace(spread=found.spread * found.scale / scale, scale=scale)
    return found


def _is_smooth_near(problem: Problem, x: Floats, reach: Floats) -> bool:
    """Whether the agents' gradients change, and in proportion to a move, within `reach` of x."""
    here, move = problem.gradients_at(x), reach * patternless(len(x))
    for way in move, -move:
        end = problem.project(x + way)
        far, near = (problem.gradients_at(x + t * (end - x)) - here for t in (1, 1 / 64))
        sizes = problem.group.greatest(abs(far).max(axis=0))
        if not problem.group.all(sizes.all() and (abs(far - 64 * near) <= sizes / 10).all()):
            return False
    return True


def _by_krylov(problem: Problem, x: Floats, sums: Sums, tol: float) -> Accuracy:
    """A Newton step on the proximal gradient map, by GMRES on finite differences."""
    from scipy.sparse.linalg import LinearOperator, gmres

    dim, operator = len(x), problem.nonsmooth_part
    scale = stand_in_scale(sums, x, np.sqrt(sums.curvature))
    if not problem.every_cost("_has_hessian"):
        scale = np.full(dim, _typical_scale(problem, x, sums))
    spread = math.sqrt(misfit_of(sums, scale, problem.n_total)) / scale
    found = Accuracy(x, x, math.inf, spread, scale, np.ones(dim))
    metric = scale if problem.separable else np.full(dim, scale.max())

    def step_from(point: Floats, gradient: Floats) -> Floats:
        if operator is None:
            return gradient / metric
        return metric * (point - operator(point - gradient / metric**2, metric**-2))

    here = step_from(x, sums.gradient)
    size = np.linalg.norm(metric * x) + np.linalg.norm(sums.gradient / metric)
    probe = _PROBE * (size + float((metric * spread).min()) or 1.0)

    def derivative(v: Floats) -> Floats:
        if not (length := np.linalg.norm(v)):
            return v
        point = x + probe / length * v / metric
        there = step_from(point, measure(problem, point, Order.GRADIENT).gradient)
        return (there - here) * (length / probe)

    # What GMRES leaves unexplained is divided by the least curvature that there can be.
    ridge = problem.group.total(np.broadcast_to(problem.cost._ridge, dim))
    ridge = ridge + (0.0 if problem.ridge is None else problem.ridge)
    least = max(float((ridge / metric**2).min()), _LEAST_CURVATURE)
    noise = 4 * EPSILON * (size + float((metric * spread).min()))
    enough = noise + least * tol * float((metric * found.sizes(tol)).min()) / 2
    move, left = np.zeros(dim), float(np.linalg.norm(here))
    if left > enough:
        jacobian = LinearOperator((dim, dim), derivative, dtype=np.float64)
        restart = int(np.clip(_KRYLOV_NUMBERS // dim, 30, 500))
        move = gmres(jacobian, here, rtol=0, atol=enough, restart=restart, maxiter=4)[0]
        left = float(np.linalg.norm(here - derivative(move)))
    return found._replace(target=x - move / metric, error=max(left - noise, 0.0) / least / metric)


def _typical_scale(problem: Problem, x: Floats, sums: Sums) -> float:
    """The root of the curvature along one arbitrary direction."""
    move = _PROBE * (abs(x).max() or 1.0) * patternless(len(x))
    change = measure(problem, x + move, Order.GRADIENT).gradient - sums.gradient
    return math.sqrt(abs(change @ move) / (move @ move)) or 1.0


def _by_subgradients(problem: Problem, x: Floats, tol: float) -> Accuracy:
    """For a cost that may have kinks, where curvature is no guide."""
    spread, steepest = _spread_of_slopes(problem, x)
    lengths = spread * problem.units
    found = Accuracy(x, x, math.inf, lengths, 1 / problem.units, np.ones(len(x)))
    allowed = max(tol, _TIGHTEST) * float((found.sizes(tol, slow=True) / problem.units).min())
    radius = enclosing_radius(problem, x, steepest, _FIRST_RADIUS * allowed, 100 * allowed)
    return found._replace(error=radius * problem.units)


def _spread_of_slopes(problem: Problem, x: Floats) -> tuple[float, float]:
    """The distance over which the mean slope changes by as much as the agents' slopes differ.

    It is the longest such distance along an axis. The curvature that it implies comes with it.
    """
    group, reach = problem.group, float(abs(x / problem.units).max()) or 1.0
    gradients = problem.gradients_at(x)
    sizes, spread = group.mean(abs(gradients)), _ROUNDING * reach
    for j in np.argsort(-sizes)[: min(np.count_nonzero(sizes), 32)]:
        move = np.zeros(len(x))
        while spread < 1e3 * reach:
            move[j] = spread * problem.units[j]
            ends = problem.project(np.array([x + move, x - move]))
            above, below = (group.mean(problem.gradients_at(end))[j] for end in ends)
            if not abs(above - below) < sizes[j]:
                break
            spread *= 2
    spread = min(spread, reach) if spread >= 1e3 * reach else spread
    return spread, float(sizes.max()) / spread or 1.0
