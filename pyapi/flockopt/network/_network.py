"""The `Network` class and its builders."""

import copy
from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flockopt._input import checks, labels
from flockopt._input.labels import Labels, Numbers
from flockopt._running.group import ALONE, Group
from flockopt._stored import (
    Given,
    Stored,
    Table,
    as_arrays,
    from_arrays,
    restored_matrix,
    stored_matrix,
)
from flockopt.network import _adjacency, _weights
from flockopt.network._adjacency import Graph, check_size, from_edges, is_symmetric
from flockopt.network._geometry import connecting_radius, disk_graph
from flockopt.network._mixing import Mixing, components
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._spectrum import general_gap
from flockopt_core.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from typing_extensions import Self

N = TypeVar("N")


class AnyNetwork:
    """A whole `Network`, or the part of one that a process holds."""

    _mixing: Mixing


class Network(Stored, AnyNetwork):
    """A communication graph with its mixing weights. It never changes once built.

    Parameters
    ----------
    graph : NetworkX graph, SciPy sparse matrix or array_like, shape (n, n)
        A positive entry (i, j) is a link from i to j: j hears i. Self-loops are ignored. Nodes
        0 to n - 1 of a NetworkX graph keep their numbers; others are taken in the graph's order.
        The nodes, or the index of a data frame, become the `labels` by which data is matched.
    weights : {"metropolis", "max_degree", "out_degree"} or matrix, shape (n, n), optional
        A rule, or your own non-negative matrix, whose entry (i, j) is the weight that i gives
        to what it hears from j. The default is "metropolis" for an undirected graph,
        "max_degree" for a balanced directed one, and otherwise "out_degree", for push-sum.
    positions : array_like, shape (n, p), optional
        Where the agents are, for plots.

    Examples
    --------
    >>> import flockopt as fo
    >>> net = fo.Network([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> net
    Network(3 agents, 2 edges)
    >>> net.weights.toarray().round(2)
    array([[0.67, 0.33, 0.  ],
           [0.33, 0.33, 0.33],
           [0.  , 0.33, 0.67]])
    """

    _last_ordered: "tuple[object, Network] | None" = None

    _table = Table(
        adjacency=Given("_adjacency", as_arrays, from_arrays),
        directed=Given("_directed"),
        labels=Given("_labels"),
        labelled_by=Given("_labelled_by"),
        positions=Given("_positions"),
        weights=Given(
            lambda self: self._mixing.weights if self._weights_given else self._rule,
            stored_matrix,
            restored_matrix,
        ),
    )

    def __init__(
        self, graph: Any, *, weights: Any = None, positions: ArrayLike | None = None
    ) -> None:
        read = _adjacency.read(graph)
        self._adjacency, self._directed, self._labels, self._positions, self._labelled_by = read
        names = None
        if read.labelled_by:
            names = Numbers(read.labels) if read.labelled_by == "numbers" else read.labels
            weights = labels.matched("weights", weights, [names, names])
            positions = labels.matched("positions", positions, [names])
        if positions is not None:
            self._positions = checks.floats("positions", positions, (self.n_agents, "p"))
        heard = Mixing(self._adjacency.T.tocsr() if self._directed else self._adjacency)
        self._mixing = Mixing(_weights.build(weights, heard, self._directed))
        self._mixing.labels = names
        self._rule = weights if isinstance(weights, str) else None
        self._weights_given = weights is not None and self._rule is None
        if weights is None and not self._directed:
            self._mixing.symmetric = True  # Known, which saves transposing a large matrix.

    def _construct(self, adjacency: Any, weights: Any, **graph: Any) -> None:
        # Records of release 0.1 do not say. There, only text is sure not to be a numbering.
        named = "labelled_by" not in graph and not all(type(it) is int for it in graph["labels"])
        graph.setdefault("labelled_by", "names" if named else None)
        Network.__init__(self, Graph(adjacency, **graph), weights=weights)

    @classmethod
    def from_positions(cls, positions: ArrayLike, radius: float, *, weights: Any = None) -> "Self":
        """Link agents that are at most `radius` apart; `positions` has shape (n, p).

        >>> Network.from_positions([[0, 0], [3, 4], [9, 9]], radius=5)
        Network(3 agents, 1 edge)
        """
        points = checks.floats("positions", positions, ("n", "p"))
        graph = disk_graph(points, checks.number("radius", radius, at_least=0))
        if type(positions) is not np.ndarray and (names := _adjacency.names_in(positions)):
            graph = graph._replace(labels=names, labelled_by="names")
        return cls(graph, weights=weights, positions=points)

    @classmethod
    def random_geometric(
        cls,
        n_agents: int,
        radius: float | None = None,
        *,
        seed: int | np.random.Generator | None = 0,
        weights: Any = None,
    ) -> "Self":
        """Scatter agents over the unit square, again and again until their disk graph is connected.

        The default radius is a little more than connection usually needs.

        >>> Network.random_geometric(100, radius=0.145, seed=0).connected
        True
        """
        n = _agents(n_agents, links_each=15)
        usual = connecting_radius(n)
        radius = usual if radius is None else checks.positive("radius", radius)
        rng = checks.generator(seed)
        attempts = int(np.clip(1_000_000 // n, 5, 1000))
        for _ in range(attempts):
            points = rng.random((n, 2))
            graph = disk_graph(points, radius)
            if components(graph.adjacency)[0] == 1:
                return cls(graph, weights=weights, positions=points)
        raise ValueError(
            f"radius={radius:g} left {n:,} agents disconnected in all of {attempts} attempts; "
            f"about {usual:.3g} usually connects them"
        )

    @classmethod
    def ring(cls, n_agents: int, *, directed: bool = False, weights: Any = None) -> "Self":
        """A cycle. If `directed`, agent i sends only to agent i + 1.

        >>> Network.ring(5, directed=True)
        Network(5 agents, 5 directed edges)
        """
        n = _agents(n_agents)
        each = np.arange(n)
        graph = from_edges(n, each, (each + 1) % n, directed=checks.flag("directed", directed))
        return cls(graph, weights=weights, positions=circle(n))

    @classmethod
    def path(cls, n_agents: int, *, weights: Any = None) -> "Self":
        """A chain.

        >>> Network.path(5)
        Network(5 agents, 4 edges)
        """
        return cls.grid(1, _agents(n_agents), weights=weights)

    @classmethod
    def grid(cls, rows: int, columns: int, *, weights: Any = None) -> "Self":
        """A square lattice, numbered row by row.

        >>> Network.grid(2, 3)
        Network(6 agents, 7 edges)
        """
        rows = checks.count("rows", rows, at_least=1)
        columns = checks.count("columns", columns, at_least=1)
        check_size(rows * columns, 4 * rows * columns)
        agent = np.arange(rows * columns).reshape(rows, columns)
        sources = np.concatenate([agent[:, :-1].ravel(), agent[:-1].ravel()])
        targets = np.concatenate([agent[:, 1:].ravel(), agent[1:].ravel()])
        positions = np.column_stack(np.divmod(agent.ravel(), columns)[::-1])
        return cls(from_edges(agent.size, sources, targets), weights=weights, positions=positions)

    @classmethod
    def star(cls, n_agents: int, *, weights: Any = None) -> "Self":
        """Agent 0 linked to each of the others; `n_agents` includes it.

        >>> Network.star(5)
        Network(5 agents, 4 edges)
        """
        n = _agents(n_agents)
        graph = from_edges(n, np.zeros(n - 1, int), np.arange(1, n))
        return cls(graph, weights=weights, positions=np.vstack([[0, 0], circle(n - 1)]))

    @classmethod
    def complete(cls, n_agents: int, *, weights: Any = None) -> "Self":
        """Every agent linked to every other.

        >>> Network.complete(5)
        Network(5 agents, 10 edges)
        """
        n = _agents(n_agents)
        check_size(n, n * (n - 1))
        return cls(from_edges(n, *np.triu_indices(n, 1)), weights=weights, positions=circle(n))

    def subset(self, agents: ArrayLike) -> "Network":
        """The network of some of the agents, numbered in the order given, and the links among them.

        It keeps their labels and positions. Here, and in `with_edges` and `without_edges`, weights
        are made afresh by this network's rule, or by the default one in place of a matrix.

        >>> Network.ring(5).subset([4, 0, 2])
        Network(3 agents, 1 edge)
        """
        n, names = self.n_agents, self._mixing.labels
        kept = checks.indices("agents", agents, n, at_least=1, names=names)
        return Network(self._graph_of(kept), weights=self._rule)

    def _graph_of(self, agents: Ints) -> Graph:
        names = tuple(self._labels[k] for k in agents.tolist())
        positions = None if self._positions is None else self._positions[agents]
        renumbered = names != tuple(range(len(names)))
        labelled_by = self._labelled_by or ("numbers" if renumbered else None)
        return _graph(self._adjacency[agents][:, agents], names, positions, labelled_by)

    def _in_order(self, names: Collection[Hashable]) -> "Network":
        """The same links and weights, with the agents that have these labels first."""
        key = type(names), tuple(names)
        if self._last_ordered and self._last_ordered[0] == key:  # A loop may ask at every tick.
            return self._last_ordered[1]
        other = self
        if order := labels.order("the agents of network", self._mixing.labels, names):
            given = self._mixing.weights[order][:, order] if self._weights_given else self._rule
            other = Network(self._graph_of(np.array(order)), weights=given)
        elif self._mixing.labels is None and type(names) is tuple and len(names) == self.n_agents:
            other = object.__new__(Network)  # The agents are the same, so they keep their names.
            vars(other).update(vars(self), _mixing=copy.copy(self._mixing))
            other._labels, other._mixing.labels, other._labelled_by = names, names, "names"
        if other is not self:
            self._last_ordered, other._last_ordered = (key, other), None
        return other

    def with_edges(self, edges: ArrayLike, *, n_agents: int | None = None) -> "Network":
        """The same with more edges, shape (k, 2), and with new agents at the end up to `n_agents`.

        A pair (i, j) is an edge from i to j, and back unless the network is directed. With new
        agents, labels and positions are dropped.

        >>> Network.path(3).with_edges([(0, 2), (2, 3)], n_agents=4)
        Network(4 agents, 4 edges)
        """
        n = self.n_agents if n_agents is None else _agents(n_agents)
        checks.count("n_agents", n, at_least=self.n_agents)
        added, old = self._pairs(edges, n), self._adjacency
        starts = np.pad(old.indptr, (0, n - self.n_agents), "edge")
        present = sparse.csr_array((old.data, old.indices, starts), shape=(n, n))
        matrix = present + (added - added.multiply(present.sign()))
        if n > self.n_agents:
            return Network(_graph(matrix, range(n)), weights=self._rule)
        return Network(self._graph_with(matrix), weights=self._rule)

    def without_edges(self, edges: ArrayLike) -> "Network":
        """The same without some edges, shape (k, 2).

        >>> Network.ring(4).without_edges([(0, 1)])
        Network(4 agents, 3 edges)
        """
        gone = self._adjacency.multiply(self._pairs(edges, self.n_agents))
        return Network(self._graph_with(self._adjacency - gone), weights=self._rule)

    def neighborhood(self, agent: int) -> Neighborhood:
        """What one agent's node needs to know of the network.

        >>> Network.star(4).neighborhood(1)
        Neighborhood(1, {0: 0.25, 1: 0.75}, n_agents=4)
        """
        i, weights = checks.whole_numbers("agent", agent, (), self.n_agents), self._mixing.weights
        row = slice(weights.indptr[i], weights.indptr[i + 1])
        heard = dict(zip(weights.indices[row].tolist(), weights.data[row].tolist(), strict=True))
        return Neighborhood(i.item(), {i.item(): 0.0} | heard, self.n_agents)

    def _pairs(self, edges: ArrayLike, n: int) -> sparse.csr_array:
        ends = checks.whole_numbers("edges", edges, ("k", 2), n)
        return from_edges(n, ends[:, 0], ends[:, 1], directed=self._directed).adjacency

    def _graph_with(self, links: Any) -> Graph:
        return _graph(links, self._labels, self._positions, self._labelled_by)

    @property
    def n_agents(self) -> int:
        """The number of agents."""
        return self._adjacency.shape[0]

    @property
    def n_edges(self) -> int:
        """The number of edges; in a directed network each direction counts."""
        return self._adjacency.nnz // (1 if self._directed else 2)

    @property
    def labels(self) -> Sequence[Hashable]:
        """The graph's node for each agent."""
        return self._labels

    @property
    def positions(self) -> Floats | None:
        """A copy of the agents' positions, shape (n, p), if they are known."""
        return None if self._positions is None else self._positions.copy()

    @property
    def directed(self) -> bool:
        """Whether the adjacency matrix differs from its transpose."""
        return self._directed

    @cached_property
    def _connected(self) -> bool:
        return components(self._adjacency)[0] == 1

    @property
    def connected(self) -> bool:
        """Whether a message can get from every agent to every other."""
        return self._connected

    @property
    def balanced(self) -> bool:
        """Whether the rows and the columns of `weights` all sum to one."""
        return self._mixing.balanced

    @property
    def adjacency(self) -> sparse.csr_array:
        """A copy of the adjacency matrix; entry (i, j) is the link from i to j."""
        return self._adjacency.copy()

    @property
    def weights(self) -> sparse.csr_array:
        """A copy of the mixing matrix; a round of plain consensus is ``weights @ x``."""
        return self._mixing.weights.copy()

    @property
    def laplacian(self) -> sparse.csr_array:
        """The Laplacian: ``(laplacian @ x)[i]`` sums ``x[i] - x[j]`` over the j that i hears."""
        heard = self._adjacency.T
        return sparse.csr_array(sparse.diags_array(heard.sum(axis=1)) - heard)

    @property
    def spectral_gap(self) -> float:
        """One minus the second largest modulus among the eigenvalues of `weights`.

        Plain mixing shrinks disagreement by about this fraction in each round. On a large
        network, finding it costs about as much as computing an average.

        >>> round(Network.ring(4).spectral_gap, 6)
        0.666667
        """
        mixing = self._mixing
        if mixing.symmetric:
            return 0.0 if mixing.obstacle else mixing.spectrum.gap()
        return general_gap(mixing.weights)

    def __repr__(self) -> str:
        edge = "directed edge" if self._directed else "edge"
        return f"Network({_plural(self.n_agents, 'agent')}, {_plural(self.n_edges, edge)})"


def whole(network: object, purpose: str) -> Network:
    if not isinstance(network, Network):
        raise TypeError(f"{purpose} needs a whole flockopt.Network, got {checks.describe(network)}")
    return network


def mixing_of(network: object, n_agents: int, counted: str, *, split: bool = False) -> Mixing:
    """Check a `network` argument against the number of agents in the argument `counted`.

    With `split` it may be a part of a network, whose own agents then count. A node's part of one
    agent is always accepted.
    """
    for_a_node = isinstance(network, AnyNetwork) and not network._mixing.sees_everyone
    kind = AnyNetwork if split or for_a_node else Network
    mixing = checks.instance("network", network, kind, "a flockopt.Network")._mixing
    if not mixing.group.all(mixing.n_own == n_agents):
        sizes = [mixing.group.gather(size) for size in (mixing.n_own, n_agents)]
        has, given = sizes if len(sizes[0]) > 1 else (mixing.n_own, n_agents)
        raise ValueError(f"network has {has} agents, but {counted} has {given}")
    return mixing


def group_of(network: object) -> Group:
    return network._mixing.group if isinstance(network, AnyNetwork) else ALONE


def labels_of(network: object) -> Labels:
    """Those of this process's agents, by which data is matched to them; or None."""
    return network._mixing.labels if isinstance(network, AnyNetwork) else None


def in_order(network: N, names: Labels, data: Labels = None) -> N:
    """A `network` argument that replaces one with these labels, with its agents in their order.

    Any further agents follow. The result is `network` itself unless something had to change.
    `data` are the labels of the agents' data, which count where the old network had no names.
    """
    if isinstance(own := labels_of(network), Numbers):
        names = labels.first([names, data])
    elif own is not None:
        names = labels.of_agents(names, data)
    if names is not None and isinstance(network, Network):
        return cast(N, network._in_order(names))
    if names is not None and labels.order("the agents of network", labels_of(network), names):
        raise ValueError("network must have its labels in the same order as before, on each rank")
    return network


def _graph(matrix: Any, *rest: Any) -> Graph:
    adjacency = checks.sparse_floats("graph", matrix)
    return Graph(adjacency, not is_symmetric(adjacency), *rest)


def _agents(n_agents: int, links_each: int = 2) -> int:
    n = checks.count("n_agents", n_agents, at_least=1)
    check_size(n, links_each * n)
    return n


def circle(n: int) -> Floats:
    angle = np.linspace(0, 2 * np.pi, n, endpoint=False)
    return np.column_stack([np.cos(angle), np.sin(angle)])


def _plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
