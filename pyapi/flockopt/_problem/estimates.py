"""How far the agents are from the minimiser, roughly and cheaply.

It serves the default step sizes, and tells the stopping test when a thorough check is worth while.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flockopt._problem.curvature import steepest_anywhere, steepest_near
from flockopt._problem.problem import Problem, largest
from flockopt_core.support.arrays import Floats

_EPSILON = np.finfo(float).eps
_FLAT = 1e-4  # The relative curvature that stands in where none can be measured.
_RESOLVED = 1e-8  # The least relative curvature that finite differences can measure.
_KRYLOV_STEPS = 32
_FINEST = 1e-5  # The least radius that the subgradients are sampled in, likewise.
_CANCELLED = 1e-9  # What is left of subgradients that cancel, relative to the largest.

# For a solution near zero, these fractions of the agents' own steps or of the start give a scale.
_OF_OWN_STEPS, _OF_OWN_STEPS_IF_SLOW, _OF_THE_START = 1e-3, 0.5, 1e-8
_LINEAR_REACH = 100  # A cost with no curvature allows steps of this many times the solution's size.
_PROBE = 1e-6  # The length of a finite difference, relative to the size of the solution.


class Curvature(NamedTuple):
    least: float  # of the mean cost along the constraint, without flat directions; 0 if all are
    greatest: float  # of the mean cost
    steepest: float  # of any one agent's cost
    images: Floats  # orthonormal changes of the projected gradient step, one a row
    moves: Floats  # the move that causes each of them


class Errors(NamedTuple):
    """The first two are relative to the size of the solution."""

    disagreement: float
    distance: float  # from the agents' mean to the minimiser, estimated
    own_steps: float  # how far the agents' own gradients would take them, in the user's units


class ErrorEstimator:
    """`start` is the magnitude of each coordinate at the start.

    `nonsmooth` is for a method that accepts kinks and is slow to gain digits: it measures over
    longer distances.
    """

    def __init__(self, problem: Problem, start: Floats, nonsmooth: bool) -> None:
        self.problem, self._start, self._nonsmooth = problem, start, nonsmooth

    @cached_property
    def _steepest_anywhere(self) -> float:
        return steepest_anywhere(self.problem)

    @cached_property
    def _flatness(self) -> float:
        """The relative curvature that stands in where none can be measured."""
        problem = self.problem
        return min(_FLAT, float((problem.units / problem.natural_units).min()) ** 2)

    def __call__(self, x: Floats, curvature: Curvature | None) -> tuple[Errors, Curvature]:
        """Judge the agents' estimates; `curvature` is measured afresh if it is None."""
        problem, start, nonsmooth = self.problem, self._start, self._nonsmooth
        group = problem.group
        mean = group.mean(x)
        gradients = problem.gradients_at(mean)
        slope = group.largest(gradients)
        apart = group.greatest(abs(x - mean).max(axis=0)) / problem.units
        if not math.isfinite(slope + apart.sum()):
            return Errors(math.inf, math.inf, math.inf), curvature or _flat(1.0, len(mean))
        if curvature is not None:
            steepest = curvature.steepest
        elif problem.has_bound:
            steepest = self._steepest_anywhere
        else:
            steepest = steepest_near(problem, x, nonsmooth)

        # Errors are relative to the solution. If that is zero, a fraction of the agents' own
        # gradient steps keeps a scale, and if they are zero too, a fraction of the start.
        own_steps = group.mean(abs(problem.steps(mean, gradients, steepest or math.inf)))
        sizes = np.maximum(abs(mean), _OF_THE_START * start) / problem.units
        length = max(sizes.max(), own_steps.max()) or apart.max() or 1.0
        sizes = np.maximum(
            sizes, (_OF_OWN_STEPS_IF_SLOW if nonsmooth else _OF_OWN_STEPS) * own_steps
        )
        if not sizes.any():
            sizes = np.full(len(mean), length)
        steepest = steepest or slope / (_LINEAR_REACH * length) or 1.0

        if nonsmooth and not problem.every_cost("_has_hessian"):
            curvature = _flat(steepest, len(mean))
            distance = np.full(
                len(mean), enclosing_radius(problem, mean, steepest, _FINEST * length, 2 * length)
            )
        else:
            probe = max(_PROBE * length, apart.max() if nonsmooth else 0.0)
            curvature = curvature or self._curvature(mean, gradients, steepest, probe)
            distance = self._distance(mean, gradients, curvature)

        def relative(error: Floats) -> float:
            """In the user's units or in ours, whichever is worse."""
            in_theirs = (error * problem.units).max() / (sizes * problem.units).max()
            return float(np.maximum(error.max() / sizes.max(), in_theirs))

        return Errors(
            relative(apart), relative(distance), float((own_steps * problem.units).max())
        ), curvature

    def _distance(self, mean: Floats, gradients: Floats, curvature: Curvature) -> Floats:
        """How far each coordinate of the mean is from the minimiser, by one Newton step.

        The equation is that the projected gradient step be zero. Along a flat direction Newton
        gives nothing, and a very small curvature stands in.
        """
        problem = self.problem
        step = problem.steps(mean, problem.group.mean(gradients), curvature.steepest)
        along = curvature.images @ step
        flatness = curvature.least / curvature.steepest or self._flatness
        if len(along) < min(len(mean), _KRYLOV_STEPS):
            flatness = min(flatness, self._flatness)
        newton = along @ curvature.moves + (step - along @ curvature.images) / flatness
        return np.maximum(abs(step), abs(problem.within(mean, newton)))

    def _curvature(
        self, mean: Floats, gradients: Floats, steepest: float, probe: float
    ) -> Curvature:
        """Differentiate the projected gradient step, by Arnoldi's method on finite differences."""
        problem = self.problem
        dim, gradient = len(mean), problem.group.mean(gradients)
        basis, images, bends = np.zeros((3, min(dim, _KRYLOV_STEPS), dim))
        here = np.array([gradient, vector := problem.steps(mean, gradient, steepest)])
        for k in range(len(basis)):
            basis[k] = _orthogonal(vector, basis[:k])
            there = _at(problem, mean + probe * problem.units * basis[k], steepest)
            bends[k], images[k] = (there - here) / probe
            vector = images[k]
            if not np.isfinite(vector).all():
                return _flat(steepest, dim)

        left, values, right = np.linalg.svd(images, full_matrices=False)
        rounded = problem.group.largest(gradients) / steepest
        if problem.operator is not None:
            rounded += largest(mean / problem.units)
        kept = values > max(_RESOLVED * values[0], 100 * _EPSILON * rounded / probe)
        if not kept.any():
            return _flat(steepest, dim)
        moves = (left[:, kept] / values[kept]).T @ basis
        least = float(values[kept][-1]) * steepest
        greatest = float(np.linalg.norm(bends, 2))
        return Curvature(least, max(least, greatest), steepest, right[kept], moves)


