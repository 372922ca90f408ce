"""The steppers against NumPy twins, and their updates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt.regularizers import L1
from tests.support import cvxpy_minimum, make_cost, seeds

each_method = pytest.mark.parametrize(
    "method", [fo.GradientTracking, fo.DualAveraging, fo.NIDS, fo.ADMM, fo.GradientDescent]
)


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


def shrink(x, amount):
    return np.sign(x) * np.maximum(abs(x) - amount, 0)


@given(seeds, st.integers(1, 6))
def test_gradient_descent_equals_its_twin(seed, dim):
    cost, network, gradient, x = scene(seed, dim)
    solver = fo.GradientDescent(cost, network, regularizer=L1(0.9), step_size=0.1, decay=0.7)
    for k in range(1, 21):
        x = shrink(network.weights @ (x - 0.1 / k**0.7 * gradient(x)), 0.01 / k**0.7)
        assert_allclose(solver.step(), x, atol=1e-13)


@given(seeds, st.integers(1, 6), st.sampled_from([0, 0.9]))
def test_nids_equals_its_published_forms(seed, dim, weight):
    cost, network, gradient, old = scene(seed, dim)
    solver = fo.NIDS(cost, network, regularizer=L1(weight), step_size=0.1)
    lazy = (np.eye(9) + network.weights) / 2
    x = shrink(z := lazy @ (old - 0.1 * gradient(old)), weight / 90)
    for _ in range(20):
        assert_allclose(solver.step(), x, atol=1e-13)
        change = x - old - 0.1 * (gradient(x) - gradient(old))
        z = lazy @ (z + change) if weight else z - x + lazy @ (x + change)
        old, x = x, shrink(z, weight / 90)


@given(seeds, st.integers(1, 6))
def test_push_pull_equals_its_twin(seed, dim):
    cost, _, gradient, x = scene(seed, dim)
    network = fo.Network.ring(9, directed=True).with_edges([(0, 4), (0, 7), (5, 2)])
    solver, C, y = fo.PushPull(cost, network, step_size=0.1), network.weights.toarray(), gradient(x)
    for _ in range(20):
        old, x = x, C @ (x - 0.1 * y) / C.sum(axis=1, keepdims=True)
        y = C @ y + gradient(x) - gradient(old)
        assert_allclose(solver.step(), x, atol=1e-13)


def test_admm_with_many_local_steps_is_the_exact_method(rng):
    network, b = fo.Network.random_geometric(6, seed=rng), rng.standard_normal(6)
    options = {"step_size": 0.3, "penalty": 0.7, "relaxation": 0.8, "local_steps": 60}
    solver = fo.ADMM(fo.costs.Quadratic([[2.0]], b[:, None]), network, **options)
    linked, z = network.adjacency.toarray(), np.zeros((6, 6))
    for _ in range(20):
        x = (z.sum(axis=1) - b) / (2 + 0.7 * linked.sum(axis=1))
        z += 0.8 * linked * ((1.4 * x[:, None] - z).T - z)
        assert_allclose(solver.step()[:, 0], x, atol=1e-13)


@pytest.mark.parametrize("method", [fo.NIDS, fo.ADMM])
def test_a_converged_solver_stays_put_when_it_gains_a_link(method, rng):
    solver = method(make_cost("least_squares", rng, 6, 2)[0], fo.Network.ring(6))
    before = solver.step(3000)
    solver.update(network=fo.Network.ring(6).with_edges([(0, 3)]))
    assert_allclose(solver.step(3), before, atol=1e-10)


@each_method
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


@each_method
def test_an_update_before_the_first_round_equals_a_fresh_set_up(method, rng):
    (old, _), (new, _) = (make_cost("logistic", rng, 5, 2) for _ in "ab")
    updated = method(old, fo.Network.ring(5), step_size=1.0)
    updated.update(cost=new, network=fo.Network.path(5), step_size=0.1)
    assert_allclose(updated.step(20), method(new, fo.Network.path(5), step_size=0.1).step(20))


@each_method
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


@each_method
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
