import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from tests.support import disguises, seeds

METHODS = ["plain", "chebyshev", "push_sum"]
UNBALANCED = fo.Network(nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]))
APART = fo.Network(nx.Graph([(0, 1), (2, 3)]))


@pytest.fixture(scope="module")
def large():
    """Large enough to be renumbered and shared among threads."""
    return fo.Network.random_geometric(25_000, seed=0)


@given(seeds, st.integers(1, 30), st.integers(1, 21))
def test_plain_rounds_are_matrix_powers(seed, n, width):
    network = fo.Network.random_geometric(n, seed=seed)
    values = np.random.default_rng(seed).standard_normal((n, width))
    expected = np.linalg.matrix_power(network.weights.toarray(), 7) @ values
    assert_allclose(fo.Consensus(values, network).step(7), expected, atol=1e-14)


def test_chebyshev_rounds_apply_the_chebyshev_polynomial(rng):
    network, values = fo.Network.random_geometric(30, seed=1), rng.standard_normal(30)
    eigenvalues, vectors = np.linalg.eigh(network.weights.toarray())
    polynomial = Chebyshev.basis(9, domain=eigenvalues[[0, -2]])
    expected = vectors @ (polynomial(eigenvalues) / polynomial(1) * (vectors.T @ values))
    assert_allclose(fo.Consensus(values, network, method="chebyshev").step(9), expected, atol=1e-13)


def test_push_sum_rounds_are_ratios(rng):
    values = rng.standard_normal((4, 3))
    power = np.linalg.matrix_power(UNBALANCED.weights.toarray(), 5)
    x = fo.Consensus(values, UNBALANCED, method="push_sum").step(5)
    assert_allclose(x, power @ values / power.sum(axis=1, keepdims=True))


def test_intel_lab_average_needs_a_fifth_of_plain_rounds(intel_lab, rng):
    values = rng.standard_normal((54, 2))
    result = fo.average(values, intel_lab, tol=1e-9)
    allowed = 1e-9 * abs(values - values.mean(axis=0)).max(axis=0)
    assert result.success
    assert (abs(result.x_agents - values.mean(axis=0)) <= allowed).all()
    plain = fo.Consensus(values, intel_lab).step(5 * result.nit)
    assert (abs(plain - values.mean(axis=0)) > allowed).any()


@pytest.mark.parametrize(
    "network",
    [
        fo.Network.ring(1),
        fo.Network.complete(5),
        fo.Network.ring(9, directed=True),
        fo.Network.ring(1000),
        fo.Network.star(400),
        fo.Network.grid(25, 30),
        fo.Network(nx.complete_bipartite_graph(120, 120)),
        fo.Network.ring(301, weights=fo.Network.ring(301).adjacency / 2),
        fo.Network.path(6, weights="out_degree"),
        UNBALANCED,
    ],
    ids=repr,
)
def test_average_on_any_connected_network(network, rng):
    values = rng.standard_normal((network.n_agents, 2, 2))
    result = fo.average(values, network)
    assert result.success
    assert result.nit < 10_000
    assert_allclose(result.x_agents - values.mean(axis=0), 0, atol=5e-9)
    assert_allclose(result.x, values.mean(axis=0), atol=5e-9)


