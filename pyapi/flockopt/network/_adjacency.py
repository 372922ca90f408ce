"""Read a user's graph into one form: canonical CSR, with entry (i, j) for a link from i to j."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt._input import checks, labels
from flockopt_core.support.arrays import Floats

Matrix = sparse.csr_array


class Graph(NamedTuple):
    """A graph that needs no more checking. It has no self-loops."""

    adjacency: Matrix
    directed: bool
    labels: Sequence[Hashable]
    positions: Floats | None = None
    labelled_by: str | None = None  # "names", "numbers", or None if the agents only have an order.


# The peak while a network is built, for each agent and for each direction of each link.
_BYTES_PER_ENTRY = 80


def check_size(n_agents: int, n_links: float) -> None:
    what = f"a network of {n_agents:,} agents and {n_links:,.0f} one-way links"
    checks.fits_in_memory(_BYTES_PER_ENTRY * (n_agents + n_links), what)
    if n_agents >= 2**31:
        raise ValueError(f"a network must have fewer than 2**31 agents, got {n_agents:,}")


def from_edges(n_agents: int, sources: Any, targets: Any, *, directed: bool = False) -> Graph:
    """The graph with these edges, of weight one; repeated edges count once."""
    ends = np.array([sources, targets], np.int32)
    ends = ends[:, ends[0] != ends[1]]
    if not directed:
        ends = np.hstack([ends, ends[::-1]])
    matrix = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n_agents, n_agents))
    matrix.sum_duplicates()  # SciPy 1.13.0 neither does so by itself, nor sorts.
    matrix.data[:] = 1.0
    return Graph(matrix, directed and not is_symmetric(matrix), range(n_agents))


def non_negative(name: str, value: Any, *, square: bool = True) -> Matrix:
    """A canonical copy of a sparse or dense matrix of finite, non-negative numbers."""
    is_sparse = bool(sparse.issparse(value))
    given: Any = value if is_sparse else checks.real_array(name, value)
    if given.ndim != 2 or (square and not given.shape[0] == given.shape[1] > 0):
        kind = "a square matrix with n >= 1" if square else "a matrix"
        raise ValueError(f"{name} must be {kind}, got shape {given.shape}")
    if is_sparse:
        check_size(given.shape[0], given.nnz)
    matrix = checks.sparse_floats(name, given) if is_sparse else Matrix(checks.floats(name, given))
    bad = matrix.data < 0
    if bad.any():
        k = bad.argmax()
        raise ValueError(
            f"{name} must be non-negative, got {matrix.data[k]} "
            f"at index [{row_of_entries(matrix)[k]}, {matrix.indices[k]}]"
        )
    return matrix


def row_of_entries(matrix: Matrix) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def narrowed(matrix: Any) -> Any:
    """A CSR or CSC matrix with 32-bit indices. SciPy 1.13's searches and solves take no others."""
    if matrix.indices.dtype == np.int32 or matrix.nnz >= 2**31:
        return matrix
    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return type(matrix)((matrix.data, indices, starts), shape=matrix.shape)


def is_symmetric(matrix: Matrix) -> bool:
    return same_entries(matrix, matrix.T.tocsr())


def same_entries(matrix: Matrix, other: Matrix) -> bool:
    """Whether two canonical matrices are equal, up to rounding."""
    return (
        np.array_equal(matrix.indptr, other.indptr)
        and np.array_equal(matrix.indices, other.indices)
        and bool((abs(matrix.data - other.data) <= 1e-13 * matrix.data).all())
    )


def read(graph: Any) -> Graph:
    if isinstance(graph, Graph):
        return graph
    networkx = sys.modules.get("networkx")  # A graph of that kind implies that it is loaded.
    names, positions, labelled_by = names_in(graph, square=True), None, "names"
    if networkx is not None and isinstance(graph, networkx.Graph):
        if len(graph) == 0:
            raise ValueError("graph must have at least one node, got none")
        names = tuple(graph)
        if set(names) == set(range(len(names))):
            names, labelled_by = range(len(names)), "numbers"
        positions = _node_positions(graph, names)
        graph = networkx.to_scipy_sparse_array(graph, nodelist=names, dtype=np.float64)
    matrix = non_negative("graph", labels.matched("graph", graph, [names, names]))
    if matrix.diagonal().any():
        matrix.data[row_of_entries(matrix) == matrix.indices] = 0.0
        matrix.eliminate_zeros()
    if not names:
        return Graph(matrix, not is_symmetric(matrix), range(matrix.shape[0]))
    return Graph(matrix, not is_symmetric(matrix), names, positions, labelled_by)


def names_in(table: Any, *, square: bool = False) -> Sequence[Hashable] | None:
    """The agents' names in the index of a data frame, or else in the columns of a square one."""
    axes = labels.of(table)
    names = labels.first(axes) if square else axes.rows
    return None if names is None else tuple(names)


def _node_positions(graph: Any, nodes: Sequence[Hashable]) -> Floats | None:
    try:
        return checks.floats("pos", [graph.nodes[node]["pos"] for node in nodes], ("n", "p"))
    except (KeyError, TypeError, ValueError):
        return None  # Positions are only for plots, and "pos" may mean something else.
