"""The steppers against NumPy twins, and their updates."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt_core.decentralized import dual_averaging, gradient_tracking
from flockopt_core.network import Block
from tests.support import cvxpy_minimum, make_cost, seeds

both_methods = pytest.mark.parametrize("method", [fo.GradientTracking, fo.DualAveraging])


def scene(seed, dim, n=9):
    rng = np.random.default_rng(seed)
    readings, network = rng.standard_normal((n, 5, dim)), fo.Network.random_geometric(n, seed=rng)

    def gradient(x):
        return np.clip(x[:, None] - readings, -0.5, 0.5).sum(axis=1)

    return fo.costs.Huber(readings, 0.5), network, gradient, np.zeros((n, dim))


@given(seeds, st.integers(1, 6))
def test_gradient_tracking_equals_its_twin(seed, dim):
    cost, network, gradient, x = scene(seed, dim)
    solver = fo.GradientTracking(cost, network, constraint=fo.sets.Box(-0.1, 0.2), step_size=0.1)
    W, y = network.weights, gradient(x)
    for _ in range(20):
        old, x = x, W @ np.clip(x - 0.1 * y, -0.1, 0.2)
        y = W @ y + gradient(x) - gradient(old)
        assert_allclose(solver.step(), x, atol=1e-13)


@given(seeds, st.integers(1, 6))
def test_dual_averaging_equals_its_twin(seed, dim):
    cost, network, gradient, x = scene(seed, dim)
    solver = fo.DualAveraging(cost, network, constraint=fo.sets.Box(-0.1, 0.2), step_size=0.1)
    W, z = network.weights, np.zeros_like(x)
    for k in range(1, 21):
        z = W @ z + gradient(x)
        x = np.clip(-0.1 / np.sqrt(k) * z, -0.1, 0.2)
        assert_allclose(solver.step(), x, atol=1e-13)


@both_methods
def test_news_travels_one_hop_a_round(method, rng):
    readings = rng.standard_normal((10, 3, 2))
    changed = readings.copy()
    changed[9] += 5
    first, second = (
        method(fo.costs.Huber(r, 2.0), fo.Network.path(10), step_size=0.1).step(5)
        for r in (readings, changed)
    )
    assert_array_equal(first[:4], second[:4])
    assert (first[5] != second[5]).all()


@numba.njit
def tracking_send(state, nit, n):
    gradient_tracking.send(state, nit & 1, n, (0, 0))


@numba.njit
def tracking_receive(state, nit, n, weights, gradient):
    gradient_tracking.receive(state, nit & 1, n, weights, gradient)


@numba.njit
def averaging_receive(state, nit, n, weights, gradient):
    dual_averaging.receive(state, nit, n, weights, gradient, (0, 0))


@both_methods
@pytest.mark.parametrize("n_blocks", [2, 7])
def test_blocks_that_exchange_boundary_rows_give_the_same_iterates(method, n_blocks, rng):
    network, readings = fo.Network.random_geometric(7, seed=1), rng.standard_normal((7, 3, 2))
    whole = method(fo.costs.Huber(readings, 1.0), network, step_size=0.1)
    tracking, groups = method is fo.GradientTracking, np.array_split(np.arange(7), n_blocks)
    blocks = []
    for own in groups:
        halo = np.setdiff1d(network.weights[own].indices, own)
        W = network.weights[own][:, np.concatenate([own, halo])]
        state = np.concatenate([whole._state[:, own], np.nan * whole._state[:, halo]], axis=1)
        block = Block(W.indptr, W.indices, W.data, W.shape[1])
        blocks.append((len(own), halo, state.copy(), block, fo.costs.Huber(readings[own], 1.0)))

    def gather(plane):
        return np.concatenate([state[plane, :n] for n, _, state, _, _ in blocks])

    for nit in range(10):
        sent = [dual_averaging.Z + nit % 2]
        if tracking:
            sent = [gradient_tracking.PROPOSAL, gradient_tracking.Y + nit % 2]
            for n, _, state, _, _ in blocks:
                tracking_send(state, nit, n)
        messages = {plane: gather(plane) for plane in sent}
        for n, halo, state, block, cost in blocks:
            for plane, rows in messages.items():
                state[plane, n:] = rows[halo]
            receive = tracking_receive if tracking else averaging_receive
            receive(state, nit, n, block.address, cost._block.handle)
    assert_allclose(gather(0), whole.step(10), atol=1e-14)


def test_a_renumbered_network_equals_the_twin(rng):
    n = 21_000
    networks = fo.Network.random_geometric(n, seed=0), fo.Network.grid(100, 210)
    targets, x = rng.standard_normal((2, n, 2))
    solver = fo.GradientTracking(
        fo.costs.Quadratic(np.eye(2), -targets), networks[0], x0=x, step_size=0.3
    )
    y = x - targets
    for network in networks:
        solver.update(network=network)
        for _ in range(3):
            old, x = x, network.weights @ (x - 0.3 * y)
            y = network.weights @ y + x - old
        assert_allclose(solver.step(3), x, atol=1e-13)


@pytest.mark.parametrize(
    ("method", "rounds", "atol"),
    [(fo.GradientTracking, 3000, 1e-7), (fo.DualAveraging, 10**5, 1e-2)],
)
def test_updates_lead_to_the_new_optimum(method, rounds, atol, rng):
    (old, _), (new, expression) = (make_cost("least_squares", rng, 6, 3) for _ in "ab")
    solver = method(old, fo.Network.ring(6))
    before = solver.step(rounds)
    solver.update(cost=50 * new, network=fo.Network.star(6))
    assert_array_equal(solver.x_agents, before)
    free, _ = cvxpy_minimum(expression, 3)
    assert_allclose(solver.step(rounds) - free, 0, atol=atol)
    solver.update(constraint=fo.sets.Simplex())
    held, _ = cvxpy_minimum(expression, 3, lambda x: [x >= 0, sum(x) == 1])
    assert_allclose(solver.step(rounds) - held, 0, atol=atol)
    solver.update(constraint=None)
    assert_allclose(solver.step(2 * rounds) - free, 0, atol=atol)


@both_methods
def test_an_update_before_the_first_round_equals_a_fresh_set_up(method, rng):
    (old, _), (new, _) = (make_cost("logistic", rng, 5, 2) for _ in "ab")
    updated = method(old, fo.Network.ring(5), step_size=1.0)
    updated.update(cost=new, network=fo.Network.path(5), step_size=0.1)
    assert_allclose(updated.step(20), method(new, fo.Network.path(5), step_size=0.1).step(20))


@both_methods
def test_a_refused_update_changes_nothing(method, rng):
    cost, _ = make_cost("huber", rng, 4, 2)
    solver, twin = (method(cost, fo.Network.ring(4)) for _ in "ab")
    solver.step(70)
    good = {"cost": 2 * cost, "network": fo.Network.path(4), "constraint": fo.sets.Ball(0, 0.1)}
    for bad, message in [
        ({"cost": fo.costs.Linear(np.ones((4, 3)))}, "cost must have n_agents=4 and dim=2"),
        ({"cost": fo.costs.Custom(lambda i, x: x * np.nan, 4, 2)}, "gradient of cost"),
        ({"network": fo.Network(np.zeros((4, 4)))}, "not connected"),
        ({"constraint": fo.sets.Box(0, 1) & fo.sets.Box(2, 3)}, "no common point"),
        ({"step_size": [0.1, 0.2]}, "must be one number"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.update(**good | bad)
    assert_array_equal(solver.step(200), twin.step(270))


@both_methods
def test_a_diverging_stepper_raises_and_stays_finite(method):
    cost = fo.costs.Quadratic([[1.0]], [[1.0], [2.0]])
    solver = method(cost, fo.Network.path(2), step_size=1e3)
    with pytest.raises(FloatingPointError, match="smaller step_size"):
        solver.step(10_000)
    assert np.isfinite(solver.x_agents).all()


@pytest.mark.parametrize("step_size", [None, 0.1])
def test_gradient_tracking_recovers_from_an_absurd_reading(step_size):
    good, absurd = (fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [b]]) for b in (-6.0, 1e30))
    solver = fo.GradientTracking(good, fo.Network.path(3), step_size=step_size)
    for cost in absurd, good:
        solver.update(cost=cost)
        solver.step()
    assert_allclose(solver.step(10_000), 3)
