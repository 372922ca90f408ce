"""What the methods need to know about a mixing matrix. Each fact is worked out once, on use."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._input import checks
from flockopt._input.labels import Labels
from flockopt._running.group import ALONE, Group
from flockopt.network._adjacency import Matrix, is_symmetric, narrowed, row_of_entries
from flockopt.network._layout import Layout
from flockopt.network._spectrum import Spectrum
from flockopt_core.network.mixing import Block, hops_from
from flockopt_core.support.arrays import Floats, Ints

# Above this many agents their rows outgrow the processor's fast caches.
_RENUMBER_ABOVE = 20_000

# Sums of weights are accepted as 1 within this. A larger error would show in an average.
ROUNDING = 1e-12


def are_ones(sums: Floats, weights: Matrix, group: Group = ALONE) -> bool:
    longest = np.diff(weights.indptr).max()
    return group.all(abs(sums - 1).max() <= max(ROUNDING, np.finfo(float).eps * longest))


def hops(matrix: Any, source: int) -> Ints:
    """From one agent to each along the matrix's rows, or -1 if there is no way."""
    return hops_from(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), source)


def components(matrix: Matrix) -> tuple[int, np.ndarray]:
    """How many strongly connected groups there are, and each agent's."""
    # Loading csgraph takes a tenth of a second, which the usual answer need not wait for.
    if 0 < (n := matrix.shape[0]) <= _RENUMBER_ABOVE and all(
        hops(way, 0).min() == 0 for way in (matrix.tocsr(), matrix.tocsc())
    ):
        return 1, np.zeros(n, np.int32)
    from scipy.sparse.csgraph import connected_components

    return connected_components(narrowed(matrix.tocsr()), connection="strong")


