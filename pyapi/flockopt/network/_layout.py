"""Which row of a block's planes holds what."""

from functools import cached_property

import numpy as np
from scipy import sparse

from flockopt.network._adjacency import Matrix, row_of_entries
from flockopt_core.network.mixing import Block
from flockopt_core.support.arrays import Floats, Ints


class Layout:
    """The block's own agents come first, and then copies of what others sent.

    `weights` has a column for each row, and `ids` gives the number of the agent behind it. Own row
    r belongs to the block's agent `order[r]`, or to its agent r with no order: a large network is
    renumbered so that neighbours are close in memory.
    """

    def __init__(self, weights: Matrix, ids: Ints, order: np.ndarray | None = None) -> None:
        self.weights, self.ids, (self.n_own, self.n_rows) = weights, ids, weights.shape
        self.block = Block(weights.indptr, weights.indices, weights.data, self.n_rows)
        self.order = None if order is None else order.astype(np.int64)
        self.row_of = None if order is None else np.argsort(order)

    def to_rows(self, by_agent: np.ndarray) -> np.ndarray:
        return by_agent if self.order is None else by_agent.take(self.order, axis=0)

    def to_agents(self, by_row: Floats) -> Floats:
        own = by_row[: self.n_own]
        return own.copy() if self.row_of is None else own.take(self.row_of, axis=0)

    def stored(self, plane: Floats) -> Floats:
        """A plane with its own rows in the agents' order, which does not depend on SciPy's."""
        return np.vstack([self.to_agents(plane), plane[self.n_own :]])

    def restored(self, plane: Floats) -> Floats:
        return np.vstack([self.to_rows(plane[: self.n_own]), plane[self.n_own :]])

    @cached_property
    def averaging_block(self) -> Block:
        """The weights, with each row scaled to sum to one."""
        weights = self.weights
        data = weights.data / np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
        return Block(weights.indptr, weights.indices, data, self.n_rows)


class LinkLayout(Layout):
    """A row for what comes in on each link, and with `mailboxes` another for what goes out on it.

    Link e brings own agent `receivers[e]` what the agent numbered `senders[e]` sent. An agent's
    links are consecutive, from `link_starts`.
    """

    def __init__(self, weights: Matrix, ids: Ints, mailboxes: bool) -> None:
        n, rows = weights.shape[0], row_of_entries(weights)
        is_link = rows != weights.indices
        self.receivers, self.senders = rows[is_link].astype(np.int64), ids[weights.indices[is_link]]
        self.link_starts = np.searchsorted(self.receivers, np.arange(n + 1))
        count = len(self.receivers)
        columns = np.where(is_link, n - 1 + np.cumsum(is_link), rows)
        shape = n, n + count * (1 + mailboxes)
        super().__init__(
            sparse.csr_array((weights.data, columns, weights.indptr), shape=shape),
            np.concatenate([ids[:n], *[self.senders] * (1 + mailboxes)]),
        )
