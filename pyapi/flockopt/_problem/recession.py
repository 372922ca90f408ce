"""The evidence that a problem has no minimiser: a ray along which its objective falls for ever."""

import numpy as np

from flockopt._problem.problem import Problem
from flockopt.costs._asymptote import Asymptote, summed
from flockopt_core.problem.model import Model
from flockopt_core.support.arrays import Floats

# A coordinate counts as at rest if its step is below these shares of itself, or of the longest.
_AT_REST, _DUST = 1e-4, 1e-9


def candidates(problem: Problem, model: Model) -> list[Floats]:
    """The directions that are worth trying, of those that the constraint allows.

    They are the step, without the coordinates that have come to rest, and the point itself.
    """
    x, step = model.x, model.target - model.x
    scaled = abs(step) / problem.natural_units
    moving = (abs(step) > _AT_REST * abs(x)) & (scaled > _DUST * scaled.max())
    return [
        direction
        for direction in (np.where(moving, step, 0.0), x.copy())
        if direction.any() and np.isfinite(direction).all()
        if problem.ridge is None or not direction[problem.ridge > 0].any()
        if problem.constraint is None or problem.constraint._allows(x, direction)
    ]


def falls_for_ever(problem: Problem, direction: Floats, of_the_costs: Asymptote) -> bool:
    if problem.regularizer is None:
        return of_the_costs.falls_for_ever
    slope = problem.regularizer._far_slope(direction)
    penalty = Asymptote(slope, abs(slope) if np.isfinite(slope) else 0.0)
    return summed([of_the_costs, penalty]).falls_for_ever


def has_no_minimiser(problem: Problem, model: Model) -> bool:
    """False means only that no such ray was found. It takes no part in any round."""
    for direction in candidates(problem, model):
        own = problem.group.all_or_none(problem.cost._asymptote, direction)
        if falls_for_ever(problem, direction, summed(problem.group.gather(own))):
            return True
    return False
