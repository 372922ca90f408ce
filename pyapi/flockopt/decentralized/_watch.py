"""Notices curvature that the agents run into between reviews."""

import numpy as np

from flockopt._running.group import Group
from flockopt._stored import Record
from flockopt_core.costs.adapters import watch
from flockopt_core.costs.handle import CFunction
from flockopt_core.support.arrays import Floats


class Watch:
    """A cost with no bound on its curvature may have a steep wall, such as a penalty term.

    Agents that hit the wall with too long a step are thrown well clear of it, so measuring where
    they stand would never reveal it.
    """

    def __init__(self, shape: tuple[int, ...], group: Group) -> None:
        self._group = group
        self._last = np.full((2, *shape), np.nan)
        self._seen = np.zeros(1)
        self._measured = self._wall = 0.0

    def around(self, gradient: CFunction) -> CFunction:
        return watch(gradient, self._last, self._seen)

    @property
    def seen(self) -> float:
        return self._group.largest(self._seen)

    def record(self) -> Record:
        curvatures = float(self._seen[0]), self._measured, self._wall
        return {"points_and_gradients": self._last, "curvatures": curvatures}

    def resume(self, points_and_gradients: Floats, curvatures: tuple[float, float, float]) -> None:
        self._last[:], (self._seen[0], self._measured, self._wall) = (
            points_and_gradients,
            curvatures,
        )

    def steepest(self, measured: float) -> float:
        """The curvature to plan for, given the one measured now. A wall is forgotten slowly."""
        seen = self.seen
        hidden = 2 * max(measured, self._measured) < seen < np.inf
        self._wall = max(self._wall / 2, seen if hidden else 0.0)
        self._measured, self._seen[0] = measured, 0.0
        return max(measured, self._wall)

    def forget(self) -> None:
        """Drop what was seen during a blow-up, or of another cost."""
        self._last[:], self._seen[0] = np.nan, 0.0
