"""`Tracker` inside a user's Numba function."""

from typing import Any

import numpy as np

from flockopt._input.checks import LARGEST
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
from flockopt.tracking._tracker import LARGEST_GAIN
from flockopt_core.tracking.team import Action


class TrackerType(StepperType):
    pass


KIND = TrackerType()


@method(TrackerType)
def step(
    self: Any, targets: Any, active: Any = None, out: Any = None, positions: Any = None
) -> Any:
    n, m, dim, _ = self._sizes
    result = output(out, (n, dim))
    given = (
        result,
        shaped(targets, (m, dim), np.float64, "targets must have shape (n_targets, dim)"),
        shaped(active, (m,), np.bool_, "active must have shape (n_targets,)"),
        shaped(positions, (n, dim), np.float64, "positions must have shape (n, dim)"),
    )
    if act(self, Action.STEP.value, given):
        raise ValueError("targets and positions must be finite, and within 1e100")
    return result


@method(TrackerType)
def update(self: Any, max_step: Any = None, radius: Any = None, cohesion: Any = None) -> None:
    settings = np.full(3, np.nan)
    if max_step is not None:
        if not 1 / LARGEST <= max_step <= LARGEST:
            raise ValueError("max_step must be positive and finite")
        settings[0] = max_step
    if radius is not None:
        if not 1 / LARGEST <= radius <= LARGEST:
            raise ValueError("radius must be positive and finite")
        settings[1] = radius
    if cohesion is not None:
        if not 0 <= cohesion <= LARGEST_GAIN:
            raise ValueError("cohesion must be finite, and zero or more")
        settings[2] = cohesion
    act(self, Action.UPDATE.value, (None, settings))


@attribute(TrackerType)
def nit(self: Any) -> Any:
    return count(self, Action.NIT.value)


@attribute(TrackerType)
def positions(self: Any) -> Any:
    return read(self, Action.POSITIONS.value, np.empty((self._sizes[0], self._sizes[2])))


@attribute(TrackerType)
def assignment(self: Any) -> Any:
    return read(self, Action.ASSIGNMENT.value, np.empty(self._sizes[1], np.int64))


@attribute(TrackerType)
def covered(self: Any) -> Any:
    return read(self, Action.COVERED.value, np.empty(self._sizes[1], np.bool_))


@attribute(TrackerType)
def target_duals(self: Any) -> Any:
    return read(self, Action.TARGET_DUALS.value, np.empty(self._sizes[1]))


@attribute(TrackerType)
def speed_duals(self: Any) -> Any:
    return read(self, Action.SPEED_DUALS.value, np.empty(self._sizes[0]))
