"""A spanning tree of two-way links, and the rounds and messages of building and sweeping it.

Building takes two phases. In the election, agents pass on the set of those that they have heard
of. The first to hear of everyone are the centres of the network. Each centre then starts a wave,
and an agent passes on the wave of the lowest centre that it knows, naming as its parent the
neighbour that it came from. In a large network those sets would be too long, so agent 0 starts the
only wave, and the tree may be up to twice as deep.

A sweep sends something down the tree, one level a round, and adds up answers on the way back.
"""

from typing import NamedTuple

import numpy as np

from flockopt.network._mixing import Mixing, hops
from flockopt_core.support.arrays import Ints

_ELECTION_UP_TO = 512
_WAVE_BYTES = 16  # The root, the parent, and the two depths: its own and the tree's.


class Sweep(NamedTuple):
    """The bytes in a message down and up. With none down, all know what they are to answer."""

    builds: bool
    down: int
    up: int


class Tree:
    """`depths` are those of this process's agents."""

    def __init__(self, mixing: Mixing) -> None:
        links, group, n = mixing.two_way, mixing.group, mixing.n_total
        election: np.ndarray
        wave: np.ndarray
        levels: np.ndarray
        own = mixing.ids[: mixing.n_own]
        if n <= _ELECTION_UP_TO:
            whole = links.whole()
            degrees = np.diff(whole.indptr) - (whole.diagonal() != 0)
            distances = np.array([hops(whole, source) for source in range(n)])
            self.spans = bool(distances.min() >= 0)
            depths, election, wave = _election(np.maximum(distances, 0), degrees)
            self.depths, levels = depths[own], np.bincount(depths)
        else:
            self.depths, election = links.hops_from_first(), np.zeros(0)
            self.spans, depths = group.all(self.depths.min() >= 0), np.maximum(self.depths, 0)
            size = int(group.greatest_number(depths.max())) + 1
            degrees = np.diff(links.weights.indptr) - (links.weights.diagonal() != 0)
            levels = group.total(np.bincount(depths, minlength=size))
            wave = group.total(np.bincount(depths, degrees, size))
        self.depth, self.n_links = len(levels) - 1, n - 1
        building = np.concatenate([[0], election, wave if n > 1 else []])
        sizes = np.where(np.arange(len(building)) <= len(election), -(-n // 8), _WAVE_BYTES)
        self._building = np.cumsum([building, building * sizes], axis=1).astype(np.int64).T.tolist()
        self._reached: list[int] = (np.cumsum(levels) - 1).astype(np.int64).tolist()

    def _phases(self, sweep: Sweep) -> tuple[int, int]:
        """The rounds of building the tree, and those of going down it."""
        return (len(self._building) - 1) * sweep.builds, self.depth * bool(sweep.down)

    def rounds(self, sweep: Sweep) -> int:
        return max(sum(self._phases(sweep)) + self.depth * bool(sweep.up), 1)

    def informed(self, sweep: Sweep, elapsed: int) -> np.ndarray:
        """Which own agents have had the message down, after some rounds of a sweep."""
        return self.depths <= elapsed - self._phases(sweep)[0]

    def traffic(self, sweep: Sweep, elapsed: int) -> tuple[int, int]:
        """The messages and the bytes sent in the first rounds of a sweep."""
        building, descending = self._phases(sweep)
        messages, n_bytes = self._building[min(elapsed, building)]
        down = self._reached[min(max(elapsed - building, 0), descending)]
        rising = min(max(elapsed - building - descending, 0), self.depth * bool(sweep.up))
        up = self._reached[-1] - self._reached[self.depth - rising]
        return messages + down + up, n_bytes + down * sweep.down + up * sweep.up


def _election(distances: Ints, degrees: Ints) -> tuple[Ints, Ints, Ints]:
    """Each agent's depth, and the messages in each round of the election and of the waves."""
    farthest = distances.max(axis=1)
    radius = farthest.min()
    from_centres = distances[farthest == radius]
    # Everyone hears of someone new in each round of the election. A wave is passed on by those
    # that it reaches before any from a lower centre.
    lower = np.minimum.accumulate(np.vstack([np.full(len(degrees), radius + 1), from_centres[:-1]]))
    first = from_centres < lower
    wave = np.bincount(from_centres[first], np.broadcast_to(degrees, first.shape)[first])
    return from_centres[0], np.full(radius, degrees.sum()), wave


def tree_of(mixing: Mixing) -> Tree:
    if "tree" not in mixing.derived:
        mixing.derived["tree"] = Tree(mixing)
    return mixing.derived["tree"]


def spanning_tree(mixing: Mixing, method: str, instead: str) -> Tree:
    """Refuse a network that has none."""
    if not (tree := tree_of(mixing)).spans:
        mixing.require_connected(method)
        raise ValueError(
            f"{method} needs links that go both ways between all agents, got a directed network; "
            f"use {instead}"
        )
    return tree
