"""The default method: the one that should need the least traffic."""

import math

import numpy as np
from numpy.typing import ArrayLike

from flockopt._problem.model import measure, square_root
from flockopt._problem.problem import Problem
from flockopt.decentralized._directed import by_powers
from flockopt.decentralized._solver import common_start
from flockopt.network._links import Links
from flockopt.network._mixing import Mixing
from flockopt.network._spectrum import MIN_EFFORT
from flockopt.network._tree import tree_of
from flockopt_core.costs.sums import Order
from flockopt_core.support.arrays import Floats

# Rough counts, from fits of real tables. L-BFGS sends two vectors a sweep. Newton's method sends a
# triangle in each of its sweeps, or once for a quadratic cost.
_NEWTON_SWEEPS, _LBFGS_SWEEPS = 10, 400
_MOST_FOR_NEWTON, _MOST_FOR_TRACKING = 1000, 150  # Variables; beyond these they compute too long.
_FOLDS, _FOLDS_FOR_MODELS = 18, 25  # Factors of e for an error to fall by; more if models change.
_FLATTENING = 10  # How much worse conditioned a cost that is not quadratic gets, by the minimiser.
_OVERHEAD = 8  # What a message costs beside its payload, in numbers.


def least_traffic(
    problem: Problem, mixing: Mixing, links: Links | None, x0: ArrayLike | None
) -> str:
    dim, quadratic = problem.cost.dim, problem.every_cost("_is_quadratic")
    has_hessian = problem.every_cost("_has_hessian")
    triangle = dim * (dim + 1) // 2
    if links is None and tree_of(mixing).spans:
        newton = triangle * (1 if quadratic else _NEWTON_SWEEPS)
        suits = has_hessian and dim <= _MOST_FOR_NEWTON and newton <= 2 * dim * _LBFGS_SWEEPS
        return "newton" if suits else "lbfgs"

    mixing.require_connected("minimize")
    first_order = first_order_default(mixing, links, problem.regularizer is not None)
    if not mixing.column_stochastic or (links and not links._keeps_numbers):
        return first_order
    refused = first_order == "push_pull" and problem.regularizer is not None
    one_way = links is not None and not (mixing.symmetric and links._go_both_ways)
    if refused or one_way:  # No first-order method is exact there.
        return "newton_tracking"
    if not has_hessian or dim > _MOST_FOR_TRACKING:
        return first_order

    condition = _condition(problem, common_start(problem, x0)) * (1 if quadratic else _FLATTENING)
    if mixing.symmetric:
        gap, vectors = 1 - mixing.spectrum.interval(MIN_EFFORT).highest, 1
        rounds = _FOLDS * max(condition, math.sqrt(condition / gap))
    else:
        gap, vectors = by_powers(mixing, MIN_EFFORT)[0], 2
        rounds = _FOLDS * max(condition, math.sqrt(condition) / gap)
    tracking_rounds = (_FOLDS + _FOLDS_FOR_MODELS * (not quadratic)) / gap
    tracking = tracking_rounds * (2 * (triangle + dim + 1) + _OVERHEAD)
    return "newton_tracking" if tracking < rounds * (vectors * dim + _OVERHEAD) else first_order


def first_order_default(mixing: Mixing, links: Links | None, regularized: bool) -> str:
    """The first-order method for a call that gives a step size or an option, and no method."""
    if mixing.symmetric and (links or regularized):
        return "admm" if links else "nids"
    return "gradient_tracking" if mixing.balanced else "push_pull"


def _condition(problem: Problem, x: Floats) -> float:
    """That of the Hessian there, with each variable in its own units and no flat directions."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = measure(problem, x, Order.GRAM)
    if not np.isfinite(sums.numbers).all() or not sums.curvature.any():
        return 1.0
    scale = np.sqrt(sums.hessian.diagonal())
    values = np.square(square_root(sums.hessian, 1e-14) / np.where(scale > 0, scale, 1)).sum(axis=1)
    return float(values.max() / values[values > 0].min())