def _at(problem: Problem, point: Floats, steepest: float) -> tuple[Floats, Floats]:
    """The mean gradient and the projected step along it."""
    gradient = problem.group.mean(problem.gradients_at(point))
    return gradient, problem.steps(point, gradient, steepest)


def enclosing_radius(
    problem: Problem, mean: Floats, steepest: float, radius: float, most: float
) -> float:
    """The distance to the minimiser of a cost that may have kinks, where Newton is no guide.

    It is the least radius, from the given one up to `most`, within which some gradient steps have
    zero in their convex hull. Each sample is taken downhill along the hull's shortest vector.
    """
    steps, tries = [_at(problem, mean, steepest)[1]], 0
    while radius < most and np.isfinite(steps[-1]).all():
        unit = max(map(largest, steps)) or 1.0
        shortest = _shortest_in_hull(np.array(steps) / unit)
        size = np.linalg.norm(shortest)
        if size < _CANCELLED:
            return radius
        there = problem.project(mean - radius / size * shortest * problem.units)
        steps.append(_at(problem, there, steepest)[1])
        tries += 1
        if steps[-1] @ shortest / unit > size**2 / 2 or tries > 20 + 4 * len(mean):
            radius, tries = 1.5 * radius, 0
            steps = steps[-4 * len(mean) - 4 :]
    return most


def _orthogonal(vector: Floats, basis: Floats) -> Floats:
    """The unit part of `vector` outside an orthonormal basis, or of an axis if there is none."""
    vector = vector / (largest(vector) or 1.0)
    for _ in range(2):
        vector = vector - (basis @ vector) @ basis
    length = np.linalg.norm(vector)
    if length > 1e-6:
        return vector / length
    axis = np.zeros_like(vector)
    axis[np.einsum("kj,kj->j", basis, basis).argmin()] = 1.0
    return _orthogonal(axis, basis)


def _shortest_in_hull(rows: Floats) -> Floats:
    from scipy.optimize import lsq_linear, nnls

    system = np.vstack([rows.T, np.ones(len(rows))])
    target = np.eye(len(system))[-1]
    try:
        weights = nnls(system, target, maxiter=30 * len(rows))[0]
    except (RuntimeError, ValueError):  # SciPy 1.13's can cycle, or fail, on rows that are alike.
        weights = lsq_linear(system, target, (0, np.inf), method="bvls").x
    return weights @ rows / weights.sum()


def _flat(steepest: float, dim: int) -> Curvature:
    return Curvature(0.0, 0.0, steepest, np.empty((0, dim)), np.empty((0, dim)))
