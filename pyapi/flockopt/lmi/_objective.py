"""A linear objective, or any of the library's costs."""

import math
from typing import TYPE_CHECKING, Any

from flockopt._input import checks, labels
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from flockopt.costs import Cost


class Linear:
    """``c @ z``, which all agents know."""

    def __init__(self, c: Floats) -> None:
        self.c = self.given = c

    def value(self, z: Floats) -> float:
        return float(self.c @ z)

    def gradient(self, z: Floats) -> Floats:
        return self.c

    def longest_step(self, z: Floats) -> float:
        return math.inf


class Convex:
    """The sum of the agents' costs."""

    def __init__(self, cost: "Cost") -> None:
        from flockopt._problem.problem import Problem

        if not cost._has_value:
            raise ValueError("c needs a value function, to bound the gap: pass value= to Custom")
        self.cost = self.given = cost
        self._problem = Problem(cost, None, scaled=False)

    def value(self, z: Floats) -> float:
        return self.cost.value(z)

    def gradient(self, z: Floats) -> Floats:
        return self.cost.gradient(z).sum(axis=0)

    def longest_step(self, z: Floats) -> float:
        """For estimates z, one an agent."""
        from flockopt._problem.curvature import steepest_anywhere, steepest_near

        bounded = self.cost._has_bound
        steepest = (
            steepest_anywhere(self._problem) if bounded else steepest_near(self._problem, z, True)
        )
        return 0.5 / steepest if steepest else math.inf


Objective = Linear | Convex


def is_cost(c: object) -> bool:
    return hasattr(c, "n_agents")  # A vector must not pay for loading Numba.


def agents_of(c: Any) -> labels.Labels:
    return c._axes.rows if is_cost(c) and hasattr(c, "_axes") else None


def read(c: Any, n_agents: int, dim: int, axes: labels.Axes) -> Objective:
    if not is_cost(c):
        return Linear(checks.floats("c", labels.matched("c", c, axes[1:]), (dim,)))
    from flockopt.costs._cost import as_cost

    cost = as_cost("c", c)
    if (cost.n_agents, cost.dim) != (n_agents, dim):
        raise ValueError(f"c must have n_agents={n_agents} and dim={dim}, got {cost}")
    return Convex(cost._matched("c", axes.rows, axes.columns))
