"""The thorough estimate of how far a point is from the minimiser, for any cost and size."""

import math

import numpy as np

from flockopt._problem.curvature import patternless
from flockopt._problem.estimates import enclosing_radius
from flockopt._problem.model import EPSILON, hessian_at, measure, newton_model, stand_in_scale
from flockopt._problem.problem import Problem
from flockopt_core.costs.sums import Order, Sums
from flockopt_core.problem.model import Model, misfit_of
from flockopt_core.support.arrays import Floats

NOISY = (
    "The gradient differs between two calls at one point, so the error cannot be measured. Give "
    "the exact gradient, or step the method yourself for as long as you see fit."
)

_NOISE = 1e-11  # Relative to the agents' gradients. A sum in another order stays below this.
_REPEATS, _NEARBY = 4, 1e-2
_ROUNDING = 1e-12  # What a long run leaves in x, at best.
_TIGHTEST = 1e-14  # A lower tolerance is judged on the same scales as this.
_MOST_FOR_A_HESSIAN = 400  # Variables.
_LEAST_CURVATURE = 1e-8  # Beyond that many: assumed, relative to the diagonal, unless it is known.
_FIRST_RADIUS = 0.999 / 1.5**8  # Of the allowed one, so that the radii tried include just that.
_FLATTENED = 1e-3  # The least that a scale counts for, relative to that at the origin.
_PROBE = 1e-6  # The length of a finite difference, relative to x.
_KRYLOV_NUMBERS = 200_000  # The most that GMRES keeps before it restarts.


def is_noisy(problem: Problem, x: Floats) -> bool:
    """Whether the gradient differs between calls at x. A sampled one may agree twice by chance."""
    if problem.every_cost("_is_repeatable"):
        return False
    first, *others = (problem.gradients_at(x) for _ in range(_REPEATS))
    # At the minimiser of exact data, the gradients themselves are only rounding.
    nearby = problem.gradients_at(problem.project(x * (1 + _NEARBY * patternless(len(x)))))
    sizes = problem.group.greatest(np.maximum(abs(first), abs(nearby)).max(axis=0))
    return not problem.group.all((abs(np.array(others) - first) <= _NOISE * sizes).all())


def accuracy_at(problem: Problem, x: Floats, tol: float, nonsmooth: bool = False) -> Model:
    """By the most thorough means that the problem allows. It takes no part in any round."""
    if is_noisy(problem, x):
        return _unknown(x)
    kinked = problem.cost._has_linear_pieces or not problem.cost._has_hessian
    if nonsmooth and not problem.group.all(not kinked):
        found = _by_subgradients(problem, x, tol)
        # Subgradients also cancel across a narrow valley, however far along it the minimiser is.
        if not _is_smooth_near(problem, x, tol * found.sizes(tol, slow=True)):
            return found
    small = len(x) <= _MOST_FOR_A_HESSIAN
    sums = measure(problem, x, Order.GRAM if small else Order.DIAGONAL)
    if not np.isfinite(sums.numbers).all():
        return _unknown(x)
    if small:
        x = x if problem.constraint is None else problem.project(x.copy())
        found = newton_model(problem, x, sums, hessian_at(problem, x, sums))
    else:
        found = _by_krylov(problem, x, sums, tol)
    cost = problem.cost
    if not problem.group.all(cost._has_scatter or cost._is_quadratic or np.all(cost._ridge)):
        # A loss that flattens out has a spread without limit, which must not excuse an error.
        at_origin = np.sqrt(measure(problem, 0 * x, Order.DIAGONAL).curvature)
        scale = np.maximum(found.scale, _FLATTENED * at_origin)
        found.spread[:], found.scale[:] = found.spread * found.scale / scale, scale
    return found


def _unknown(x: Floats) -> Model:
    return Model(x, x, math.inf, 1.0, 1.0, 1.0)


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


def _by_krylov(problem: Problem, x: Floats, sums: Sums, tol: float) -> Model:
    """A Newton step on the proximal gradient map, by GMRES on finite differences."""
    from scipy.sparse.linalg import LinearOperator, gmres

    dim, operator = len(x), problem.nonsmooth_part
    scale = stand_in_scale(sums, x, np.sqrt(sums.curvature))
    if not problem.every_cost("_has_hessian"):
        scale = np.full(dim, _typical_scale(problem, x, sums))
    spread = math.sqrt(misfit_of(sums, scale, problem.n_total)) / scale
    found = Model(x, x, math.inf, spread, scale, 1.0)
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
    found.target[:], found.error[:] = x - move / metric, max(left - noise, 0.0) / least / metric
    return found


def _typical_scale(problem: Problem, x: Floats, sums: Sums) -> float:
    """The root of the curvature along one arbitrary direction."""
    move = _PROBE * (abs(x).max() or 1.0) * patternless(len(x))
    change = measure(problem, x + move, Order.GRADIENT).gradient - sums.gradient
    return math.sqrt(abs(change @ move) / (move @ move)) or 1.0


def _by_subgradients(problem: Problem, x: Floats, tol: float) -> Model:
    """For a cost that may have kinks, where curvature is no guide."""
    spread, steepest = _spread_of_slopes(problem, x)
    lengths = spread * problem.units
    found = Model(x, x, math.inf, lengths, 1 / problem.units, 1.0)
    allowed = max(tol, _TIGHTEST) * float((found.sizes(tol, slow=True) / problem.units).min())
    radius = enclosing_radius(problem, x, steepest, _FIRST_RADIUS * allowed, 100 * allowed)
    found.error[:] = radius * problem.units
    return found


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
