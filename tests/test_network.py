import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

import flockopt as fo
from tests.support import disguises, seeds

Network = fo.Network


@pytest.mark.parametrize("n", [1, 2, 3, 8])
def test_builders_match_networkx(n):
    for network, graph in [
        (Network.ring(n), nx.cycle_graph(n)),
        (Network.ring(n, directed=True), nx.cycle_graph(n, nx.DiGraph)),
        (Network.path(n), nx.path_graph(n)),
        (Network.star(n), nx.star_graph(n - 1)),
        (Network.complete(n), nx.complete_graph(n)),
        (Network.grid(n, 3), nx.grid_2d_graph(n, 3)),
    ]:
        graph.remove_edges_from(list(nx.selfloop_edges(graph)))
        assert_array_equal(network.adjacency.toarray(), nx.to_numpy_array(graph))
        assert_array_equal(network.weights.toarray(), Network(graph).weights.toarray())
        assert network.connected
        assert network.balanced


def test_every_form_of_a_graph_gives_the_same_network():
    dense = nx.to_numpy_array(nx.petersen_graph())
    expected = Network(nx.petersen_graph()).weights.toarray()
    kinds = sparse.csr_matrix, sparse.coo_array, sparse.csc_array, sparse.lil_array
    for form in [
        *disguises(dense),
        *(kind(dense) for kind in kinds),
        dense > 0,
        dense + np.eye(10),
    ]:
        assert_array_equal(Network(form).weights.toarray(), expected)


def test_nodes_numbered_from_zero_keep_their_numbers():
    assert Network(nx.Graph([(0, 2), (1, 2)])).adjacency.sum(axis=1).tolist() == [1, 1, 2]
    assert Network(nx.Graph([("b", "a"), ("a", "c")])).labels == ("b", "a", "c")


@given(seeds, st.integers(2, 15))
def test_weight_rules_match_their_formulas(seed, n):
    graph = nx.gnp_random_graph(n, 0.4, seed=seed)
    A, laplacian = nx.to_numpy_array(graph), nx.laplacian_matrix(graph).toarray()
    degree = A.sum(axis=1)
    metropolis = A / (1 + np.maximum.outer(degree, degree))
    for rule, expected in {
        "metropolis": metropolis + np.diag(1 - metropolis.sum(axis=1)),
        "max_degree": np.eye(n) - laplacian / (degree.max() + 1),
        "out_degree": (A + np.eye(n)) / (degree + 1),
    }.items():
        network = Network(graph, weights=rule)
        assert_allclose(network.weights.toarray(), expected, atol=1e-15)
        gap = 1 - np.sort(abs(np.linalg.eigvals(expected)))[-2]
        assert network.spectral_gap == pytest.approx(gap, abs=1e-10)
    assert_array_equal(network.laplacian.toarray(), laplacian)
    assert network.connected == nx.is_connected(graph)


def test_information_flows_along_the_arrows():
    network = Network(nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)]))
    assert (network.directed, network.balanced, network.n_edges) == (True, False, 4)
    assert_allclose(network.weights @ [0, 1, 0], [0, 0.5, 0.5])
    assert_allclose(network.laplacian @ [0, 1, 0], [0, 1, -1])


def test_a_weight_balanced_digraph_is_balanced_in_any_units():
    A = np.array([[0, 2, 0], [1, 0, 1], [1, 0, 0]])
    assert Network(A).balanced
    assert_allclose(Network(1e-9 * A).weights.toarray(), Network(A).weights.toarray())


def test_spectral_gap_of_large_networks_matches_closed_forms():
    ring = 2 / 3 * (1 - np.cos(2 * np.pi / 3000))
    assert Network.ring(3000).spectral_gap == pytest.approx(ring, rel=1e-5)
    assert Network.star(5000).spectral_gap == pytest.approx(1 / 5000)
    assert Network.complete(300).spectral_gap == pytest.approx(1)
    assert Network(nx.complete_bipartite_graph(150, 150)).spectral_gap == pytest.approx(2 / 151)
    assert Network.ring(50, directed=True).spectral_gap == pytest.approx(1 - np.cos(np.pi / 50))


def test_spectral_gap_of_a_large_directed_network(rng):
    n = 1600
    A = np.roll(np.eye(n), 1, axis=1) + np.eye(n)[rng.permutation(n)]
    network = Network(A)
    moduli = np.sort(abs(np.linalg.eigvals(network.weights.toarray())))
    assert network.spectral_gap == pytest.approx(1 - moduli[-2], rel=1e-6)


@given(seeds, st.integers(1, 3), st.sampled_from([1e-200, 1.0, 1e200]))
def test_disk_graph_matches_all_pairs_distances(seed, dim, scale):
    points = np.random.default_rng(seed).random((30, dim))
    network = Network.from_positions(points * scale, 0.3 * scale)
    assert_array_equal(network.adjacency.toarray(), (cdist(points, points) <= 0.3) - np.eye(30))


