"""A cost with its constraint, seen as a whole. Nothing here is part of a round.

Lengths, gradients and curvatures are in the variables x / units, in which every coordinate has a
like curvature.
"""

from functools import cached_property

import numpy as np

from flockopt.costs._cost import Cost
from flockopt.sets._set import ConvexSet, Projector
from flockopt_core.arrays import Floats


def largest(values: Floats) -> float:
    return float(abs(values).max())


class Problem:
    def __init__(self, cost: Cost, constraint: ConvexSet | None, *, scaled: bool = True) -> None:
        self._scaled = scaled
        self.cost, self.constraint = cost, constraint
        self.projector = None if constraint is None else Projector(constraint, cost.dim)

    @cached_property
    def natural_units(self) -> Floats:
        if not self.cost._has_bound:
            return np.ones(self.cost.dim)
        diagonal = self.cost._bound_diagonal()
        top = diagonal.max() or 1.0
        return np.sqrt(top) / np.sqrt(np.where(diagonal > 0, diagonal, top))

    @cached_property
    def units(self) -> Floats:
        """Scaling coordinates apart is exact only where the constraint treats them apart."""
        separable = self.constraint is None or self.constraint._separable
        return self.natural_units if separable and self._scaled else np.ones(self.cost.dim)

    def project(self, points: Floats) -> Floats:
        return points if self.projector is None else self.projector(points)

    def gradients_at(self, point: Floats) -> Floats:
        points = np.full((self.cost.n_agents, self.cost.dim), point)
        return self.cost._gradients(points) * self.units

    def steps(self, point: Floats, gradients: Floats, curvature: float) -> Floats:
        """What a projected step along each of `gradients` takes away from `point`."""
        steps = gradients / curvature
        if self.projector is None or not np.isfinite(steps).all():
            return steps
        return (point - self.projector(point - self.units * steps)) / self.units
