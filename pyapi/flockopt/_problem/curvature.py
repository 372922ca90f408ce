"""The greatest curvature of any one agent's cost, which limits the step size."""

import math

import numpy as np

from flockopt._problem.problem import Problem, largest
from flockopt_core.arrays import Floats

_POWER_STEPS = 10


def steepest_anywhere(problem: Problem, together: int = 1) -> float:
    """The greatest curvature of any agent, by power iteration on the cost's own bound.

    Runs of `together` agents count as one, with the sum of their costs.
    """
    cost, units = problem.cost, problem.units
    vectors = np.full((cost.n_agents // together, cost.dim), _arbitrary(cost.dim))
    lengths = _lengths(vectors)
    for _ in range(_POWER_STEPS):
        vectors = units * _directions(vectors, lengths)
        if together == 1:
            vectors = units * cost._bound_times(vectors)
        else:
            images = cost._bound_times(np.repeat(vectors, together, axis=0))
            vectors = units * images.reshape(len(vectors), together, -1).sum(axis=1)
        lengths = _lengths(vectors)
    return problem.group.largest(lengths)


def steepest_near(problem: Problem, x: Floats, nonsmooth: bool) -> float:
    """The same for a cost with no bound, from differences of gradients around x."""
    group = problem.group
    mean, size = group.mean(x), group.largest(x)
    shortest = max(1e-2 * size, group.largest(x - mean)) if nonsmooth else 1e-7 * size
    length, slope = _line_search(problem, mean, shortest)
    steepest = slope / length  # A step must not go far beyond where the search went.
    if length == math.inf:
        length = size or 1.0

    probe = max(shortest, (0.1 if nonsmooth else 1e-6) * length)
    gradients, moves = problem.gradients(x), _arbitrary(len(mean))
    for _ in range(_POWER_STEPS):
        there = problem.project(x + probe * moves)
        changes = np.nan_to_num(problem.gradients(there) - gradients, posinf=0, neginf=0)
        moved, changed = _lengths(there - x), _lengths(changes)
        counted = moved > 1e-2 * probe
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
    if slope <= 1e-12 * problem.group.largest(gradients):
        return shortest or 1.0, 0.0
    length = shortest or 1e-30
    for attempt in range(100):
        there = problem.project(point - length / slope * gradient)
        moved = float(_lengths((there - point)[None])[0])
        if moved <= 1e-10 * max(largest(point), length):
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


def _arbitrary(dim: int) -> Floats:
    """A fixed unit vector with no special direction."""
    vector = np.sin(np.arange(1.0, dim + 1) ** 2)
    return vector / np.linalg.norm(vector)
