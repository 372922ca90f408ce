"""`OnlineGradientDescent` inside a user's Numba function."""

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
from flockopt._running.stepper import DivergenceError
from flockopt_core.online.descent import Action
from flockopt_core.support.outcomes import Outcome


class LearnerType(StepperType):
    pass


KIND = LearnerType()


@method(LearnerType)
def step(self: Any, gradient: Any, out: Any = None) -> Any:
    shape = self._sizes[:1]
    result = output(out, shape)
    given = shaped(gradient, shape, np.float64, "gradient must be shaped like x")
    outcome = act(self, Action.STEP.value, (result, given))
    if outcome == Outcome.PROJECTION.value:
        raise ValueError("the sets of the constraint have no common point")
    if outcome and not np.isfinite(given).all():
        raise ValueError("gradient must be finite")
    if outcome:
        raise DivergenceError("the next point is not finite; lower step_size")
    return result


@attribute(LearnerType)
def nit(self: Any) -> Any:
    return count(self, Action.NIT.value)


@attribute(LearnerType)
def x(self: Any) -> Any:
    return read(self, Action.POINT.value, np.empty(self._sizes[0]))
