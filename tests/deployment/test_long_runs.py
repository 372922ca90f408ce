"""Nodes and dispatches that are left running, while data, parts of messages and agents change."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import flockopt as fo
from flockopt.nodes import AllocationNode, FilterNode, NewtonNode
from tests.deployment.air import Air
from tests.support import THOROUGH, seeds

PATH, RING = fo.Network.path(3), fo.Network.ring(4)
SOAK = 100_000 if THOROUGH else 600  # Ticks.


def is_settled(air):
    return all(node.converged and not node.missing for node in air.nodes)


@pytest.mark.parametrize("first", range(0, 2000 if THOROUGH else 20, 20))
@pytest.mark.parametrize(("new_data", "loss", "delay"), [(False, 0.5, 5), (True, 0.3, 0)])
def test_reboots_in_quick_succession(first, new_data, loss, delay):
    def counts():
        X = np.c_[np.ones(10), rng.normal(size=10)]
        return fo.costs.Poisson([X], [rng.poisson(np.exp(X @ rng.normal(1, 0.5, 2))) + 0.5])

    for seed in range(first, first + 20):
        rng = np.random.default_rng(seed)
        costs = [counts() for _ in range(3)]
        air = Air.of(PATH, [NewtonNode(it, i, 3) for i, it in enumerate(costs)], rng, delay=delay)
        air.delivery *= 1 - loss
        for pause in rng.integers(1, [70, 20, 20]):
            air.run(pause)
            who = int(rng.integers(3))
            costs[who] = counts() if new_data else costs[who]
            air.nodes[who] = NewtonNode(costs[who], who, 3)
        air.run(60)
        assert air.run(3000, lambda air=air: is_settled(air)), (seed, air.diagnoses)
        assert_allclose(air.nodes[0].x, fo.minimize(fo.costs.stack(costs), PATH).x, atol=1e-6)
        assert not any("Two nodes" in words for words in air.diagnoses)


@pytest.mark.parametrize("numbers", [(1, 0, 2, 3, 1), (0, 1, 2, 3, 0), (3, 0, 1, 2, 3)])
def test_twins_that_nobody_hears_together_are_named_by_all(numbers):
    nodes = [AllocationNode(fo.costs.Linear([[k]]), i, 4, 10, 0, 40) for k, i in enumerate(numbers)]
    air = Air.of(fo.Network.path(5), nodes)
    air.run(800)
    assert all(f"Two nodes have the number {numbers[0]}" in node.diagnosis for node in nodes)
    assert not any(node.converged for node in nodes)
    air.nodes[4] = None
    air.run(800)
    assert (air.diagnoses, all(node.converged for node in air.alive)) == (set(), True)


@pytest.mark.parametrize(("dim", "loss"), [(50, 0.3), (100, 0.1)])
def test_lost_parts_of_long_messages_cost_little(dim, loss, rng):
    A, b = rng.normal(size=(4, dim, dim)), rng.normal(size=(4, dim))
    ticks = []
    for delivery in 1.0, 1 - loss, 1 - loss, 1 - loss:
        nodes = [NewtonNode(fo.costs.LeastSquares([A[i]], [b[i]]), i, 4) for i in range(4)]
        air = Air.of(RING, nodes, rng, datagram=1452)
        air.delivery *= delivery
        ticks.append(air.run(1000, lambda air=air: is_settled(air)))
        assert_allclose(nodes[2].x, np.linalg.lstsq(np.vstack(A), b.ravel(), None)[0], atol=1e-9)
    assert np.mean(ticks[1:]) <= 4 * ticks[0], ticks


def test_a_node_shows_who_it_is_and_fits_ipv6():
    node = NewtonNode(fo.costs.Quadratic(np.eye(200), np.zeros((1, 200))), 1, 3)
    assert repr(node) == "<NewtonNode 1 of 3, nit=0>"
    assert max(map(len, node.datagrams())) == 1500 - 40 - 8


def test_a_fit_follows_drifting_data(rng):
    X = rng.normal(size=(4, 20, 3))

    def cost(i, tick):
        return fo.costs.Poisson([X[i]], [np.exp(X[i] @ truth(tick))])

    def truth(tick):
        return 0.5 * np.sin(tick / 2000 + np.arange(3))

    air = Air.of(RING, [NewtonNode(cost(i, 0), i, 4) for i in range(4)], rng)
    air.delivery *= 0.9
    for tick in range(SOAK):
        air.nodes[tick % 4].update(cost(tick % 4, tick))
        air.tick()
        assert tick < 100 or max(abs(node.x - truth(tick)).max() for node in air.nodes) < 0.03


def test_a_dispatch_with_a_free_unit_follows_the_demand():
    prices = fo.costs.Linear(np.arange(6.0)[:, None])
    dispatch = fo.Allocation(prices, fo.Network.ring(6), np.full(6, 3.0), 0, 8)
    dispatch.step(300)
    for tick in range(SOAK):
        dispatch.update(demand=np.full(6, each := 3 + 2 * np.sin(tick / 100)))
        assert dispatch.step(10).sum() == pytest.approx(6 * each, rel=0.1), tick


def test_allocation_nodes_are_right_whenever_they_say_so(rng):
    nodes = [AllocationNode(fo.costs.Linear([[i]]), i, 4, 3.0, 0, 8) for i in range(4)]
    air, n_checked = Air.of(RING, nodes, rng), 0
    air.delivery *= 0.9
    for period in range(SOAK // 100):
        demand = 12 + 10 * np.sin(period)
        for node in nodes:
            node.update(demand=demand / 4)
        for _ in range(100):
            air.tick()
            if is_settled(air):
                expected, n_checked = np.clip(demand - 8 * np.arange(4), 0, 8), n_checked + 1
                assert_allclose([node.x.item() for node in nodes], expected, atol=1e-5)
    assert n_checked > SOAK / 5


def test_filter_nodes_stay_beside_a_central_filter(rng):
    model, H = fo.sensing.constant_velocity(0.1, 1.0), np.eye(2, 4)
    central = fo.sensing.InformationFilter(1, 4, fo.Network.complete(4))
    air = Air.of(RING, [FilterNode(1, 4, RING.neighborhood(i), rounds=4) for i in range(4)], rng)
    air.delivery *= 0.9
    for tick in range(SOAK):
        z = rng.normal(1e3 * np.sin(tick / 1e4), 1.0, (4, 1, 2))
        central.predict(*model)
        central.observe(z, information=np.eye(2), matrix=H)
        central.step()
        for node, own in zip(air.nodes, z, strict=True):
            node.predict(*model)
            node.observe(own, information=np.eye(2), matrix=H)
            node.share(tick)
        assert air.run(100, lambda: not any(node.busy for node in air.nodes))
        assert tick < 10 or abs(air.nodes[0].x - central.x)[0, :2].max() < 0.05


@settings(max_examples=10)
@given(seed=seeds)
def test_renumbering_and_other_units_change_no_answer(seed):
    rng, unit = np.random.default_rng(seed), 1e4
    order, (A, b) = rng.permutation(4).tolist(), rng.normal(size=(2, 4, 3))
    prices, expected = rng.permutation(4) + 1.0, (A * b).sum() / (A * A).sum()
    costs = [fo.costs.LeastSquares([A[k, :, None] / unit], [b[k]]) for k in range(4)]
    fits = [NewtonNode(costs[k], order[k], 4) for k in range(4)]
    units = [
        AllocationNode(fo.costs.Linear([[prices[k] / unit]]), order[k], 4, 3 * unit, 0, 8 * unit)
        for k in range(4)
    ]
    for nodes in fits, units:
        air = Air.of(RING, nodes)
        assert air.run(500, lambda air=air: is_settled(air))
    assert_allclose([node.x.item() / unit for node in fits], expected, atol=1e-9)
    shares = np.clip(12 - 8 * (prices - 1), 0, 8)
    assert_allclose([node.x.item() / unit for node in units], shares, atol=1e-6)
    assert_allclose([node.prices.item() * unit for node in units], 2)


@pytest.mark.parametrize("period", [5, 25, 35])
def test_a_root_that_keeps_rebooting_is_no_twin(period):
    costs = [fo.costs.Quadratic([[1.0]], [[-i]]) for i in range(3)]
    air = Air.of(PATH, [NewtonNode(cost, i, 3) for i, cost in enumerate(costs)])
    for tick in range(450):
        if tick < 300 and tick % period == 0:
            air.nodes[0] = NewtonNode(costs[0], 0, 3)
        air.tick()
        assert not any("Two nodes" in words for words in air.diagnoses)
