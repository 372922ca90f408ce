"""Simulated faults, and the table in the docs of which method survives which."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import flockopt as fo
from tests.support import ROOT

N = 8
NETWORK = fo.Network.ring(N).with_edges([(0, 4), (1, 3), (0, 6)])
RNG = np.random.default_rng(0)
VALUES, A = RNG.standard_normal((N, 2)), RNG.standard_normal((N, 4, 2))
B = A.sum(axis=2) + RNG.standard_normal((N, 4))
COST, OPTIMUM = fo.costs.LeastSquares(A, B), np.linalg.lstsq(A.reshape(-1, 2), B.ravel())[0]
HALVES = [
    fo.Network(np.zeros((N, N))).with_edges(np.transpose(NETWORK.adjacency.nonzero())[k::2])
    for k in (0, 1)
]

FAULTS = {
    "loss": {"loss": 0.3},
    "delay": {"delay": 5},
    "noise": {"noise": 0.05},
    "quantization": {"quantization": 0.2},
    "sleep": {"sleep": 0.3},
    "outage": {"outage": 0.3},
    "schedule": {"schedule": HALVES},
}


def cells():
    page = (ROOT / "docs" / "links.md").read_text()
    rows = [re.findall(r"\w+", line) for line in page.splitlines() if line.startswith('| `"')]
    return [(method, *cell) for method, *row in rows for cell in zip(FAULTS, row, strict=True)]


def errors(method, links):
    """The worst error after a long run, and after one sixteen times as long."""
    if method in fo.consensus._consensus.METHODS:
        stepper = fo.Consensus(VALUES, NETWORK, method=method, links=links)
        goal = VALUES.max(axis=0) if method == "max" else VALUES.mean(axis=0)
    else:
        kind = fo.decentralized._minimize.solver_class(method)
        if method == "newton_tracking":
            stepper = kind(COST, NETWORK, links=links)
            return [max(abs(stepper.step(k) - OPTIMUM).max() for _ in range(5)) for k in (40, 300)]
        stepper, goal = kind(COST, NETWORK, links=links, step_size=0.03), OPTIMUM
    return [max(abs(stepper.step(k) - goal).max() for _ in range(20)) for k in (200, 3000)]


@pytest.mark.parametrize(("method", "fault", "claim"), cells())
def test_the_table(method, fault, claim):
    links = fo.Links(**FAULTS[fault])
    if claim == "refused":
        with pytest.raises(ValueError, match="needs perfect links"):
            errors(method, links)
        return
    early, late = errors(method, links)
    if claim == "exact":
        assert late < 1e-9
    elif claim == "slowly":
        assert late < min(early / 3, 0.1)
    else:
        assert claim in ("near", "no")
        assert late > 1e-3
        assert (late < 2 * early < 2) or claim == "no"


def test_the_table_is_complete():
    assert len({method for method, _, _ in cells()}) == 13


@pytest.mark.parametrize(
    "network", [NETWORK, fo.Network.ring(N, directed=True).with_edges([(0, 3)])]
)
def test_the_default_average_is_exact_with_loss_and_delay(network):
    result = fo.average(VALUES, network, links=fo.Links(loss=0.3, delay=5, sleep=0.1))
    assert result.success
    assert_allclose(result.x_agents, [VALUES.mean(axis=0)] * N, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_default_minimum_is_exact_with_loss_and_delay(seed):
    result = fo.minimize(COST, NETWORK, links=fo.Links(loss=0.3, delay=5, seed=seed))
    assert result.success
    assert_allclose(result.x_agents, [OPTIMUM] * N, atol=1e-7)


def test_robust_consensus_with_tiny_weights_and_in_a_long_run():
    downhill = fo.Network(np.eye(30, k=1) + np.eye(30, k=-1) + np.eye(30, k=-2))
    assert fo.average(range(30), downhill, links=fo.Links(loss=0.3), max_iter=5000).success
    consensus = fo.Consensus(VALUES, NETWORK, method="robust", links=fo.Links(loss=0.3, delay=5))
    assert_allclose(consensus.step(200_000), [VALUES.mean(axis=0)] * N, atol=1e-11)


EACH_LINK = [fo.Network.path(1).with_edges([(k, (k + 1) % N)], n_agents=N) for k in range(N)]


@pytest.mark.parametrize("faults", [{"outage": 0.9}, {"sleep": 0.8}, {"schedule": EACH_LINK}])
@pytest.mark.parametrize("method", ["nids", "gradient_tracking", "admm"])
def test_exact_methods_on_links_that_are_mostly_down(method, faults):
    result = fo.minimize(COST, fo.Network.ring(N), method=method, links=fo.Links(**faults))
    assert result.success
    assert_allclose(result.x, OPTIMUM, atol=1e-7)


def test_a_method_that_cannot_converge_says_why():
    result = fo.average(VALUES, NETWORK, method="plain", links=fo.Links(loss=0.3), max_iter=999)
    assert "may not be exact on Links(loss=0.3)" in result.message


@pytest.mark.parametrize("method", ["plain", "robust", "gossip", "max"])
def test_a_constant_stays_constant_and_total_loss_changes_nothing(method):
    lossy = fo.Consensus(np.full(N, 7.3), NETWORK, method=method, links=fo.Links(loss=0.5, delay=2))
    assert_allclose(lossy.step(300), 7.3, rtol=1e-11)
    for links in fo.Links(loss=1), fo.Links(sleep=1), fo.Links(outage=1):
        silent = fo.Consensus(VALUES, NETWORK, method=method, links=links)
        assert_allclose(silent.step(5000), VALUES, rtol=1e-11 * (method == "robust"))


@pytest.mark.parametrize("kind", [fo.GradientTracking, fo.NIDS, fo.ADMM, fo.DualAveraging])
def test_perfect_links_change_nothing(kind):
    plain, linked = (kind(COST, NETWORK, step_size=0.05, links=k) for k in (None, fo.Links()))
    assert_array_equal(linked.step(50), plain.step(50))
    assert (linked.n_messages, linked.n_bytes) == (plain.n_messages, plain.n_bytes)
    assert plain.n_messages == 50 * 2 * NETWORK.n_edges
    assert plain.n_bytes == plain.n_messages * 16 * (2 if kind is fo.GradientTracking else 1)


def pairs(n):
    """Agents in twos, each of which takes the mean with its partner."""
    return fo.Network(np.zeros((2, 2))).with_edges(np.arange(n).reshape(-1, 2), n_agents=n)


def one_round(values, **faults):
    links, network = fo.Links(**faults), pairs(len(values))
    consensus = fo.Consensus(values, network, links=links, allow_disconnected=True)
    return consensus.step(), consensus


def test_noise_is_independent_across_coordinates_and_links():
    heard = 2 * one_round(np.zeros((20_000, 3)), noise=0.5)[0]
    assert_allclose(np.cov(heard.reshape(-1, 6).T), 0.25 * np.eye(6), atol=0.012)


@pytest.mark.parametrize(
    ("faults", "each", "both", "sent"),
    [
        ({"loss": 0.3}, 0.7, 0.49, 1),
        ({"delay": 3}, 0.25, 0.0625, 1),
        ({"outage": 0.3}, 0.7, 0.7, 0.7),
        ({"sleep": 0.3}, 0.49, 0.49, 0.7),
    ],
)
def test_how_often_messages_arrive(faults, each, both, sent):
    after, consensus = one_round(np.arange(20_000.0) % 2, **faults)
    heard = (after == 0.5).reshape(-1, 2)
    rates = heard.mean(), heard.all(axis=1).mean(), consensus.n_messages / 20_000
    assert_allclose(rates, [each, both, sent], atol=0.015)


def test_messages_are_at_most_delay_rounds_old():
    one_way = fo.Network([[0, 1], [0, 0]])
    consensus = fo.Consensus(
        [0, 0], one_way, method="max", links=fo.Links(delay=4), allow_disconnected=True
    )
    ages = set()
    for tick in range(1, 2000):
        consensus.update(values=[tick, 0])
        ages.add(tick - consensus.step()[1])
    assert ages == set(range(5))


def test_quantised_numbers_and_their_bytes():
    after, consensus = one_round([0.26, 1000.04], quantization=0.1)
    assert_allclose(after, [(0.26 + 1000) / 2, (0.3 + 1000.04) / 2])
    assert consensus.n_bytes == 1 + 3


def test_counts_carry_over_changes_and_reach_the_result():
    consensus = fo.Consensus(VALUES, NETWORK, method="robust", links=fo.Links(loss=0.4, delay=2))
    consensus.step(10)
    consensus.update(network=fo.Network.ring(N), values=2 * VALUES)
    consensus.step(10)
    consensus.remove_agents(0)
    assert consensus.n_messages == 10 * 22 + 10 * 16
    assert_allclose(consensus.step(3000), [2 * VALUES[1:].mean(axis=0)] * (N - 1), atol=1e-9)
    result = fo.average(VALUES, NETWORK, method="gossip")
    assert (result.success, result.n_messages) == (True, N * result.nit)


def test_gossip_averages_disjoint_pairs_of_neighbours():
    consensus = fo.Consensus(np.eye(N), NETWORK, method="gossip", seed=5)
    step = consensus.step()
    assert_array_equal(step, step.T)
    assert_array_equal(step @ step, step)
    assert (
        0
        < np.count_nonzero(np.triu(step, 1))
        == np.count_nonzero(np.triu(step * NETWORK.adjacency.toarray()))
    )


def test_the_maximum_travels_one_hop_a_round():
    consensus = fo.Consensus([9, 1, 2, 3], fo.Network.ring(4, directed=True), method="max")
    assert consensus.step(2).tolist() == [9, 9, 9, 3]
    consensus.update(values=[0, 1, 2, 3])
    assert consensus.step().tolist() == [9] * 4
    result = fo.maximum(VALUES, NETWORK, links=fo.Links(loss=0.5))
    assert result.success
    assert_array_equal([result.x, *result.x_agents], [VALUES.max(axis=0)] * (N + 1))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: fo.Links(loss=1.5), ValueError, "loss must be between 0 and 1"),
        (lambda: fo.Links(delay=0.5), ValueError, "delay must be a whole number"),
        (lambda: fo.Links(schedule=NETWORK), TypeError, "schedule must be a list"),
        (lambda: 0.3, TypeError, "links must be a flockopt.Links"),
        (lambda: fo.Links(delay=10**15), MemoryError, "needs about"),
        (lambda: fo.Links(schedule=[fo.Network.ring(3)]), ValueError, "has 3 agents"),
        (lambda: fo.Links(schedule=[fo.Network.star(N)]), ValueError, "from 0 to 2, which network"),
    ],
)
def test_bad_links(make, error, message):
    for solve, problem in (fo.average, VALUES), (fo.minimize, COST):
        with pytest.raises(error, match=message):
            solve(problem, NETWORK, links=make())


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_a_loss_for_each_direction_of_each_link(kind):
    links = fo.Links(loss=kind([[0, 1, 0], [0, 0, 0], [0, 0, 0]]))  # 1 never hears 0.
    for values, expected in ([9, 0, 0], [9, 0, 0]), ([0, 0, 9], [9, 9, 9]):
        consensus = fo.Consensus(values, fo.Network.path(3), method="max", links=links)
        assert pickle.loads(pickle.dumps(consensus)).step(5).tolist() == expected
    with pytest.raises(ValueError, match=r"loss must have shape \(4, 4\)"):
        fo.average(np.arange(4), fo.Network.ring(4), links=links)
    with pytest.raises(ValueError, match="loss must be"):
        fo.Links(loss=kind([[0, 1.5], [0, 0]]))


def test_a_matrix_of_equal_losses_is_that_loss_and_uneven_ones_stay_exact(rng):
    values, network = rng.standard_normal(8), fo.Network.ring(8)
    equal, uneven = np.full((8, 8), 0.3), rng.uniform(0, 0.6, (8, 8))
    a, b, c = (fo.average(values, network, links=fo.Links(loss=p)) for p in (0.3, equal, uneven))
    assert (a.nit, a.x) == (b.nit, b.x)
    assert c.x == pytest.approx(values.mean())
