"""Shared resources, against CVXPY, closed forms and two real power grids."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.optimize import linprog

import flockopt as fo
from examples import charging
from tests.deployment.air import Air
from tests.support import ROOT, THOROUGH, power_grid, run_python, seeds

GRIDS = {"ieee118": (93_026.7295, 25.758442), "pegase1354": (1_173_590.627, 24.410748)}
PATH = fo.Network.path(3)


def settle(allocation):
    """The sweeps to its verdict."""
    before = allocation.n_sweeps
    while allocation.status is None:
        allocation.step()
    return allocation.n_sweeps - before


@pytest.mark.parametrize("name", GRIDS)
def test_real_grids_with_no_options(data, name):
    problem = power_grid(data("grids") / name)
    result = fo.allocate(**problem)
    assert (result.success, result.n_sweeps <= 20) == (True, True)
    assert_allclose([result.fun, *result.prices], GRIDS[name], rtol=1e-6)
    assert result.x.sum() == pytest.approx(problem["demand"].sum(), rel=1e-7)
    assert ((problem["lower"] <= result.x.ravel()) & (result.x.ravel() <= problem["upper"])).all()


@pytest.mark.parametrize("name", GRIDS)
def test_a_change_of_one_percent_takes_few_sweeps(data, name, rng):
    problem = power_grid(data("grids") / name)
    settle(dispatch := fo.Allocation(**problem))
    for _ in range(200 if THOROUGH else 12):
        problem["demand"] = problem["demand"] * rng.choice([0.99, 1.01])
        dispatch.update(demand=problem["demand"])
        assert not dispatch.converged
        assert settle(dispatch) <= 10
    assert problem["cost"].value(dispatch.x) == pytest.approx(fo.allocate(**problem).fun, rel=1e-7)


def random_problem(rng):
    """Small whole numbers, so that there are ties and degenerate corners."""
    n, dim, r = rng.integers(1, 9), rng.integers(1, 4), rng.integers(1, 4)
    roots = rng.integers(-2, 3, (n, dim, rng.integers(1, dim + 1))) * (rng.random((n, 1, 1)) < 0.5)
    b, A = rng.integers(-3, 6, (n, dim)), rng.integers(-1, 3, (n, r, dim))
    lower = rng.integers(-3, 1, (n, dim)).astype(float)
    upper = lower + rng.integers(0, 6, (n, dim))
    some = lower + (upper - lower) * rng.choice([0, 0.5, 1], (n, dim))
    demand, open_share = (
        np.einsum("ikj,ij->ik", A, some) * rng.choice([1, 1, 4]),
        rng.choice([0, 0.2]),
    )
    lower[rng.random((n, dim)) < open_share], upper[rng.random((n, dim)) < open_share] = (
        -np.inf,
        np.inf,
    )
    return roots * rng.integers(2), b, demand, lower, upper, A, rng.random(r) < 0.3


def by_cvxpy(roots, b, demand, lower, upper, A, at_most):
    """The least cost, which is infinite if there is none."""
    x, low, high = cp.Variable(b.size), lower.ravel(), upper.ravel()
    box = [x[k] >= low[k] for k in np.flatnonzero(low > -np.inf)]
    box += [x[k] <= high[k] for k in np.flatnonzero(high < np.inf)]
    excess = np.hstack(A) @ x - demand.sum(axis=0)
    pairs = [(excess[k], limit) for k, limit in enumerate(at_most)]
    misses = cp.hstack([cp.pos(e) if limit else cp.abs(e) for e, limit in pairs])
    if cp.Problem(cp.Minimize(cp.sum(misses)), box).solve(cp.CLARABEL) > 1e-6:
        return np.inf
    curved = cp.sum_squares(block_diag(*roots).T @ x) / 2
    met = [e <= 0 if limit else e == 0 for e, limit in pairs]
    return cp.Problem(cp.Minimize(curved + b.ravel() @ x), box + met).solve(cp.CLARABEL)


@given(seeds)
@settings(max_examples=1000 if THOROUGH else 20)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_random_problems_in_any_units_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    roots, b, demand, lower, upper, A, at_most = problem = random_problem(rng)
    unit, money, *sizes = 10.0 ** rng.integers(-4, 5, 2 + len(at_most))
    cost = money * fo.costs.Quadratic(roots @ roots.swapaxes(1, 2) / unit**2, b / unit)
    scaled = demand * sizes, lower * unit, upper * unit, A * np.c_[sizes] / unit
    result = fo.allocate(cost, fo.Network.star(len(b)), *scaled, at_most=at_most)
    expected, x = by_cvxpy(*problem), result.x / unit
    if expected == np.inf:  # Its cost may have no bound either.
        assert result.status in (fo.Status.INFEASIBLE, fo.Status.DIVERGED)
    elif expected == -np.inf:
        assert result.status == fo.Status.DIVERGED
    else:
        assert result.success
        assert result.fun / money == pytest.approx(expected, rel=1e-6, abs=1e-5)
        assert_allclose(result.shortfall / sizes, 0, atol=1e-5)
        # No variable can gain at those prices.
        excess = cost.gradient(result.x) * unit / money - (result.prices * sizes / money) @ A
        assert_allclose(np.clip(x - excess, lower, upper), x, atol=1e-5)


def test_a_linear_program_with_many_resources(rng):
    A, c, upper = rng.standard_normal((40, 12, 6)), *rng.random((2, 40, 6))
    demand = np.einsum("ikj,ij->ik", A, upper * rng.random((40, 6)))
    result = fo.allocate(fo.costs.Linear(c), fo.Network.star(40), demand, 0, upper, A)
    bounds = np.c_[np.zeros(240), upper.ravel()]
    expected = linprog(c.ravel(), A_eq=np.hstack(A), b_eq=demand.sum(axis=0), bounds=bounds)
    assert (result.success, result.n_sweeps < 200) == (True, True)
    assert_allclose(
        [result.fun, *result.prices], [expected.fun, *expected.eqlin.marginals], atol=1e-6
    )


def test_an_impossible_demand_has_its_shortfall_and_new_data_mends_it():
    cost, demand = fo.costs.Linear(np.ones((3, 3))), [[5, 1, -1]] * 3
    options = {"lower": 0, "upper": 4, "at_most": [False, False, True]}
    result = fo.allocate(cost, PATH, demand, **options)
    assert (result.status, "shortfall" in result.message) == (fo.Status.INFEASIBLE, True)
    assert_allclose(result.shortfall, [3, 0, -3], atol=1e-3)
    settle(allocation := fo.Allocation(cost, PATH, demand, **options))
    allocation.update(lower=[0, 0, -2], upper=None)
    settle(allocation)
    assert_allclose(
        [*allocation.x.sum(axis=0), *allocation.prices], [15, 3, -6, 1, 1, 0], atol=1e-6
    )


@pytest.mark.parametrize("huge", [1e9, 1e20, np.inf])
@pytest.mark.parametrize("demand", [0.0, 6.0])
def test_bounds_and_limits_that_stand_for_none(huge, demand):
    cost, shares = fo.costs.Linear([[1], [3], [2]]), np.array([[demand, min(huge, 1e20)]] * 3) / 3
    result = fo.allocate(
        cost, PATH, shares, [0, -1, 0], [4, huge, huge], [[1], [1]], at_most=[0, 1]
    )
    assert result.success
    assert_allclose(result.x.ravel(), [4, -1, 3] if demand else [1, -1, 0], atol=1e-6)


@pytest.mark.parametrize("demand", [[0.1, 0.2, -0.3], [1e-17, 0, 0], [0, 0, 0]])
@pytest.mark.parametrize("bound", [2, np.inf])
def test_trade_with_no_net_demand(demand, bound):
    cost = fo.costs.Quadratic(np.eye(2), [[1, -50], [2, 0], [6, 0]])
    result = fo.allocate(cost, PATH, demand, [-2 * bound, 0], [2 * bound, 50], [[1, 0]])
    assert result.success
    assert_allclose(result.x, [[2, 50], [1, 0], [-3, 0]], atol=1e-6)


def test_costs_that_are_not_quadratic(rng):
    weights, readings = rng.uniform(1, 9, 3), [[[0.0, 0.0]], [[1.0, 50.0]], [[2.0, -7.0]]]
    fair = fo.costs.Custom(lambda i, x: -weights[i] / x, 3, 1)  # Proportional fairness.
    result = fo.allocate(fair, PATH, [100, 0, 0], lower=1e-9, at_most=True)
    assert (result.success, result.fun) == (True, None)
    assert_allclose(
        [*result.x.ravel(), *result.prices],
        [*100 * weights / sum(weights), -sum(weights) / 100],
        rtol=1e-6,
    )
    result = fo.allocate(fo.costs.Huber(readings, delta=1.0), PATH, [[1.5, 14.5]] * 3)
    assert_allclose(result.x - np.squeeze(readings), [[0.5, 1 / 6]] * 3, atol=1e-6)


def test_steps_in_any_split_pickles_and_traffic(rng):
    problem = fo.costs.Linear(rng.random((9, 1))), fo.Network.path(9), np.ones(9), 0, 2
    one, other = fo.Allocation(*problem), fo.Allocation(*problem)
    for k in range(200):
        shares = one.step()
        one = pickle.loads(pickle.dumps(one)) if k % 37 == 0 else one
    assert_array_equal(shares, other.step(200))
    result = fo.allocate(*problem)
    assert (one.converged, one.n_bytes, one.n_sweeps) == (True, result.n_bytes, result.n_sweeps)
    assert_array_equal(result.x, shares)


def test_new_costs_networks_and_agents_in_mid_sweep():
    allocation = fo.Allocation(fo.costs.Linear([[1], [3], [2]]), PATH, [2, 2, 2], 0, 4)
    allocation.step(7)
    allocation.update(cost=fo.costs.Linear([[3e-9], [1e-9], [2e-9]]), network=fo.Network.ring(3))
    with pytest.raises(ValueError, match="must have a number between them"):
        allocation.update(demand=[9, 9, 9], lower=5)
    settle(allocation)
    assert_allclose([*allocation.x.ravel(), *allocation.prices * 1e9], [0, 4, 2, 2], atol=1e-6)
    allocation.remove_agents(1)
    settle(allocation)
    assert_allclose(allocation.x.ravel(), [0, 4], atol=1e-6)


def test_a_subset_of_a_cost_that_was_used_keeps_nothing_of_the_others():
    cost = fo.costs.Linear([[1.0], [3.0], [2.0]])
    fo.allocate(cost, fo.Network.path(3), [1, 1, 1], 0, 4)
    result = fo.allocate(cost.subset([2, 1, 0]), fo.Network.path(3), [1, 1, 1], 0, 4)
    assert_allclose(result.x.ravel(), [0, 0, 3], atol=1e-6)


def test_agents_go_by_their_labels():
    named = fo.Network(pd.DataFrame(1 - np.eye(3), list("abc"), list("abc")))
    cost = fo.costs.Linear(pd.DataFrame({"power": {"c": 2, "a": 1, "b": 3}}))
    result = fo.allocate(cost, named, [2, 2, 2], 0, pd.Series({"b": 9, "c": 4, "a": 1}))
    assert_allclose(result.x.ravel(), [1, 1, 4], atol=1e-6)


def test_nodes_end_where_one_process_does_through_loss_a_reboot_and_a_death(rng):
    cost = fo.costs.Quadratic(rng.random((5, 1, 1)) * np.ones((2, 2)), rng.random((5, 2)))
    demand, A, at_most = rng.random((5, 2)), rng.random((5, 2, 2)), [False, True]

    def boot(i):
        return fo.nodes.AllocationNode(
            cost.subset(i), i, 5, demand[i], -1, 3, A[i], at_most=at_most
        )

    air = Air.of(fo.Network.ring(5), map(boot, range(5)), rng)
    air.delivery *= 0.8
    air.run(30)
    air.nodes[0], air.nodes[3], demand[1] = boot(0), None, 2.0
    air.nodes[1].update(demand=demand[1])
    air.nodes = pickle.loads(pickle.dumps(air.nodes))
    assert air.run(1000, lambda: all(node.converged for node in air.alive))
    left = [0, 1, 2, 4]
    expected = fo.allocate(
        cost.subset(left), fo.Network.ring(4), demand[left], -1, 3, A[left], at_most=at_most
    )
    assert cost.subset(left).value([node.x for node in air.alive]) == pytest.approx(expected.fun)
    assert_allclose([node.prices for node in air.alive], [expected.prices] * 4, atol=1e-6)
    air.nodes[2].update(demand=[1e3, 0])
    assert air.run(1000, lambda: all("cannot be met" in node.diagnosis for node in air.alive))


def test_the_vehicles_of_the_example(tmp_path):
    cost, upper, needs = charging.fleet()
    limits = np.full(upper.shape, charging.FEEDER / len(upper))
    result = fo.allocate(cost, fo.Network.star(100), limits, 0, upper, at_most=True)
    x = cp.Variable(upper.shape, nonneg=True)
    lack = charging.PENALTY * (cp.sum_squares(cp.sum(x, axis=1) - needs) - needs @ needs)
    bill = (lack + charging.WEAR * cp.sum_squares(x)) / 2 + cp.sum(x @ charging.TARIFF)
    feeder = cp.sum(x, axis=0) <= charging.FEEDER
    assert result.fun == pytest.approx(
        cp.Problem(cp.Minimize(bill), [x <= upper, feeder]).solve(cp.CLARABEL)
    )
    assert_allclose(result.prices, -feeder.dual_value, atol=1e-5)
    printed = run_python(ROOT / "examples" / "charging.py", "--output", tmp_path / "day.png")
    assert ("220.0 kW" in printed, (tmp_path / "day.png").stat().st_size > 10_000) == (True, True)


@pytest.mark.parametrize(
    ("demand", "last", "price"), [(40, np.inf, 35), (90, np.inf, 3000), (90, 0, 35), (0, 9, 20)]
)
def test_the_price_at_a_step_is_that_of_one_more_unit_or_else_the_last(demand, last, price):
    cost, upper = fo.costs.Linear([[20.0], [35.0], [3000.0]]), [40, 50, last]
    for before in 10, 85:
        dispatch = fo.Allocation(cost, fo.Network.path(3), [before, 0, 0], 0, upper)
        dispatch.step(500)
        dispatch.update(demand=[demand, 0, 0])
        dispatch.step(500)
        assert (dispatch.converged, dispatch.prices.item()) == (True, pytest.approx(price))


@settings(max_examples=40)
@given(seed=seeds)
def test_bounds_and_limits_that_stand_for_infinity_change_nothing(seed):
    rng, n = np.random.default_rng(seed), 4
    prices, uses = rng.integers(-2, 9, (n, 1)) * 1.0, rng.integers(1, 3, (n, 1, 1)) * 1.0
    lower = np.where(rng.random(n) < 0.2, -np.inf, rng.integers(-3, 1, n))
    upper = np.where(rng.random(n) < 0.3, np.inf, rng.integers(5, 9, n))
    cost, path, demand = fo.costs.Linear(prices), fo.Network.path(n), rng.integers(0, 4, (n, 1))
    best = linprog(prices.ravel(), None, None, uses[:, 0].T, demand.sum(0), np.c_[lower, upper])
    found = fo.allocate(cost, path, demand, lower, upper, uses)
    assert found.status is (fo.Status.CONVERGED if best.success else fo.Status.DIVERGED)
    more_uses = np.concatenate([uses, rng.random((n, 1, 1))], axis=1)
    for huge in (1e9, 1e20, np.inf) if best.success else ():
        limit, box = np.c_[demand, [huge, 0, 0, 0]], (lower.clip(-huge), upper.clip(None, huge))
        for result in (
            fo.allocate(cost, path, demand, *box, uses),
            fo.allocate(cost, path, limit, lower, upper, more_uses, at_most=[False, True]),
        ):
            assert (result.success, result.fun) == (True, pytest.approx(best.fun, abs=1e-5))


def test_a_huge_bound_beside_no_demand():
    cost = fo.costs.Quadratic([[[0.0]], [[1.7]]], [[2.0], [3.0]])
    result = fo.allocate(cost, fo.Network.path(2), [0, 0], [0, -1], [1e9, 3], at_most=True)
    assert result.success
    assert_allclose(result.x.ravel(), [0, -1], atol=1e-6)


@pytest.mark.parametrize(("most", "status"), [(np.inf, "DIVERGED"), (1e15, "CONVERGED")])
def test_trade_at_a_small_margin_has_a_minimum_only_if_it_is_bounded(most, status):
    prices, path = fo.costs.Linear([[30.0], [30.001], [50.0]]), fo.Network.path(3)
    result = fo.allocate(prices, path, [100, 0, 0], [-most, -most, 0], [most, most, 40])
    assert result.status.name == status


def test_only_a_limit_may_be_infinite():
    with pytest.raises(ValueError, match="demand"):
        fo.allocate(fo.costs.Linear([[1.0], [2.0]]), fo.Network.path(2), [np.inf, 0], 0, 1)


@settings(max_examples=60)
@given(seed=seeds)
def test_a_limit_that_was_huge_may_come_to_bind(seed):
    rng, path = np.random.default_rng(seed), fo.Network.path(3)
    cost, uses = fo.costs.Linear(rng.integers(-5, 6, (3, 1))), rng.integers(1, 4, (3, 1, 1))
    upper, limit = np.where(rng.random(3) < 0.5, np.inf, 6), [rng.integers(0, 9), 0, 0]
    cold = fo.allocate(cost, path, limit, 0, upper, uses, at_most=True)
    for huge in 1e20, 1e30, np.inf:
        dispatch = fo.Allocation(cost, path, [huge, 0, 0], 0, upper, uses, at_most=True)
        dispatch.step(2000)
        dispatch.update(demand=limit)
        x = dispatch.step(2000)
        assert dispatch.converged
        assert cost._values(x).sum() == pytest.approx(cold.fun, abs=1e-5)
