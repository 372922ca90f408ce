"""The search for the top of the dual function along a line, which takes a sweep for each trial.

With linear costs its slope is a staircase of narrow ramps, and Newton's step sees only the ramp
that it is on. So the agents also forecast their answers on a ladder of steps around each trial.
That is exact if their costs are quadratic and separable, and a bracket guards against the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt_core.allocation import RUNGS
from flockopt_core.arrays import Floats

_FLAT_ENOUGH = 0.1  # A share of the first slope.
_LONGER = 16.0
_MOST_TRIALS = 60
_SIDE = len(RUNGS) // 2


class Search(NamedTuple):
    """The trial is t times `direction` from `start`, and its ladder reaches `span` either way."""

    start: Floats
    direction: Floats
    t: float
    span: float
    first_slope: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    widths: tuple[float, float] = (math.inf, math.inf)  # Of the last two brackets.
    trials: int = 1

    @classmethod
    def along(cls, start: Floats, step: Floats, gradient: Floats, trust: float) -> "Search":
        """A Newton step, cut to the length that is trusted."""
        t = trust / max(float(abs(step).max()), trust)
        return cls(start, step, t, min(_LONGER * t, 2.0), float(gradient @ step), 0.0)

    @property
    def trial(self) -> Floats:
        return self.start + self.t * self.direction

    def after(self, gradient: Floats, curvature: Floats, falls: Floats) -> "Search | None":
        """The search with its next trial, or None to go on from the one that gave these.

        `falls` is by how much the slope is forecast to be lower at each rung.
        """
        direction, t = self.direction, self.t
        slope, bend = float(gradient @ direction), float(direction @ curvature @ direction)
        if abs(slope) <= _FLAT_ENOUGH * self.first_slope or self.trials >= _MOST_TRIALS:
            return None
        low, high = (t, self.high) if slope > 0 else (self.low, t)
        step, span = _zero_on_the_ladder(slope, bend, falls, self.span)
        t, width = t + step, high - low
        if width > self.widths[0] / 2 or not low < t < high:
            t, span = low + width / 2, width / 2
        if not low < t < high:
            return None
        widths = self.widths[1], width
        return Search(*self[:2], t, span, self.first_slope, low, high, widths, self.trials + 1)


def _zero_on_the_ladder(
    slope: float, bend: float, falls: Floats, span: float
) -> tuple[float, float]:
    """A step to where the slope should vanish, and how far that may be out."""
    way = 1 if slope > 0 else -1
    ahead, need = way * (falls[_SIDE:] if way > 0 else falls[_SIDE::-1]), abs(slope)
    if not (k := int(np.argmax(ahead >= need))):
        return way * span, _LONGER * span
    (near, far), (least, most) = RUNGS[_SIDE + k - 1 :][:2] * span, ahead[k - 1 : k + 1].tolist()
    newton = need / bend
    step = (
        newton if near <= newton <= far else near + (far - near) * (need - least) / (most - least)
    )
    return way * step, far - near
