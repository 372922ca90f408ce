"""How far the agents are from the minimiser, for the stopping test and the default step sizes."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flockopt._problem.curvature import steepest_anywhere, steepest_near
from flockopt._problem.problem import Problem, largest
from flockopt_core.arrays import Floats

_EPSILON = np.finfo(float).eps
_FLAT = 1e-4
_KRYLOV_STEPS = 32
_PROBE = 1e-6  # The length of a finite difference, relative to the size of the solution.


class Curvature(NamedTuple):
    least: float  # of the mean cost along the constraint, without flat directions; 0 if all are
    greatest: float  # of the mean cost
    steepest: float  # of any one agent's cost
    images: Floats  # orthonormal changes of the projected gradient step, one a row
    moves: Floats  # the move that causes each of them


class Errors(NamedTuple):
    """Both are relative to the size of the solution."""

    disagreement: float
    distance: float  # from the agents' mean to the minimiser, estimated


class Survey(Problem):
    @cached_property
    def _steepest_anywhere(self) -> float:
        return steepest_anywhere(self)

    @cached_property
    def _flatness(self) -> float:
        """The relative curvature that stands in where none can be measured."""
        return min(_FLAT, float((self.units / self.natural_units).min()) ** 2)

    def errors(
        self, x: Floats, curvature: Curvature | None, *, start: Floats, nonsmooth: bool
    ) -> tuple[Errors, Curvature]:
        """Judge the agents' estimates; `curvature` is measured afresh if it is None.

        `start` is the magnitude of each coordinate at the start. `nonsmooth` is for a method that
        accepts kinks and is slow to gain digits: it measures over longer distances.
        """
        group = self.group
        mean = group.mean(x)
        gradients = self.gradients_at(mean)
        slope = group.largest(gradients)
        apart = group.greatest(abs(x - mean).max(axis=0)) / self.units
        if not math.isfinite(slope + apart.sum()):
            return Errors(math.inf, math.inf), curvature or _flat(1.0, len(mean))
        if curvature is not None:
            steepest = curvature.steepest
        elif self.has_bound:
            steepest = self._steepest_anywhere
        else:
            steepest = steepest_near(self, x, nonsmooth)

        # Errors are relative to the solution. If that is zero, a fraction of the agents' own
        # gradient steps keeps a scale, and if they are zero too, a fraction of the start.
        own_steps = group.mean(abs(self.steps(mean, gradients, steepest or math.inf)))
        sizes = np.maximum(abs(mean), 1e-8 * start) / self.units
        length = max(sizes.max(), own_steps.max()) or apart.max() or 1.0
        sizes = np.maximum(sizes, (0.5 if nonsmooth else 1e-3) * own_steps)
        if not sizes.any():
            sizes = np.full(len(mean), length)
        steepest = steepest or 1e-2 * slope / length or 1.0  # A linear cost allows long steps.

        if nonsmooth and not self.has_bound:
            curvature = _flat(steepest, len(mean))
            distance = np.full(len(mean), self._enclosing_radius(mean, steepest, length))
        else:
            probe = max(_PROBE * length, apart.max() if nonsmooth else 0.0)
            curvature = curvature or self._curvature(mean, gradients, steepest, probe)
            distance = self._distance(mean, gradients, curvature)

        def relative(error: Floats) -> float:
            """In the user's units or in ours, whichever is worse."""
            in_theirs = (error * self.units).max() / (sizes * self.units).max()
            return float(np.maximum(error.max() / sizes.max(), in_theirs))

        return Errors(relative(apart), relative(distance)), curvature

    def _distance(self, mean: Floats, gradients: Floats, curvature: Curvature) -> Floats:
        """How far each coordinate of the mean is from the minimiser, by one Newton step.

        The equation is that the projected gradient step be zero. Along a flat direction Newton
        gives nothing, and a very small curvature stands in.
        """
        step = self.steps(mean, self.group.mean(gradients), curvature.steepest)
        along = curvature.images @ step
        flatness = curvature.least / curvature.steepest or self._flatness
        if len(along) < min(len(mean), _KRYLOV_STEPS):
            flatness = min(flatness, self._flatness)
        newton = along @ curvature.moves + (step - along @ curvature.images) / flatness
        return np.maximum(abs(step), abs(self.within(mean, newton)))

    def _at(self, point: Floats, steepest: float) -> tuple[Floats, Floats]:
        """The mean gradient and the projected step along it."""
        gradient = self.group.mean(self.gradients_at(point))
        return gradient, self.steps(point, gradient, steepest)

    def _enclosing_radius(self, mean: Floats, steepest: float, length: float) -> float:
        """The distance to the minimiser of a cost that may have kinks, where Newton is no guide.

        It is the least radius within which some gradient steps have zero in their convex hull.
        Each sample is taken downhill along the shortest vector of the hull so far.
        """
        steps = [self._at(mean, steepest)[1]]
        radius, tries = 1e-5 * length, 0
        while radius < 2 * length and np.isfinite(steps[-1]).all():
            unit = max(map(largest, steps)) or 1.0
            hull = np.array(steps) / unit
            shortest = _shortest_in_hull(hull)
            size = np.linalg.norm(shortest)
            if size < 1e-9:
                return radius
            there = self.project(mean - radius / size * shortest)
            steps.append(self._at(there, steepest)[1])
            tries += 1
            if steps[-1] @ shortest / unit > size**2 / 2 or tries > 20 + 4 * len(mean):
                radius, tries = 1.5 * radius, 0
                steps = steps[-4 * len(mean) - 4 :]
        return 2 * length

    def _curvature(
        self, mean: Floats, gradients: Floats, steepest: float, probe: float
    ) -> Curvature:
        """Differentiate the projected gradient step, by Arnoldi's method on finite differences."""
        dim, gradient = len(mean), self.group.mean(gradients)
        basis, images, bends = np.zeros((3, min(dim, _KRYLOV_STEPS), dim))
        here = np.array([gradient, vector := self.steps(mean, gradient, steepest)])
        for k in range(len(basis)):
            basis[k] = _orthogonal(vector, basis[:k])
            there = self._at(mean + probe * self.units * basis[k], steepest)
            bends[k], images[k] = (there - here) / probe
            vector = images[k]
            if not np.isfinite(vector).all():
                return _flat(steepest, dim)

        left, values, right = np.linalg.svd(images, full_matrices=False)
        rounded = self.group.largest(gradients) / steepest
        if self.operator is not None:
            rounded += largest(mean / self.units)
        kept = values > max(1e-8 * values[0], 100 * _EPSILON * rounded / probe)
        if not kept.any():
            return _flat(steepest, dim)
        moves = (left[:, kept] / values[kept]).T @ basis
        least = float(values[kept][-1]) * steepest
        greatest = float(np.linalg.norm(bends, 2))
        return Curvature(least, max(least, greatest), steepest, right[kept], moves)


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
    from scipy.optimize import nnls

    system = np.vstack([rows.T, np.ones(len(rows))])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(rows))[0]
    return weights @ rows / weights.sum()


def _flat(steepest: float, dim: int) -> Curvature:
    return Curvature(0.0, 0.0, steepest, np.empty((0, dim)), np.empty((0, dim)))
