"""A rank's rows of a sparse matrix, and the exchange of the boundary."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from flockopt.mpi._channel import ROWS
from flockopt.mpi._ranks import Ranks
from flockopt.network._adjacency import Matrix, narrowed, row_of_entries, same_entries
from flockopt.network._layout import Layout, LinkLayout
from flockopt.network._mixing import Mixing, components
from flockopt_core.support.arrays import Floats, Ints

Rows = slice | Ints


class Exchange:
    """Rows `outgoing[r]` of each plane go to rank r, and what r sends lands in `incoming[r]`."""

    def __init__(self, ranks: Ranks, outgoing: dict[int, Ints], incoming: dict[int, Rows]) -> None:
        self._ranks = ranks
        self._own = outgoing.pop(ranks.rank, None), incoming.pop(ranks.rank, None)
        self._outgoing, self._incoming = list(outgoing.items()), list(incoming.items())

    def __call__(self, planes: list[Floats]) -> None:
        self._ranks.take_turn()
        comm, requests, buffers, scattered = self._ranks.comm, [], [], []
        for plane in planes:  # Messages between two ranks arrive in the order that they were sent.
            for rank, rows in self._incoming:
                target = plane[rows]
                if type(rows) is not slice:
                    scattered.append((plane, rows, target))
                requests.append(comm.Irecv(target, rank, ROWS))
            for rank, rows in self._outgoing:
                buffers.append(plane.take(rows, axis=0))
                requests.append(comm.Isend(buffers[-1], rank, ROWS))
            if self._own[0] is not None:
                plane[self._own[1]] = plane.take(self._own[0], axis=0)
        self._ranks.wait(requests)
        for plane, rows, target in scattered:
            plane[rows] = target


class Slice(Mixing):
    """Rank r holds the agents from starts[r] to starts[r + 1]. Every method here is collective."""

    split = True
    group: Ranks

    def __init__(self, rows: Matrix, ranks: Ranks, starts: Ints) -> None:
        """`rows` has a column for every agent, of which those of the boundary are kept."""
        self.group, self.starts, self._rows = ranks, starts, rows
        first, n = int(starts[ranks.rank]), rows.shape[0]
        columns = rows.indices - rows.indices.dtype.type(first)
        outside = np.flatnonzero((columns < 0) | (columns >= n))
        halo, places = np.unique(rows.indices[outside], return_inverse=True)
        columns[outside] = n + places
        self.ids = np.r_[first + np.arange(n), halo]
        super().__init__(sparse.csr_array((rows.data, columns, rows.indptr), (n, len(self.ids))))
        self.n_total = int(starts[-1])
        self._wanted = {rank: n + rows for rank, rows in self._by_rank(halo).items()}
        requests = {rank: self.ids[rows] for rank, rows in self._wanted.items()}
        self._needed = {rank: ids - first for rank, ids in ranks.all_to_all(requests).items()}

    def _by_rank(self, agents: np.ndarray) -> dict[int, Ints]:
        """The places, in order, of the agents that each rank holds."""
        owners = np.searchsorted(self.starts, agents, "right") - 1
        order = np.argsort(owners, kind="stable")
        ranks, firsts = np.unique(owners[order], return_index=True)
        return dict(zip(ranks.tolist(), np.split(order, firsts[1:]), strict=False))

    def like(self, matrix: Matrix) -> "Slice":
        """The slice of a matrix that is laid out like `weights`."""
        entries = matrix.data, self.ids[matrix.indices].astype(np.int32), matrix.indptr
        rows = sparse.csr_array(entries, (self.n_own, self.n_total), copy=True)
        rows.sort_indices()
        return Slice(rows, self.group, self.starts)

    def exchange(self, layout: Layout) -> Callable[[list[Floats]], None]:
        if not isinstance(layout, LinkLayout):
            rows = {
                r: own if layout.row_of is None else layout.row_of[own]
                for r, own in self._needed.items()
            }
            spans = {rank: slice(int(r[0]), int(r[-1]) + 1) for rank, r in self._wanted.items()}
            return Exchange(self.group, rows, dict(spans))
        # Both ends sort the links between two ranks by receiver, and then by sender.
        n, count, incoming, outgoing = layout.n_own, len(layout.senders), {}, {}
        for rank, links in self._by_rank(layout.senders).items():
            mine, theirs = layout.receivers[links], layout.senders[links]
            incoming[rank] = n + links[np.lexsort((theirs, mine))]
            outgoing[rank] = n + count + links[np.lexsort((mine, theirs))]
        return Exchange(self.group, outgoing, dict(incoming))

    def everywhere(self, own: Floats) -> Floats:
        came = self.group.all_to_all({rank: own[rows] for rank, rows in self._needed.items()})
        return np.concatenate([own, *came.values()])

    def column_sums(self, matrix: Matrix) -> Floats:
        sums = matrix.sum(axis=0)
        came = self.group.all_to_all({rank: sums[rows] for rank, rows in self._wanted.items()})
        for rank, part in came.items():
            sums[self._needed[rank]] += part
        return sums[: self.n_own]

    def whole(self) -> Matrix:
        return sparse.csr_array(sparse.vstack(self.group.gather(self._rows)))

    @cached_property
    def two_way(self) -> Mixing:
        if self.symmetric:
            return self
        return Slice(sparse.csr_array(self._rows * self.transposed()), self.group, self.starts)

    def hops_from_first(self) -> Ints:
        # Each rank searches its own block from an extra node, whose links stand for the ways in
        # from other ranks, until no rank learns of a shorter one. Lengths there are one too long.
        from scipy.sparse.csgraph import dijkstra

        n, own = self.n_own, self.weights[:, : self.n_own].sign()
        rows, outside = row_of_entries(self.weights), self.weights.indices >= self.n_own
        hops, settled = np.where(self.ids[:n] == 0, 0.0, np.inf), False
        while not self.group.all(settled):
            entries = hops + 1
            heard = self.everywhere(hops)[self.weights.indices[outside]]
            np.minimum.at(entries, rows[outside], heard + 2)
            ways_in = sparse.csr_array(np.where(entries < np.inf, entries, 0.0)[None])
            graph = sparse.hstack([sparse.vstack([own, ways_in]), sparse.csr_array((n + 1, 1))])
            found = dijkstra(narrowed(graph.tocsr()), indices=[n])[0, :n] - 1
            hops, settled = found, np.array_equal(found, hops)
        return np.where(hops < np.inf, hops, -1).astype(np.int64)

    def transposed(self) -> Matrix:
        """This rank's rows of the transpose, with a column for every agent."""
        n, across = self.n_own, self.weights.T.tocsr()
        first, own = int(self.starts[self.group.rank]), across[:n]
        parts = [(row_of_entries(own), first + own.indices, own.data)]
        outgoing = {rank: across[rows] for rank, rows in self._wanted.items()}
        for rank, part in self.group.all_to_all(outgoing).items():
            rows = self._needed[rank][row_of_entries(part)]
            parts.append((rows, self.starts[rank] + part.indices, part.data))
        rows, columns, data = (np.concatenate(column) for column in zip(*parts, strict=True))
        ends = rows.astype(np.int32), columns.astype(np.int32)
        matrix = sparse.csr_array((data, ends), shape=(n, self.n_total))
        matrix.sort_indices()  # SciPy 1.13.0 does not.
        return matrix

    def equals(self, rows: Matrix) -> bool:
        return self.group.all(same_entries(self._rows, rows))

    @cached_property
    def symmetric(self) -> bool:
        return self.equals(self.transposed())

    @cached_property
    def _symmetric_part(self) -> Mixing:
        part = Slice(
            sparse.csr_array((self._rows + self.transposed()) / 2), self.group, self.starts
        )
        part.symmetric = True
        return part

    def _groups(self) -> tuple[int, int]:
        # Each rank shrinks its strongly connected groups to points. Together those are few.
        n = self.n_own
        count, own = components(self.weights[:, :n])
        offsets = np.cumsum([0, *self.group.gather(count)])
        labels = self.everywhere(own + float(offsets[self.group.rank])).astype(np.int64)
        i, j = labels[row_of_entries(self.weights)], labels[self.weights.indices]
        links = np.unique(np.array([i[i != j], j[i != j]]), axis=1)
        examples = self.ids[np.unique(own, return_index=True)[1]]
        everyone = self.group.gather((links, examples))
        links, examples = (np.concatenate(part, axis=-1) for part in zip(*everyone, strict=True))
        graph = sparse.csr_array((np.ones(links.shape[1]), tuple(links)), (len(examples),) * 2)
        count, group = components(graph)
        return count, int(examples[(group != group[examples.argmin()]).argmax()])

    def _period(self) -> int:
        return 2  # Not worth a search over the ranks: ask for self-weights.
