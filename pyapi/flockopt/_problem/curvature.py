"""The greatest curvature of any one agent's cost, which limits the step size."""

import math

import numpy as np

from flockopt._problem.problem import Problem, largest
from flockopt_core.costs.power import PowerIteration
from flockopt_core.support.arrays import Floats

POWER_STEPS = 10

# Probes are fractions of the size of x: long enough to span kinks, or just above rounding.
_ACROSS_KINKS, _INFINITESIMAL = 1e-2, 1e-7
_BLOCKED = 1e-2  # The share of a probe that must be left after the projection.
_ZERO_SLOPE, _ZERO_MOVE = 1e-12, 1e-10  # Relative rounding of a mean gradient and of a projection.
_SHORTEST = 1e-30  # Where a search with no sense of scale starts. It quadruples 100 times.


def steepest_anywhere(problem: Problem, together: int = 1) -> float:
    """The greatest curvature of any agent, by power iteration on the cost's own bound.

    Runs of `together` agents count as one, with the sum of their costs.
    """
    power = power_iteration(problem, together)
    return problem.group.greatest_number(power.run(problem.cost._c_bound, POWER_STEPS) or 0.0)


def power_iteration(problem: Problem, together: int = 1) -> PowerIteration:
    n, dim = problem.cost.n_agents // together, problem.cost.dim
    return PowerIteration(np.full((n, dim), _arbitrary(dim)), problem.units, together)


def steepest_near(problem: Problem, x: Floats, nonsmooth: bool) -> float:
    """The same for a cost with no bound, from differences of gradients around x."""
    group = problem.group
    mean, size = group.mean(x), group.largest(x)
    shortest = (
        max(_ACROSS_KINKS * size, group.largest(x - mean)) if nonsmooth else _INFINITESIMAL * size
    )
    length, slope = _line_search(problem, mean, shortest)
    steepest = slope / length  # A step must not go far beyond where the search went.
    if length == math.inf:
        length = size or 1.0

    probe = max(shortest, 10 * (_ACROSS_KINKS if nonsmooth else _INFINITESIMAL) * length)
    gradients, moves = problem.gradients(x), _arbitrary(len(mean))
    for _ in range(POWER_STEPS):
        there = problem.project(x + probe * moves)
        changes = np.nan_to_num(problem.gradients(there) - gradients, posinf=0, neginf=0)
        moved, changed = _lengths(there - x), _lengths(changes)
        counted = moved > _BLOCKED * probe
        steepest = max(steepest, (changed[counted] / moved[counted]).max(initial=0.0))
        # Where the constraint blocked the probe, try the other way.
        moves = np.where(counted[:, None], _directions(changes, changed), -moves)
    return float(group.greatest(steepest))


def _line_search(problem: Problem, point: Floats, shortest: float) -> tuple[float, float]:
    """How far downhill the mean cost keeps half of its slope, and that slope.

    The distance is a length in the problem's own units, whatever they are.
    """
    gradients = problem.gradients_at(point)
    gradient = problem.group.mean(gradients)
    slope = float(_lengths(gradient[None])[0])
    if slope <= _ZERO_SLOPE * problem.group.largest(gradients):
        return shortest or 1.0, 0.0
    length = shortest or _SHORTEST
    for attempt in range(100):
        there = problem.project(point - length / slope * gradient)
        moved = float(_lengths((there - point)[None])[0])
        if moved <= _ZERO_MOVE * max(largest(point), length):
            moved = 0.0  # It is the projection's rounding error.
        else:
            change = problem.group.mean(problem.gradients_at(there)) - gradient
            bend = change @ ((there - point) / moved) / moved
            if not bend * length < slope / 2:
                # A kink at the origin shows no length at all, so any will have to do.
                return length / 2 if attempt or shortest else 1.0, slope
        if length > 100 * max(moved, largest(point)) > 0:  # The constraint ends the path.
            return length, slope
        length *= 4
    return math.inf, slope


def _lengths(rows: Floats) -> Floats:
    unit = largest(rows) or 1.0  # Keeps the squares in range.
    rows = rows / unit
    return unit * np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _directions(rows: Floats, lengths: Floats) -> Floats:
    return rows / np.where(lengths > 0, lengths, 1.0)[:, None]


def patternless(count: int) -> Floats:
    """Fixed numbers from -1 to 1, for a probe that must favour no direction."""
    return np.sin(np.arange(1.0, count + 1) ** 2)


def _arbitrary(dim: int) -> Floats:
    """A fixed unit vector with no special direction."""
    vector = patternless(dim)
    return vector / np.linalg.norm(vector)
