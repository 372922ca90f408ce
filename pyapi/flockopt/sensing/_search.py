"""Finding landmarks with sensors of limited range."""

import numpy as np
from scipy.spatial.distance import cdist

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt_core.arrays import Floats


class Search:
    """The team's shared record of where it has looked, and of which estimates led nowhere."""

    def __init__(self, workspace: Floats, max_range: float, n: int, m: int) -> None:
        self._workspace, self._range = workspace, max_range
        self._lost = np.zeros(m, bool)
        # A cell's half diagonal is at most a quarter of the range, so all of it is in view
        # from within three quarters of the range of its centre.
        low, high = workspace
        counts = np.maximum(np.ceil((high - low) * 2 * np.sqrt(len(low)) / max_range), 1)
        checks.fits_in_memory(16 * (n + 3) * counts.prod(), "searching this workspace")
        unit = (np.indices(counts.astype(int)).reshape(len(low), -1).T + 0.5) / counts
        self._cells = low + unit * (high - low)
        self._unvisited = np.ones(len(self._cells), bool)

    def goals(self, estimates: Floats) -> Floats:
        """Where to look for each landmark; NaN for one that has been given up."""
        return np.where(self._lost[:, None], np.nan, np.clip(estimates, *self._workspace))

    def record(self, positions: Floats, estimates: Floats, seen: Flags) -> None:
        """Give up on an estimate if a sensor is close to it and nobody sees the landmark."""
        close = cdist(positions, self.goals(estimates)).min(axis=0) < self._range / 4
        self._lost = (self._lost | close) & ~seen.any(axis=0)
        self._unvisited &= cdist(positions, self._cells).min(axis=0) > 0.75 * self._range
        if not self._unvisited.any():  # What is still missing slipped through: look again.
            self._unvisited[:] = True

    def steer(
        self,
        positions: Floats,
        goals: Floats,
        busy: Flags,
        tethered: bool,
        max_step: float,
        moves: Floats,
    ) -> None:
        """Send on the sensors that are not `busy`, which is to see an unfinished landmark.

        `goals` are the unfinished landmarks' estimates; if there are none, cells are the goals.
        """
        if tethered and busy.any():
            return
        places = goals if len(goals) else self._cells[self._unvisited]
        if tethered:  # Pulling different ways would hold the team still for ever.
            chosen = np.full(len(positions), cdist(positions.mean(axis=0)[None], places).argmin())
            targets = places[chosen]
        else:
            # Each takes the nearest place to which it is the nearest sensor, or else the nearest.
            if len(goals):
                places = np.vstack([goals, self._cells[self._unvisited]])
            distances = cdist(positions, places)
            own = distances.argmin(axis=0) == np.arange(len(positions))[:, None]
            targets = places[np.where(own, distances, distances + distances.max()).argmin(axis=1)]
        offsets = (targets - positions)[~busy]
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        moves[~busy] = offsets * max_step / np.maximum(lengths, max_step)
