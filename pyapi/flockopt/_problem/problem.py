"""A cost with its constraint and regulariser, seen as a whole. Nothing here is part of a round.

Lengths, gradients and curvatures are in the variables x / units, in which every coordinate has a
like curvature.
"""

import math
from functools import partial

import numpy as np

from flockopt._input import labels
from flockopt._loading.lazy import cached
from flockopt._running.group import ALONE, Group
from flockopt.costs._cost import Cost, one_reading
from flockopt.regularizers._regularizer import Proximal, Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.costs.sums import Sums, merged_factor
from flockopt_core.problem.model import Model
from flockopt_core.problem.objective import Objective
from flockopt_core.support.arrays import Floats


def largest(values: Floats) -> float:
    return float(abs(values).max())


def _add_over_ranks(cost: Cost, group: Group, sums: Sums, x: Floats, scale: float) -> None:
    group.all_or_none(cost._add_to, sums, x, scale)
    sums.numbers[:] = group.total(sums.numbers)
    if sums.factor is not None:
        sums.factor[:] = merged_factor(group.gather(sums.factor))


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
        self.n_total, self.operator = n_total or cost.n_agents, None
        if constraint or regularizer:  # Each agent takes an equal share of the regulariser.
            self.operator = Proximal(regularizer, constraint, cost.dim, 1 / self.n_total)
        self.separable = self.operator is None or self.operator.separable
        if group is not ALONE:
            one_reading(group.gather(cost._readings_of_one))

    def with_cost(self, cost: Cost) -> "Problem":
        """The same with another cost of the same size, made quickly enough for a tick."""
        if cost._readings_of_one or self.group is not ALONE:
            one_reading(self.group.gather(cost._readings_of_one | self.cost._readings_of_one))
        other = object.__new__(Problem)
        other._scaled, other.group, other.n_total = self._scaled, self.group, self.n_total
        other.cost, other.constraint, other.regularizer = cost, self.constraint, self.regularizer
        other.operator, other.separable = self.operator, self.separable
        return other

    @property
    def columns(self) -> labels.Labels:
        """The labels of the variables, if any part has them."""
        parts = self.cost, self.constraint, self.regularizer
        return labels.first(part._axes.columns for part in parts if part)

    def every_cost(self, quality: str) -> bool:
        """Whether the costs of all the processes have a flag of `Cost` set."""
        own: bool = getattr(self.cost, quality)
        return own if self.group is ALONE else self.group.all(own)

    @cached
    def has_bound(self) -> bool:
        return self.group.all(self.cost._has_bound)

    def value(self, x: Floats) -> float:
        """The objective at one point."""
        if not np.isfinite(x).all():
            return math.nan
        total = float(self.group.total(self.group.all_or_none(self.cost._total, x)))
        return total + (self.regularizer.value(x) if self.regularizer else 0.0)

    def value_from(self, model: Model) -> float | None:
        """The objective at a model's point, if that needs no pass over the costs."""
        if model.value is None or not self.has_value:
            return None
        rest = self.nonsmooth_part and self.nonsmooth_part.regularizer
        return model.value + (rest.value(model.x) if rest else 0.0)

    @cached
    def has_value(self) -> bool:
        return self.every_cost("_has_value") and (
            not self.regularizer or self.regularizer._has_value
        )

    @cached
    def objective(self) -> Objective:
        cost, every = self.cost, self.every_cost
        optional = cost._has_linear_pieces, cost._has_scatter  # The secant, and the scatter.
        return Objective(
            cost._add_to if self.group is ALONE else partial(_add_over_ranks, cost, self.group),
            self.ridge,
            self.n_total,
            cost.dim * sum(not self.group.all(not is_needed) for is_needed in optional),
            every("_has_value"),
            every("_is_quadratic"),
            every("_flattens_out"),
            self.nonsmooth_part is not None,
        )

    @cached
    def natural_units(self) -> Floats:
        if not self.has_bound:
            return np.ones(self.cost.dim)
        diagonal = self.group.total(self.cost._bound_diagonal())
        top = diagonal.max() or 1.0
        return np.sqrt(top) / np.sqrt(np.where(diagonal > 0, diagonal, top))

    @cached
    def units(self) -> Floats:
        """Scaling coordinates apart is exact only where the operator treats them apart."""
        return self.natural_units if self.separable and self._scaled else np.ones(self.cost.dim)

    @cached
    def _ridge_and_rest(self) -> tuple[Floats | None, Regularizer | None]:
        return self.regularizer._split(self.cost.dim) if self.regularizer else (None, None)

    @cached
    def ridge(self) -> Floats | None:
        """The weights of the regulariser's part sum(weights * x ** 2) / 2, if it has one."""
        return self._ridge_and_rest[0]

    @cached
    def nonsmooth_part(self) -> Proximal | None:
        """The operator of the constraint and the whole of the rest of the regulariser."""
        rest = self._ridge_and_rest[1]
        return Proximal(rest, self.constraint, self.cost.dim) if rest or self.constraint else None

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
