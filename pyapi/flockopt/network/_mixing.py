"""What the methods need to know about a mixing matrix. Each fact is worked out once, on use."""

from functools import cached_property

import numpy as np
from scipy import sparse

from flockopt.network._adjacency import Matrix, is_symmetric, row_of_entries
from flockopt.network._spectrum import Spectrum, symmetric_part
from flockopt.network._weights import sums_to_one
from flockopt_core.arrays import Floats
from flockopt_core.network import Block

# Above this many agents their rows outgrow the processor's fast caches.
_RENUMBER_ABOVE = 20_000


def components(matrix: Matrix) -> tuple[int, np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix, connection="strong")


class Layout:
    """Everyone in one block. Row r belongs to agent `order[r]`, or to agent r with no order.

    A large network is renumbered so that neighbours are close in memory.
    """

    def __init__(self, order: np.ndarray | None, weights: Matrix) -> None:
        self.block = Block(weights.indptr, weights.indices, weights.data, weights.shape[1])
        self.row_starts = weights.indptr
        self.order = None if order is None else order.astype(np.int64)
        self._row_of = None if order is None else np.argsort(order)

    def to_rows(self, by_agent: np.ndarray) -> np.ndarray:
        return by_agent if self.order is None else by_agent.take(self.order, axis=0)

    def to_agents(self, by_row: Floats, out: Floats | None = None) -> Floats:
        out = np.empty(by_row.shape) if out is None else out
        if self._row_of is None:
            out[...] = by_row
            return out
        return by_row.take(self._row_of, axis=0, out=out, mode="clip")


class Mixing:
    def __init__(self, weights: Matrix) -> None:
        self.weights = weights

    @cached_property
    def symmetric(self) -> bool:
        return is_symmetric(self.weights)

    @cached_property
    def keeps_sum(self) -> bool:
        return sums_to_one(self.weights, axis=0)

    @cached_property
    def keeps_agreement(self) -> bool:
        return sums_to_one(self.weights, axis=1)

    @property
    def balanced(self) -> bool:
        return self.keeps_sum and self.keeps_agreement

    @cached_property
    def _renumbered(self) -> tuple[np.ndarray | None, Matrix]:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if self.weights.shape[0] <= _RENUMBER_ABOVE:
            return None, self.weights
        order = reverse_cuthill_mckee(self.weights, symmetric_mode=self.symmetric)
        rows = self.weights[order]
        columns = np.argsort(order).astype(rows.indices.dtype)[rows.indices]
        # Entries keep their order within a row, so that sums round exactly as before.
        return order, sparse.csr_array((rows.data, columns, rows.indptr), shape=rows.shape)

    @cached_property
    def block(self) -> Block:
        """Everyone in one block, in their own order."""
        return Layout(None, self.weights).block

    @cached_property
    def layout(self) -> Layout:
        return Layout(*self._renumbered)

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the symmetric part of balanced weights."""
        weights = self._renumbered[1]
        return Spectrum(weights if self.symmetric else symmetric_part(weights))

    @cached_property
    def obstacle(self) -> str | None:
        """Why repeated mixing cannot bring the agents to agree, if it cannot."""
        count, group = components(self.weights)
        if count > 1:
            kind = "connected" if self.symmetric else "strongly connected"
            return (
                f"the network is not {kind}: it falls into {count} groups, and agents 0 and "
                f"{(group != group[0]).argmax()} cannot both hear from each other"
            )
        if not self.weights.diagonal().any() and self._period() > 1:
            return "the weights are periodic, so values would circle for ever: add self-weights"
        return None

    def _period(self) -> int:
        from scipy.sparse.csgraph import shortest_path

        depth = shortest_path(self.weights, unweighted=True, indices=0).astype(np.int64)
        lags = depth[row_of_entries(self.weights)] + 1 - depth[self.weights.indices]
        return int(np.gcd.reduce(lags))

    def require_connected(self, method: str) -> None:
        if self.obstacle:
            raise ValueError(f"{method} cannot work here, because {self.obstacle}")

    def require_averaging(self, method: str, allow_disconnected: bool = False) -> None:
        """What a method needs if plain mixing is to keep and reach the average."""
        if not allow_disconnected:
            self.require_connected(method)
        self.require_balanced(method, "Use an undirected or a weight-balanced graph.")

    def require_balanced(self, method: str, instead: str) -> None:
        if not self.balanced:
            axis, line = (1, "row") if self.keeps_sum else (0, "column")
            sums = self.weights.sum(axis=axis)
            worst = abs(sums - 1).argmax()
            raise ValueError(
                f"{method} needs doubly stochastic weights, but the network is unbalanced: "
                f"{line} {worst} of its weights sums to {sums[worst]:.6g}, not 1. {instead}"
            )
