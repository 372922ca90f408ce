"""The root's search along a step, which takes one sweep for each trial."""

import math
from typing import NamedTuple

import numpy as np

from flockopt._problem.subproblem import Step
from flockopt.costs._sums import Sums
from flockopt_core.support.arrays import Floats

_ARMIJO, _WOLFE = 1e-4, 0.9
_OVERSHOOT = 0.5  # With values that rounding hides, the slope may turn by this share of itself.
_VALUE_ROUNDING = 1e-9  # Generous, because a residual may be a small difference of large numbers.
_SAFEGUARD = 0.1  # A trial keeps this share of the bracket from its ends.


class Line(NamedTuple):
    """From `start` toward `target`. Slopes are in the fraction t of the way.

    They are those of the cost plus a linear bound on the regulariser, through its subgradient at
    the target. That needs no values of the regulariser, and the objective falls if it does.
    """

    start: Floats
    target: Floats
    value: float
    gradient: Floats
    bound_slope: float  # The regulariser's part of every slope.
    slope: float  # At the start.
    t: float = 1.0
    short: tuple[float, float] = (0.0, 0.0)  # The bracket: a t that was too short, and its slope,
    long: tuple[float, float] = (math.inf, 0.0)  # and one that was too long.

    @classmethod
    def toward(cls, x: Floats, sums: Sums, step: Step) -> "Line | None":
        """None if the step is too short to be told from rounding."""
        move = step.target - x
        bound_slope = 0.0 if step.subgradient is None else float(step.subgradient @ move)
        slope = float(sums.gradient @ move) + bound_slope
        if not slope < 0:
            return None
        gradient = sums.gradient.copy()
        return cls(x, step.target, sums.value, gradient, bound_slope, slope, short=(0.0, slope))

    @property
    def trial(self) -> Floats:
        return self.target if self.t == 1 else self.start + self.t * (self.target - self.start)

    def slope_at(self, sums: Sums) -> float:
        return self.slope + float((sums.gradient - self.gradient) @ (self.target - self.start))

    def after(self, sums: Sums, has_values: bool) -> "Line | None":
        """The search with its next trial, or None to accept the one that gave these sums."""
        slope, t = self.slope_at(sums), self.t
        rise = sums.value - self.value + t * self.bound_slope
        if not math.isfinite(slope + rise):
            return self._bracketed(self.short, (t, math.inf))
        if slope <= 0:  # By convexity it has fallen all the way.
            too_short = t < 1 and slope < _WOLFE * self.slope
            return self._bracketed((t, slope), self.long) if too_short else None
        # Armijo's test, or a test of slopes if rounding hides the change in value.
        visible = has_values and abs(rise) > _VALUE_ROUNDING * abs(self.value)
        fallen = rise <= _ARMIJO * t * self.slope if visible else slope <= -_OVERSHOOT * self.slope
        return None if fallen else self._bracketed(self.short, (t, slope))

    def _bracketed(self, short: tuple[float, float], long: tuple[float, float]) -> "Line":
        (low, low_slope), (high, high_slope) = short, long
        share = low_slope / (low_slope - high_slope)  # The secant's root.
        if low and high > 10 * low:
            t = math.sqrt(low) * math.sqrt(high)
        elif low:
            t = low + (high - low) * min(max(share, _SAFEGUARD), 1 - _SAFEGUARD)
        else:  # The scale may be wrong by many powers of ten, so the cuts get ever deeper.
            deepest = high * min(_SAFEGUARD, high)
            t = deepest if high < _SAFEGUARD else min(max(share * high, deepest), 0.7 * high)
            t = max(t, high * 1e-30)
        return self._replace(t=t, short=short, long=long)

    @property
    def exhausted(self) -> bool:
        """Whether the bracket is too narrow to hold another point."""
        width = (self.long[0] - self.short[0]) * abs(self.target - self.start)
        return bool((width <= 4 * np.spacing(abs(self.trial))).all()) or self.t == 0
