"""Adaptive random projection with edge contraction: how Subramanian et al. choose a subset."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flockopt._input import checks
from flockopt._stored import StoredResult
from flockopt.feasibility._encoded import EncodedSets
from flockopt.feasibility._inputs import starts_of
from flockopt_core.feasibility.contraction import walk
from flockopt_core.support.arrays import Floats

STEPS, GROWTH, THRESHOLD = 5000, 1.0015, 0.75

Node = tuple[int, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage(StoredResult):
    """One stage of adaptive random projection: a walk, then contraction and isolation.

    Attributes
    ----------
    nodes : tuple of tuple of int
        The sets that each node stands for.
    weights : ndarray, shape (k, k)
        The probability, at the end of the walk, of accepting a move from node i to node j.
    contracted : tuple of (int, int)
        The pairs of nodes that merge for the next stage.
    isolated : tuple of int
        The nodes that are dropped, because no edge of weight above 0.75 leads to them.

    Examples
    --------
    >>> import flockopt as fo
    >>> balls = [fo.sets.Ball([c], 1) for c in (0, 1, 9)]
    >>> stage = fo.max_feasible_subset(balls, method="adaptive_random_projection").stages[0]
    >>> stage.contracted, stage.isolated
    (((0, 1),), (2,))
    """

    nodes: tuple[Node, ...]
    weights: Floats = field(repr=False)
    contracted: tuple[tuple[int, int], ...]
    isolated: tuple[int, ...]

    def _survivors(self) -> list[Node]:
        gone = {*self.isolated, *(k for pair in self.contracted for k in pair)}
        merged = [tuple(sorted(self.nodes[i] + self.nodes[j])) for i, j in self.contracted]
        return sorted(merged + [node for k, node in enumerate(self.nodes) if k not in gone])


def stages(encoded: EncodedSets, x: Floats, rng: np.random.Generator) -> Iterator[Stage]:
    """Walk and contract, moving x, until nothing contracts. The last stage may have one node."""
    nodes: list[Node] = [(k,) for k in encoded.original_indices(~encoded.mandatory).tolist()]
    checks.fits_in_memory(64 * len(nodes) ** 2, f"a graph on {len(nodes):,} sets")
    place, mandatory = np.argsort(encoded.order), np.flatnonzero(encoded.mandatory)
    while nodes:
        weights = np.zeros((1, 1))
        if len(nodes) > 1:
            members, first = place[np.concatenate(nodes)], starts_of(nodes)
            gamma, key = 1 / encoded.family.spread, int(rng.integers(2**63))
            weights = walk(encoded.family, members, first, mandatory, x, STEPS, gamma, GROWTH, key)
        np.fill_diagonal(weights, 0.0)
        isolated = np.flatnonzero((weights.max(axis=0) <= THRESHOLD) & (len(nodes) > 1))
        stage = Stage(
            nodes=tuple(nodes),
            weights=weights,
            contracted=_matching(np.minimum(weights, weights.T)),
            isolated=tuple(map(int, isolated)),
        )
        yield stage
        nodes = stage._survivors() if stage.contracted else []


def _matching(strength: Floats) -> tuple[tuple[int, int], ...]:
    """Disjoint pairs above the threshold, strongest first."""
    rows, columns = np.nonzero(np.triu(strength > THRESHOLD, 1))
    by_strength = np.argsort(-strength[rows, columns], kind="stable")
    pairs, taken = [], set()
    for i, j in zip(rows[by_strength].tolist(), columns[by_strength].tolist(), strict=True):
        if i not in taken and j not in taken:
            pairs.append((i, j))
            taken |= {i, j}
    return tuple(pairs)
