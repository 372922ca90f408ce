"""A network of which each rank holds a block."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flockopt._input import checks, labels
from flockopt.mpi._ranks import Ranks, ranks_of, share
from flockopt.mpi._slice import Slice
from flockopt.network import _weights
from flockopt.network._adjacency import Matrix, names_in, non_negative, row_of_entries
from flockopt.network._geometry import disk_graph
from flockopt.network._network import AnyNetwork, labels_of, whole
from flockopt_core.support.arrays import Ints

if TYPE_CHECKING:
    from typing_extensions import Self


class Network(AnyNetwork):
    """This rank's block of a network. Rank 0 has the first agents, rank 1 the next, and so on.

    Give it to `flockopt.average`, `flockopt.minimize` or their steppers, with the values or costs
    of this rank's agents. ``x_agents`` is then this rank's, and all else is the whole network's.
    Every rank must make the same calls, with the same options.

    Parameters
    ----------
    rows : SciPy sparse matrix or array_like, shape (n_own, n)
        This rank's rows of the adjacency matrix of `flockopt.Network`.
    weights : {"metropolis", "max_degree", "out_degree"}, optional
        As for `flockopt.Network`.
    comm : mpi4py.MPI.Intracomm, optional
        ``COMM_WORLD`` by default.

    Examples
    --------
    >>> import flockopt as fo
    >>> network = fo.mpi.Network([[0, 1, 0], [1, 0, 1], [0, 1, 0]])  # On one rank.
    >>> print(fo.average([1.0, 2.0, 6.0], network).x.round(6))
    3.0
    """

    _mixing: Slice

    def __init__(self, rows: Any, *, weights: str | None = None, comm: Any = None) -> None:
        ranks, names = ranks_of(comm), names_in(rows)
        if not ranks.all(names is None):
            everyone = [name for own in ranks.gather(names) for name in own or ()]
            rows = ranks.all_or_none(labels.matched, "rows", rows, [None, everyone])
        matrix = ranks.all_or_none(partial(non_negative, "rows", rows, square=False))
        starts = _starts(ranks, matrix.shape[0])
        if not ranks.all(matrix.shape[1] == starts[-1]):
            raise ValueError(
                f"rows must have a column for each of the {starts[-1]} agents on every rank, "
                f"got {matrix.shape[1]} on rank {ranks.rank}"
            )
        matrix.data[row_of_entries(matrix) + starts[ranks.rank] == matrix.indices] = 0.0
        matrix.eliminate_zeros()
        heard = Slice(matrix, ranks, starts)
        transposed = heard.transposed()
        directed = not heard.equals(transposed)
        self._weigh(Slice(transposed, ranks, starts) if directed else heard, weights, directed)
        self._mixing.labels = names

    def _weigh(self, heard: Slice, weights: str | None, directed: bool) -> None:
        self._mixing = heard.like(_weights.build(weights, heard, directed))
        if weights is None and not directed:
            self._mixing.symmetric = True  # Known, which saves transposing a large matrix.

    @classmethod
    def from_positions(
        cls, positions: ArrayLike, radius: float, *, weights: str | None = None, comm: Any = None
    ) -> "Self":
        """Link agents that are at most `radius` apart; `positions`, (n_own, p), are this rank's.

        Give each rank a compact region, or most of its agents will be on the boundary.
        """
        ranks, axes = ranks_of(comm), labels.of(positions)
        columns = labels.first(ranks.gather(axes.columns))
        positions = ranks.all_or_none(labels.matched, "positions", positions, [None, columns])
        points = ranks.all_or_none(checks.floats, "positions", positions, ("n_own", "p"))
        radius, starts = checks.number("radius", radius, at_least=0), _starts(ranks, len(points))
        ids = np.arange(starts[ranks.rank], starts[ranks.rank + 1])
        reach = radius * (1 + 1e-9) + 1e-15 * abs(points).max()
        boxes = ranks.gather((points.min(axis=0) - reach, points.max(axis=0) + reach))
        if len(dims := {len(low) for low, _ in boxes}) > 1:
            raise ValueError(f"positions must have one dimension on all ranks, got {sorted(dims)}")
        outgoing = {}
        for rank, (low, high) in enumerate(boxes):
            touches = (low <= boxes[ranks.rank][1]).all() and (boxes[ranks.rank][0] <= high).all()
            if touches and rank != ranks.rank:
                near = ((low <= points) & (points <= high)).all(axis=1)
                outgoing[rank] = ids[near], points[near]
        parts = ranks.all_to_all(outgoing) | {ranks.rank: (ids, points)}
        numbers, places = map(np.concatenate, zip(*(parts[r] for r in sorted(parts)), strict=True))
        first = int(np.searchsorted(numbers, ids[0]))
        links = disk_graph(places, radius).adjacency[first : first + len(ids)]
        entries = links.data, numbers.astype(np.int32)[links.indices], links.indptr
        rows = sparse.csr_array(entries, shape=(len(ids), int(starts[-1])))
        network = object.__new__(cls)
        network._weigh(Slice(rows, ranks, starts), weights, directed=False)
        network._mixing.labels = names_in(positions)
        return network

    @classmethod
    def split(cls, network: Any, *, comm: Any = None) -> "Self":
        """Deal out the agents of a `flockopt.Network` that every rank has, with its own weights."""
        weights: Matrix = whole(network, "split")._mixing.weights
        own, ranks = share(weights.shape[0], comm), ranks_of(comm)
        block = object.__new__(cls)
        block._mixing = Slice(weights[own.start : own.stop], ranks, _starts(ranks, len(own)))
        block._mixing.labels = labels.some(labels_of(network), own)
        return block

    @property
    def n_agents(self) -> int:
        """The number of agents on all ranks together."""
        return self._mixing.n_total

    @property
    def agents(self) -> range:
        """The numbers of this rank's agents."""
        first = int(self._mixing.ids[0])
        return range(first, first + self._mixing.n_own)

    @property
    def n_boundary(self) -> int:
        """How many agents of other ranks this one hears: the rows that it receives in a round."""
        return len(self._mixing.ids) - self._mixing.n_own

    def __repr__(self) -> str:
        own = self.agents
        return f"mpi.Network(agents {own.start:,} to {own.stop - 1:,} of {self.n_agents:,})"


def _starts(ranks: Ranks, n_own: int) -> Ints:
    counts = ranks.gather(n_own)
    if not all(counts):
        raise ValueError(f"every rank must have an agent, but rank {counts.index(0)} has none")
    if sum(counts) >= 2**31:
        raise ValueError(f"a network must have fewer than 2**31 agents, got {sum(counts):,}")
    return np.cumsum([0, *counts])
