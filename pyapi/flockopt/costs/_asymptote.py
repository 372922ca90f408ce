"""How a convex cost behaves far along a ray. That does not depend on where the ray starts."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from flockopt_core.support.arrays import Floats

CANCELLED = 1e-9  # A sum below this share of its terms counts as zero, since a direction is rough.
_ROUNDING = 1e-13
_FAR = 1e100
_NEAR, _FARTHER, _MOST_PROBES = 4.0, 1.25, 40  # In lengths of the direction.
_FADED = 1e-9


class Asymptote(NamedTuple):
    slope: float  # In the limit. It is infinite if the cost grows faster, or if it is not known.
    terms: float = 0.0  # The size of what was added up to give that.
    fades: bool = False  # Whether the slope keeps rising toward its limit, and never reaches it.

    def times(self, factor: float) -> "Asymptote":
        return Asymptote(factor * self.slope, factor * self.terms, self.fades)

    @property
    def falls_for_ever(self) -> bool:
        if self.slope < -CANCELLED * self.terms:
            return True
        return self.fades and self.slope <= _ROUNDING * self.terms


RISING = Asymptote(math.inf)


def summed(parts: Iterable[Asymptote]) -> Asymptote:
    slope, terms, fades = 0.0, 0.0, False
    for part in parts:
        slope, terms, fades = slope + part.slope, terms + part.terms, fades or part.fades
    return Asymptote(slope, terms, fades)


def probed(gradients_at: Callable[[Floats], Floats], direction: Floats) -> Asymptote:
    """For a cost of which only the agents' gradients are known."""

    def slopes(distance: float) -> Floats:
        return gradients_at(distance * direction) * direction

    try:
        far = slopes(_FAR / (abs(direction).max() or 1.0))
        if not math.isfinite(limit := float(far.sum())):
            return RISING
        # A slope that fades comes ever closer to its limit. One that ends at a kink jumps to it.
        first = last = limit - slopes(_NEAR).sum()
        for k in range(1, _MOST_PROBES):
            if not last > _FADED * first:
                break
            if (short := limit - slopes(_NEAR * _FARTHER**k).sum()) <= 0:
                break
            last = short
    except (ArithmeticError, ValueError):  # A user's function need not work so far out.
        return RISING
    return Asymptote(limit, float(abs(far).sum()), bool(0 < last <= _FADED * first))
