"""`CollisionFilter` inside a user's Numba function."""

from typing import Any

import numpy as np

from flockopt._running.in_numba import (
    StepperType,
    act,
    attribute,
    count,
    method,
    output,
    read,
    shaped,
)
from flockopt.collisions._filter import STUCK
from flockopt_core.collisions.guard import Action
from flockopt_core.support.outcomes import Outcome


class CollisionFilterType(StepperType):
    pass


KIND = CollisionFilterType()


@method(CollisionFilterType)
def step(self: Any, positions: Any, moves: Any, out: Any = None) -> Any:
    shape = self._sizes[:2]
    result = output(out, shape)
    given = (
        result,
        shaped(positions, shape, np.float64, "positions must have shape (n_agents, dim)"),
        shaped(moves, shape, np.float64, "moves must have shape (n_agents, dim)"),
    )
    outcome = act(self, Action.STEP.value, given)
    if outcome == Outcome.REFUSED.value:
        raise ValueError("positions and moves must be finite, and within 1e100")
    if outcome:
        raise ValueError("the sets of the workspace have no common point")
    return result


@attribute(CollisionFilterType)
def nit(self: Any) -> Any:
    return count(self, Action.NIT.value)


@attribute(CollisionFilterType)
def stuck(self: Any) -> Any:
    return read(self, Action.DELAYS.value, np.empty(self._sizes[0])) > STUCK
