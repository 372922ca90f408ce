"""Measures the curvature along the agents' paths, between the reviews of the step size."""

import numpy as np

from flockopt._running.group import Group
from flockopt._stored import Filled, Table
from flockopt_core.costs.adapters import watch
from flockopt_core.costs.handle import CFunction


class CurvatureMonitor:
    """A cost with no bound on its curvature may have a steep region, such as a penalty term.

    Agents that enter it with too long a step are thrown well clear of it, so measuring where they
    stand would never reveal it. The differences between successive gradients do.
    """

    TABLE = Table(points_and_gradients=Filled("_last_call"), curvatures="_curvatures")

    def __init__(self, shape: tuple[int, ...], group: Group) -> None:
        self._group = group
        self._last_call = np.full((2, *shape), np.nan)
        self._on_paths = np.zeros(1)
        self._at_last_review = 0.0
        self._hidden = 0.0  # Curvature that the paths showed and the reviews did not.

    def wrap(self, gradient: CFunction) -> CFunction:
        """The same gradient function, reporting to this monitor."""
        return watch(gradient, self._last_call, self._on_paths)

    @property
    def on_paths(self) -> float:
        """The greatest curvature that any agent has crossed since the last review."""
        return self._group.largest(self._on_paths)

    def steepest(self, measured: float) -> float:
        """The curvature to plan for, given a review's. Hidden curvature halves at each review."""
        on_paths = self.on_paths
        is_hidden = 2 * max(measured, self._at_last_review) < on_paths < np.inf
        self._hidden = max(self._hidden / 2, on_paths if is_hidden else 0.0)
        self._at_last_review, self._on_paths[0] = measured, 0.0
        return max(measured, self._hidden)

    def forget(self) -> None:
        """Drop what was measured during a blow-up, or on another cost."""
        self._last_call[:], self._on_paths[0] = np.nan, 0.0

    @property
    def _curvatures(self) -> tuple[float, float, float]:
        return float(self._on_paths[0]), self._at_last_review, self._hidden

    @_curvatures.setter
    def _curvatures(self, stored: tuple[float, float, float]) -> None:
        self._on_paths[0], self._at_last_review, self._hidden = stored