class Mixing:
    """The rows of the mixing matrix that this process holds, which here is all of them.

    The columns are the own agents and then any others that they hear, whose numbers are `ids`.
    """

    group = ALONE
    split = False  # Whether other processes hold agents too.
    sees_everyone = True  # Whether `group` covers all agents.
    labels: Labels = None  # The own agents', for matching data to them.

    def __init__(self, weights: Matrix) -> None:
        self.weights, self.n_own = weights, weights.shape[0]
        self.n_total = self.n_own
        self.derived: dict[str, Any] = {}  # What the layers above have worked out about it.

    @cached_property
    def ids(self) -> Ints:
        return np.arange(self.n_own)

    def exchange(self, layout: Layout) -> Callable[[list[Floats]], None] | None:
        """What fills the rows of some planes that other processes hold, if there are any."""
        return None

    def everywhere(self, own: Floats) -> Floats:
        """A number for each column, from one for each own agent."""
        return own

    def column_sums(self, matrix: Matrix) -> Floats:
        """For each own agent, those of a matrix that is laid out like `weights`."""
        return matrix.sum(axis=0)

    def dense(self) -> Floats:
        return self.whole().toarray()

    @cached_property
    def two_way(self) -> "Mixing":
        """Some weights on just the links that go both ways."""
        return self if self.symmetric else Mixing(sparse.csr_array(self.weights * self.weights.T))

    def hops_from_first(self) -> Ints:
        """For each own agent, its distance from agent 0 over two-way links, or -1."""
        return hops(self.weights, 0)

    def whole(self) -> Matrix:
        """All the processes' rows."""
        return self.weights

    @cached_property
    def n_links(self) -> int:
        return int(self.group.total(self.weights.nnz - np.count_nonzero(self.weights.diagonal())))

    @cached_property
    def symmetric(self) -> bool:
        return is_symmetric(self.weights)

    @cached_property
    def column_stochastic(self) -> bool:
        return are_ones(self.column_sums(self.weights), self.weights, self.group)

    @cached_property
    def row_stochastic(self) -> bool:
        return are_ones(self.weights.sum(axis=1), self.weights, self.group)

    @property
    def balanced(self) -> bool:
        return self.column_stochastic and self.row_stochastic

    @cached_property
    def layout(self) -> Layout:
        weights, n = self.weights, self.n_own
        symmetric = self.symmetric  # Under MPI this is collective, so every rank must get here.
        if n <= _RENUMBER_ABOVE:
            return Layout(weights, self.ids)
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(weights[:, :n] if self.split else weights, symmetric)
        everyone, rows = np.r_[order, n : weights.shape[1]], weights[order]
        columns = np.argsort(everyone).astype(rows.indices.dtype)[rows.indices]
        # Entries keep their order within a row, so that sums round exactly as before.
        renumbered = sparse.csr_array((rows.data, columns, rows.indptr), shape=rows.shape)
        return Layout(renumbered, self.ids[everyone], order)

    @cached_property
    def block(self) -> Block:
        """The own agents in their own order."""
        return Layout(self.weights, self.ids).block

    @cached_property
    def _symmetric_part(self) -> "Mixing":
        part = Mixing(sparse.csr_array((self.weights + self.weights.T) / 2))
        part.symmetric = True
        return part

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the symmetric part of balanced weights."""
        return Spectrum(self if self.symmetric else self._symmetric_part)

    def multiplier(self) -> Callable[[Floats], Floats]:
        """A function that multiplies a vector, in the rows of `layout`, by the weights."""
        layout = self.layout
        exchange, column = self.exchange(layout), np.empty((layout.n_rows, 1))

        def times(vector: Floats) -> Floats:
            if exchange is None:
                return layout.weights @ vector
            column[: layout.n_own, 0] = vector
            exchange([column])
            return layout.weights @ column[:, 0]

        return times

    def _groups(self) -> tuple[int, int]:
        """The number of strongly connected groups, and an agent that is not in agent 0's."""
        count, group = components(self.weights)
        return count, int((group != group[0]).argmax())

    @cached_property
    def obstacle(self) -> str | None:
        """Why repeated mixing cannot bring the agents to agree, if it cannot."""
        count, stranger = self._groups()
        if count > 1:
            kind = "connected" if self.symmetric else "strongly connected"
            return (
                f"the network is not {kind}: it falls into {count} groups, and agents 0 and "
                f"{stranger} cannot both hear from each other"
            )
        if self.group.all(not self.weights.diagonal().any()) and self._period() > 1:
            return "the weights are periodic, so values would circle for ever: add self-weights"
        return None

    def _period(self) -> int:
        depth = hops(self.weights, 0)
        lags = depth[row_of_entries(self.weights)] + 1 - depth[self.weights.indices]
        return int(np.gcd.reduce(lags))

    def require_connected(self, method: str) -> None:
        if self.obstacle:
            raise ValueError(f"{method} cannot work here, because {self.obstacle}")

    def require(self, method: str, weights: str, instead: str) -> None:
        """Refuse a network that is not connected, or whose weights are not of this kind."""
        kinds = "doubly_stochastic", "symmetric", "column_stochastic"
        checks.option(f"{method}.weights", weights, kinds)
        self.require_connected(method)
        if weights == "symmetric":
            self.require_symmetric(method, instead)
        elif weights == "column_stochastic":
            self.require_column_stochastic(method)
        else:
            self.require_balanced(method, instead)

    def require_averaging(self, method: str, allow_disconnected: bool = False) -> None:
        """What a method needs if plain mixing is to keep and reach the average."""
        if not allow_disconnected:
            self.require_connected(method)
        self.require_balanced(method, "Use an undirected or a weight-balanced graph.")

    def require_balanced(self, method: str, instead: str) -> None:
        if not self.balanced:
            line = "row" if self.column_stochastic else "column"
            sums = (
                self.weights.sum(axis=1)
                if self.column_stochastic
                else self.column_sums(self.weights)
            )
            worst = abs(sums - 1).argmax()
            raise ValueError(
                f"{method} needs doubly stochastic weights, but the network is unbalanced: "
                f"{line} {self.ids[worst]} of its weights sums to {sums[worst]:.6g}, not 1. "
                + instead
            )

    def require_column_stochastic(self, method: str) -> None:
        if not self.column_stochastic:
            raise ValueError(
                f"{method} needs weights whose columns sum to 1, but the network is unbalanced "
                "and only their rows do; build it with weights='out_degree'"
            )

    def require_symmetric(self, method: str, instead: str) -> None:
        if not self.symmetric:
            raise ValueError(f"{method} needs symmetric weights, got directed ones. {instead}")
