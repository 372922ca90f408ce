"""Who can hear whom, and moves that keep it that way."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from flockopt.network import Network
from flockopt.sensing._moves import INSIDE
from flockopt_core.arrays import Floats
from flockopt_core.sensing.links import hold

_SPARE = 1e-9  # Links are held this much inside the range, so that rounding cannot break them.


class Radio:
    def __init__(self, reach: float, positions: Floats) -> None:
        self.reach, self._links = reach, np.empty(0, bool)
        self.listen(positions)

    def listen(self, positions: Floats) -> None:
        """Bring `network` up to date; it is rebuilt only when a link comes or goes."""
        links = cdist(positions, positions) <= self.reach
        if not np.array_equal(links, self._links):
            self._links, self.network = links, Network(links)


def restrain(reach: float, positions: Floats, moves: Floats, max_step: float) -> None:
    """Keep each link of a shortest spanning tree, by holding both ends near its midpoint.

    Moves are projected, not only shortened, so that a taut team can still slide along.
    """
    distances = cdist(positions, positions)
    if distances.max() + 2 * max_step < reach:
        return
    tree = minimum_spanning_tree(1 + distances / reach).toarray() > 0
    for s, linked in enumerate(tree | tree.T):
        halfway = (positions[linked] - positions[s]) / 2
        broken = distances[s, linked] > reach
        if broken.any():  # Only drift can do that: go back toward the lost neighbour.
            moves[s] = halfway[broken.argmax()]
        radii = np.maximum(reach * (1 - _SPARE), distances[s, linked]) / 2
        hold(moves[s], np.vstack([halfway, 0 * moves[s]]), np.append(radii, INSIDE * max_step))
