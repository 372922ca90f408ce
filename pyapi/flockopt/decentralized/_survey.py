"""Measurements of the whole problem, for default step sizes and the stopping test.

All of this is global, and none of it is part of a round. Lengths, gradients and curvatures are
in the variables x / units, in which every coordinate has a like curvature.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flockopt.costs._cost import Cost
from flockopt.sets import ConvexSet, _Projector
from flockopt_core.arrays import Floats

_EPSILON = np.finfo(float).eps
_FLAT = 1e-4
_POWER_STEPS = 10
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


def _largest(values: Floats) -> float:
    return float(abs(values).max())


def _lengths(rows: Floats) -> Floats:
    unit = _largest(rows) or 1.0  # Keeps the squares in range.
    rows = rows / unit
    return unit * np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _directions(rows: Floats, lengths: Floats) -> Floats:
    return rows / np.where(lengths > 0, lengths, 1.0)[:, None]


class Survey:
    def __init__(self, cost: Cost, constraint: ConvexSet | None) -> None:
        self.cost, self.constraint = cost, constraint
        self.projector = None if constraint is None else _Projector(constraint, cost.dim)

    @cached_property
    def units(self) -> Floats:
        """Scaling coordinates apart is exact only where the constraint treats them apart."""
        if not self.cost._has_bound or (self.constraint and not self.constraint._separable):
            return np.ones(self.cost.dim)
        diagonal = self.cost._bound_diagonal()
        top = diagonal.max() or 1.0
        return np.sqrt(top) / np.sqrt(np.where(diagonal > 0, diagonal, top))

    def project(self, points: Floats) -> Floats:
        return points if self.projector is None else self.projector(points)

    def gradients_at(self, point: Floats) -> Floats:
        points = np.full((self.cost.n_agents, self.cost.dim), point)
        return self.cost._gradients(points) * self.units

    def errors(
        self, x: Floats, curvature: Curvature | None, *, least_size: float, blur: bool
    ) -> tuple[Errors, Curvature]:
        """Judge the agents' estimates; `curvature` is measured afresh if it is None.

        With `blur` it is measured across the agents' disagreement, which smooths out kinks.
        """
        mean = x.mean(axis=0)
        gradients = self.gradients_at(mean)
        slope, apart = _largest(gradients), _largest((x - mean) / self.units)
        if not math.isfinite(slope + apart):
            return Errors(math.inf, math.inf), curvature or _flat(1.0, len(mean))

        # The size of the solution, or that of the agents' own gradient steps if they are longer,
        # which keeps a scale when the solution is zero.
        size = max(_largest(mean / self.units), least_size)
        if curvature is not None:
            steepest = curvature.steepest
        elif self.cost._has_bound:
            steepest = self._steepest_anywhere
        else:
            steepest = self._steepest_near(x, blur)
        if steepest > 0:
            size = max(size, float(abs(self._steps(mean, gradients, steepest)).max(axis=1).mean()))
        size = size or apart or 1.0
        steepest = steepest or 1e-2 * slope / size or 1.0  # A linear cost allows long steps.

        if curvature is None:
            probe = max(_PROBE * size, apart if blur else 0.0)
            curvature = self._curvature(mean, gradients, steepest, probe)

        # The minimiser is where the projected gradient step is zero, so a Newton step on that
        # equation estimates how far away it is. Along a flat direction there is no such estimate,
        # and a very small curvature stands in.
        step = self._steps(mean, gradients.mean(axis=0), steepest)
        along = curvature.images @ step
        flatness = curvature.least / steepest or _FLAT
        if len(along) < min(len(mean), _KRYLOV_STEPS):
            flatness = min(flatness, _FLAT)
        newton = along @ curvature.moves + (step - along @ curvature.images) / flatness
        distance = max(_largest(step), _largest(self._steps(mean, newton, 1.0)))
        return Errors(apart / size, distance / size), curvature

    def _steps(self, point: Floats, gradients: Floats, curvature: float) -> Floats:
        """What a projected step along each of `gradients` takes away from `point`."""
        steps = gradients / curvature
        if self.projector is None or not np.isfinite(steps).all():
            return steps
        return (point - self.projector(point - self.units * steps)) / self.units

    def _curvature(
        self, mean: Floats, gradients: Floats, steepest: float, probe: float
    ) -> Curvature:
        """Differentiate the projected gradient step, by Arnoldi's method on finite differences."""
        dim, gradient = len(mean), gradients.mean(axis=0)
        basis, images, bends = np.zeros((3, min(dim, _KRYLOV_STEPS), dim))
        vector = step = self._steps(mean, gradient, steepest)
        for k in range(len(basis)):
            basis[k] = _orthogonal(vector, basis[:k])
            there = mean + probe * self.units * basis[k]
            moved = self.gradients_at(there).mean(axis=0)
            bends[k] = (moved - gradient) / probe
            images[k] = vector = (self._steps(there, moved, steepest) - step) / probe
            if not np.isfinite(vector).all():
                return _flat(steepest, dim)

        left, values, right = np.linalg.svd(images, full_matrices=False)
        rounded = _largest(gradients) / steepest
        if self.projector is not None:
            rounded += _largest(mean / self.units)
        kept = values > max(1e-8 * values[0], 100 * _EPSILON * rounded / probe)
        if not kept.any():
            return _flat(steepest, dim)
        moves = (left[:, kept] / values[kept]).T @ basis
        least = float(values[kept][-1]) * steepest
        greatest = float(np.linalg.norm(bends, 2))
        return Curvature(least, max(least, greatest), steepest, right[kept], moves)

    @cached_property
    def _steepest_anywhere(self) -> float:
        """The greatest curvature of any agent, by power iteration on the cost's own bound."""
        vectors = np.full((self.cost.n_agents, self.cost.dim), _arbitrary(self.cost.dim))
        lengths = _lengths(vectors)
        for _ in range(_POWER_STEPS):
            vectors = self.units * self.cost._bound_times(
                self.units * _directions(vectors, lengths)
            )
            lengths = _lengths(vectors)
        return _largest(lengths)

    def _steepest_near(self, x: Floats, blur: bool) -> float:
        """The same for a cost with no bound, from differences of gradients around x."""
        mean = x.mean(axis=0)
        shortest = 1e-7 * _largest(x)
        if blur:
            shortest = max(1e-2 * _largest(x), _largest(x - mean))
        length, slope = self._line_search(mean, shortest)
        steepest = slope / length  # A step must not go far beyond where the search went.
        if length == math.inf:
            length = _largest(x) or 1.0

        probe = max(shortest, (0.1 if blur else _PROBE) * length)
        gradients, moves = self.cost._gradients(x), _arbitrary(len(mean))
        for _ in range(_POWER_STEPS):
            there = self.project(x + probe * moves)
            changes = np.nan_to_num(self.cost._gradients(there) - gradients, posinf=0, neginf=0)
            moved, changed = _lengths(there - x), _lengths(changes)
            counted = moved > 1e-2 * probe
            steepest = max(steepest, (changed[counted] / moved[counted]).max(initial=0.0))
            # Where the constraint blocked the probe, try the other way.
            moves = np.where(counted[:, None], _directions(changes, changed), -moves)
        return float(steepest)

    def _line_search(self, point: Floats, shortest: float) -> tuple[float, float]:
        """How far downhill the mean cost keeps half of its slope, and that slope.

        The distance is a length in the problem's own units, whatever they are.
        """
        gradients = self.gradients_at(point)
        gradient = gradients.mean(axis=0)
        slope = float(_lengths(gradient[None])[0])
        if slope <= 1e-12 * _largest(gradients):
            return shortest or 1.0, 0.0
        length = shortest or 1e-30
        for attempt in range(100):
            there = self.project(point - length / slope * gradient)
            moved = float(_lengths((there - point)[None])[0])
            if moved <= 1e-10 * max(_largest(point), length):
                moved = 0.0  # It is the projection's rounding error.
            else:
                change = self.gradients_at(there).mean(axis=0) - gradient
                bend = change @ ((there - point) / moved) / moved
                if not bend * length < slope / 2:
                    # A kink at the origin shows no length at all, so any will have to do.
                    return length / 2 if attempt or shortest else 1.0, slope
            if length > 100 * max(moved, _largest(point)) > 0:  # The constraint ends the path.
                return length, slope
            length *= 4
        return math.inf, slope


def _arbitrary(dim: int) -> Floats:
    """A fixed unit vector with no special direction."""
    vector = np.sin(np.arange(1.0, dim + 1) ** 2)
    return vector / np.linalg.norm(vector)


def _orthogonal(vector: Floats, basis: Floats) -> Floats:
    """The unit part of `vector` outside an orthonormal basis, or of an axis if there is none."""
    vector = vector / (_largest(vector) or 1.0)
    for _ in range(2):
        vector = vector - (basis @ vector) @ basis
    length = np.linalg.norm(vector)
    if length > 1e-6:
        return vector / length
    axis = np.zeros_like(vector)
    axis[np.einsum("kj,kj->j", basis, basis).argmin()] = 1.0
    return _orthogonal(axis, basis)


def _flat(steepest: float, dim: int) -> Curvature:
    return Curvature(0.0, 0.0, steepest, np.empty((0, dim)), np.empty((0, dim)))