def test_intel_lab(intel_lab, intel_positions):
    assert (intel_lab.n_agents, intel_lab.n_edges, intel_lab.connected) == (54, 91, True)
    assert not Network.from_positions(intel_positions, 5.5).connected


@given(seeds, st.integers(1, 8))
def test_a_directed_network_is_connected_if_strongly_so(seed, n):
    graph = nx.gnp_random_graph(n, 0.35, seed, directed=True)
    assert Network(graph).connected == nx.is_strongly_connected(graph)


def test_random_geometric_is_connected_and_seeded():
    first, again, other = (Network.random_geometric(100, 0.145, seed=seed) for seed in (1, 1, 2))
    assert nx.is_connected(nx.from_scipy_sparse_array(first.adjacency))
    assert_array_equal(first.positions, again.positions)
    assert not np.array_equal(first.positions, other.positions)


def test_a_network_shares_no_memory_with_its_user():
    graph = sparse.csr_array(np.ones((3, 3)))
    network = Network(graph, weights=graph / 3)
    network.weights.data[:] = network.adjacency.data[:] = 7
    assert_array_equal(graph.toarray(), 1)
    assert_allclose(network.weights.toarray(), 1 / 3)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Network(np.ones((2, 3))), ValueError, r"graph must be a square.*\(2, 3\)"),
        (lambda: Network([[0, -1], [1, 0]]), ValueError, r"non-negative, got -1.0 at index \[0, 1"),
        (lambda: Network([[0, np.nan], [1, 0]]), ValueError, "graph must be finite"),
        (lambda: Network(sparse.eye_array(2) * np.inf), ValueError, "graph must be finite"),
        (
            lambda: Network(sparse.csr_array(([1], [9], [0, 1, 1]), (2, 2))),
            ValueError,
            "ind(ex|ices)",
        ),
        (lambda: Network("ring"), TypeError, "graph must be"),
        (lambda: Network(nx.Graph()), ValueError, "at least one node"),
        (lambda: Network.ring(0), ValueError, "n_agents must be at least 1, got 0"),
        (lambda: Network.ring(2.5), ValueError, "whole number"),
        (lambda: Network.ring(3, weights="best"), ValueError, "one of 'metropolis'"),
        (lambda: Network.ring(3, directed=True, weights="metropolis"), ValueError, "undirected"),
        (lambda: Network.ring(3, weights=np.eye(4)), ValueError, "weights must have shape"),
        (lambda: Network.ring(3, weights=np.ones((3, 3))), ValueError, "row 0 sums to 3"),
        (lambda: Network.path(3, weights=np.ones((3, 3)) / 3), ValueError, "no link from 2 to 0"),
        (lambda: Network.from_positions([[0, 0]], -1), ValueError, "radius must be at least 0"),
        (lambda: Network.random_geometric(50, 0.01), ValueError, "usually connects"),
        (lambda: Network.random_geometric(5, seed="a"), TypeError, "seed must be"),
        (lambda: Network.complete(10**7), MemoryError, r"needs about [\d,]+ GB"),
        (lambda: Network.grid(10**8, 10**8), MemoryError, "GB"),
        (lambda: Network.from_positions(np.zeros((400_000, 1)), 1), MemoryError, "GB"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_edited_networks_equal_those_built_afresh():
    graph = nx.relabel_nodes(nx.petersen_graph(), dict(enumerate("abcdefghij")))
    network = fo.Network(graph, weights="max_degree")
    edited = network.with_edges([(0, 2), (0, 1)]).without_edges([(4, 0)]).subset([9, 0, 2, 1, 4])
    graph.add_edge("a", "c")
    graph.remove_edge("a", "e")
    fresh = fo.Network(nx.to_numpy_array(graph, list("jacbe")), weights="max_degree")
    assert edited.labels == tuple("jacbe")
    assert (edited.weights != fresh.weights).nnz == 0
    one_way = fo.Network.ring(3, directed=True).with_edges([(0, 3), (3, 1)], n_agents=4)
    assert (one_way.n_edges, one_way.connected, one_way.balanced) == (5, True, False)
    with pytest.raises(ValueError, match="edges must be whole numbers from 0 to 9"):
        network.with_edges([(0, 10)])


def test_a_matrix_with_64_bit_indices():
    def with_edges(*edges):
        matrix = sparse.csr_array((np.arange(len(edges)) + 1.0, tuple(np.transpose(edges))), (4, 4))
        matrix.indices, matrix.indptr = np.int64(matrix.indices), np.int64(matrix.indptr)
        return fo.Network(matrix)

    with pytest.raises(ValueError, match="falls into 2 groups"):
        fo.average(range(4), with_edges((0, 1), (1, 0), (2, 3), (3, 2)))
    assert fo.sde.balance(with_edges((0, 1), (1, 2), (2, 3), (3, 0), (0, 2))).balanced
