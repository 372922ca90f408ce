"""A cost with its constraint and regulariser, seen as a whole. Nothing here is part of a round.

Lengths, gradients and curvatures are in the variables x / units, in which every coordinate has a
like curvature.
"""

from functools import cached_property

import numpy as np

from flockopt._running.group import ALONE, Group
from flockopt.costs._cost import Cost
from flockopt.regularizers._regularizer import Proximal, Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.arrays import Floats


def largest(values: Floats) -> float:
    return float(abs(values).max())


class Problem:
    """`cost` is that of this process's agents, and `group` adds up over all `n_total`."""

    def __init__(
        self,
        cost: Cost,
        constraint: ConvexSet | None,
        regularizer: Regularizer | None = None,
        *,
        group: Group = ALONE,
        n_total: int | None = None,
        scaled: bool = True,
    ) -> None:
        self._scaled, self.group = scaled, group
        self.cost, self.constraint, self.regularizer = cost, constraint, regularizer
        self.operator = None
        if constraint or regularizer:  # Each agent takes an equal share of the regulariser.
            share = 1 / (n_total or cost.n_agents)
            self.operator = Proximal(regularizer, constraint, cost.dim, share)
        self.separable = self.operator is None or self.operator.separable
        self.has_bound = group.all(cost._has_bound)

    @cached_property
    def natural_units(self) -> Floats:
        if not self.has_bound:
            return np.ones(self.cost.dim)
        diagonal = self.group.total(self.cost._bound_diagonal())
        top = diagonal.max() or 1.0
        return np.sqrt(top) / np.sqrt(np.where(diagonal > 0, diagonal, top))

    @cached_property
    def units(self) -> Floats:
        """Scaling coordinates apart is exact only where the operator treats them apart."""
        return self.natural_units if self.separable and self._scaled else np.ones(self.cost.dim)

    def project(self, points: Floats) -> Floats:
        projector = self.operator and self.operator.projector
        return projector(points) if projector else points

    def gradients(self, x: Floats) -> Floats:
        return self.group.all_or_none(self.cost._gradients, x)

    def gradients_at(self, point: Floats) -> Floats:
        points = np.full((self.cost.n_agents, self.cost.dim), point)
        return self.gradients(points) * self.units

    def steps(self, point: Floats, gradients: Floats, curvature: float) -> Floats:
        """What a proximal step along each of `gradients` takes away from `point`."""
        steps = gradients / curvature
        if self.operator is None or not np.isfinite(steps).all():
            return steps
        ends = self.operator(point - self.units * steps, self.units**2 / curvature)
        return (point - ends) / self.units

    def within(self, point: Floats, move: Floats) -> Floats:
        """What is left of a move back from `point` after the projection."""
        if self.constraint is None or not np.isfinite(move).all():
            return move
        return (point - self.project(point - self.units * move)) / self.units