def test_each_component_is_judged_in_its_own_units(rng):
    unit = rng.integers(0, 100, 40).astype(float)
    values = np.column_stack([1e-200 * unit, 1e200 * unit, 1.7e9 + unit, np.full(40, 0.1)])
    result = fo.average(values, fo.Network.ring(40))
    assert result.success
    assert_allclose(result.x_agents[:, :2] / [1e-200, 1e200], unit.mean(), atol=1e-7, rtol=0)
    assert_allclose(result.x_agents[:, 2] - 1.7e9, unit.mean(), atol=3e-7, rtol=0)
    assert_array_equal(result.x_agents[:, 3], 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_dynamic_consensus_follows_moving_inputs(method, rng):
    network = UNBALANCED if method == "push_sum" else fo.Network.ring(4)
    phase = rng.random(4)
    consensus = fo.Consensus(np.sin(phase), network, method=method)
    for tick in range(500):
        values = np.sin(phase + 0.002 * tick)
        consensus.update(values=values)
        x = consensus.step()
    assert_allclose(x, values.mean(), atol=5e-3)
    assert_allclose(consensus.step(200), values.mean(), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_the_network_can_change_between_steps(method, rng):
    values = rng.standard_normal(12)
    consensus = fo.Consensus(values, fo.Network.path(12), method=method)
    rule = "out_degree" if method == "push_sum" else None
    for _ in range(100):
        consensus.update(network=fo.Network.random_geometric(12, seed=rng, weights=rule))
        x = consensus.step(3)
    assert_allclose(x, values.mean(), atol=1e-12)


def test_networks_that_connect_only_over_time():
    consensus = fo.Consensus([0, 2, 4, 10], APART, allow_disconnected=True)
    assert_allclose(consensus.step(5), [1, 1, 7, 7])
    consensus.update(network=fo.Network(nx.Graph([(0, 2), (1, 3)])))
    assert_allclose(consensus.step(), 4)


def test_renumbering_is_invisible(large, rng):
    first, second = rng.standard_normal((2, large.n_agents, 2))
    other = fo.Network.ring(large.n_agents)
    consensus = fo.Consensus(first, large)
    consensus.step()
    consensus.update(values=second, network=other)
    expected = other.weights @ (large.weights @ first + second - first)
    assert_allclose(consensus.step(), expected, atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_threads_do_not_change_the_result(large, method, rng):
    values = rng.standard_normal((large.n_agents, 3))
    serial, shared = (fo.Consensus(values, large, method=method, workers=k) for k in (1, 3))
    assert len(shared._shares) == 3
    assert_array_equal(serial.step(9), shared.step(9))


def test_asking_for_the_gap_does_not_change_a_run(rng):
    values, asked = rng.standard_normal(600), fo.Network.ring(600)
    assert asked.spectral_gap > 0
    first, second = (fo.average(values, network) for network in (asked, fo.Network.ring(600)))
    assert_array_equal(first.x_agents, second.x_agents)


def test_every_form_of_input():
    values = np.array([[1.0, 2.0], [3.0, 8.0]])
    for form in disguises(values):
        assert_allclose(fo.average(form, fo.Network.path(2)).x, [2, 5])
        assert_array_equal(np.asarray(form, float), values)


RING = fo.Network.ring(4)


@pytest.mark.parametrize(
    ("network", "options", "error", "message"),
    [
        (APART, {}, ValueError, "not connected.*2 groups, and agents 0 and 2"),
        (fo.Network(nx.path_graph(4, nx.DiGraph)), {}, ValueError, "not strongly connected"),
        (fo.Network.ring(4, weights=np.eye(4)), {}, ValueError, "not connected"),
        (fo.Network.ring(4, weights=RING.adjacency / 2), {}, ValueError, "periodic"),
        (UNBALANCED, {"method": "plain"}, ValueError, "unbalanced.*push_sum"),
        (fo.Network(UNBALANCED.adjacency, weights="max_degree"), {}, ValueError, "out_degree"),
        (fo.Network.ring(4, directed=True), {"method": "chebyshev"}, ValueError, "symmetric"),
        (fo.Network.ring(5), {}, ValueError, "network has 5 agents, but values has 4"),
        (nx.cycle_graph(4), {}, TypeError, "network must be a flockopt.Network"),
        (RING, {"method": "fast"}, ValueError, "method must be one of"),
        (RING, {"workers": 0}, ValueError, "workers must be at least 1"),
        (RING, {"tol": np.nan}, ValueError, "tol must be finite"),
        (RING, {"max_iter": -1}, ValueError, "max_iter must be at least 0"),
        (RING, {"history": "yes"}, TypeError, "history must be True or False"),
    ],
)
def test_bad_input(network, options, error, message):
    with pytest.raises(error, match=message):
        fo.average([1, 2, 3, 4], network, **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (3.0, "values must have shape"),
        ([1, 2, np.nan, 4], r"values must be finite, got nan at index \[2\]"),
        ([[1], [2], [3], [4, 5]], "rectangular"),
        (np.ma.masked_equal([1, 2, 3, 4], 2), "masked"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(ValueError, match=message):
        fo.Consensus(values, RING)


def test_a_refused_update_changes_nothing():
    consensus, twin = (fo.Consensus([1, 2, 3, 4], RING) for _ in "ab")
    with pytest.raises(ValueError, match="not connected"):
        consensus.update(values=[0, 0, 0, 0], network=APART)
    with pytest.raises(ValueError, match="values must have shape"):
        consensus.update(values=[0, 0], network=fo.Network.path(4))
    assert_array_equal(consensus.step(2), twin.step(2))


@pytest.mark.parametrize("method", METHODS)
def test_a_fill_value_leaves_no_trace(method):
    consensus = fo.Consensus([[1, 1], [2, 2], [3, 3], [4, 4]], RING, method=method)
    for last in 9.97e36, 6:
        consensus.update(values=[[1, 1], [2, 2], [3, 3], [last, 4]])
        consensus.step()
    assert_allclose(consensus.step(100) - [3, 2.5], 0, atol=1e-12)
