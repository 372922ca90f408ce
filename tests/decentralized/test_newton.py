"""The second-order methods on real tables, and against a twin that passes every message."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import brentq
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor

import flockopt as fo
from tests.support import (
    SECOND_ORDER,
    TABLES,
    THOROUGH,
    cvxpy_minimum,
    dealt,
    make_cost,
    one_way,
    peak_bytes,
    seeds,
    table,
    table_cost,
    table_fit,
)

RING = fo.Network.ring(5)


def error(x, expected):
    return abs(x - expected).max() / abs(expected).max()


@pytest.mark.parametrize("by_label", [False, True])
@pytest.mark.parametrize("standardised", [False, True])
@pytest.mark.parametrize("name", TABLES)
def test_real_tables_with_no_options(intel_lab, name, standardised, by_label):
    cost = table_cost(name, *dealt(*table(name, standardised), 54, by_label))
    result = fo.minimize(cost, intel_lab)
    assert (result.success, result.method) == (True, "newton")
    assert result.nit <= 400
    assert_allclose(result.x_agents, [table_fit(name, standardised)] * 54, rtol=1e-6, atol=1e-10)


LOSSY = [(name, s, b) for name in TABLES for s in (False, True) for b in (False, True)]


@pytest.mark.parametrize(("name", "standardised", "by_label"), LOSSY if THOROUGH else LOSSY[1:9:4])
def test_real_tables_on_a_lossy_directed_network(intel_lab, name, standardised, by_label):
    cost = table_cost(name, *dealt(*table(name, standardised), 54, by_label))
    result = fo.minimize(cost, one_way(intel_lab), links=fo.Links(loss=0.3), max_iter=5000)
    assert (result.success, result.method) == (True, "newton_tracking")
    assert error(result.x_agents, table_fit(name, standardised)) < 1e-6


CONSTRAINED = {
    "lasso": (
        {"regularizer": fo.regularizers.L1(5000)},
        lambda x: 5000 * cp.norm1(x),
        lambda x: [],
    ),
    "box": ({"constraint": fo.sets.Box(-2, 5)}, lambda x: 0, lambda x: [x >= -2, x <= 5]),
    "ball": ({"constraint": fo.sets.Ball(0, 10)}, lambda x: 0, lambda x: [cp.norm(x) <= 10]),
    "l1_ball": ({"constraint": fo.sets.L1Ball(0, 20)}, lambda x: 0, lambda x: [cp.norm1(x) <= 20]),
    "simplex": ({"constraint": fo.sets.Simplex(2)}, lambda x: 0, lambda x: [x >= 0, sum(x) == 2]),
}


@pytest.mark.parametrize("kind", CONSTRAINED)
def test_constraints_and_a_lasso_on_raw_diabetes(intel_lab, kind):
    (X, y), (options, penalty, constraints) = table("diabetes"), CONSTRAINED[kind]
    expected, _ = cvxpy_minimum(
        lambda x: (cp.sum_squares(X @ x - y) / 2 + penalty(x)) / 1e5, 11, constraints
    )
    if kind == "ball":  # Clarabel may stop short here. The answer is a ridge fit of that length.

        def ridge(weight):
            return np.linalg.solve(X.T @ X + weight * np.eye(11), X.T @ y)

        expected = ridge(brentq(lambda weight: np.linalg.norm(ridge(weight)) - 10, 0, 1e9))
    result = fo.minimize(fo.costs.LeastSquares(*dealt(X, y, 54)), intel_lab, **options)
    assert (result.success, result.nit <= 1000) == (True, True)
    assert error(result.x, expected) < 1e-6
    if kind == "lasso":
        assert_array_equal(result.x != 0, abs(expected) > 1e-7)


def hop_by_hop(graph, rows, targets, n_sweeps):
    """Newton's method for least squares, with every message passed along a link and counted."""
    n, dim, log, nit = len(graph), rows[0].shape[1], [], 0
    heard = [{i} for i in range(n)]
    while not (centres := [i for i in range(n) if len(heard[i]) == n]):
        log += [-(-n // 8)] * 2 * graph.number_of_edges()
        heard, nit = [heard[i].union(*(heard[j] for j in graph[i])) for i in range(n)], nit + 1
    root_of, parent = {i: i for i in centres}, {}
    news = set(centres)
    while news:
        offers = [(root_of[i], i, j) for i in news for j in graph[i]]
        log, news, nit = log + [16] * len(offers), set(), nit + 1
        for root, i, j in sorted(offers):
            if root < root_of.get(j, n):
                root_of[j], parent[j] = root, i
                news.add(j)
    tree = nx.DiGraph([(i, j) for j, i in parent.items()])
    depth, x = nx.dag_longest_path_length(tree), np.zeros(dim)

    def report(i, with_factor):
        gradient, stack = rows[i].T @ (rows[i] @ x - targets[i]), [rows[i]]
        for child in tree[i]:
            more, factor = report(child, with_factor)
            gradient, stack = gradient + more, [*stack, factor]
            log.append(8 * (2 + dim + with_factor * dim * (dim + 1) // 2))
        return gradient, np.linalg.qr(np.vstack(stack), mode="r")

    for sweep in range(n_sweeps):
        log, nit = log + [8 * dim] * (n - 1) * bool(sweep), nit + depth * (1 + bool(sweep))
        sent, (gradient, R) = x, report(min(centres), sweep == 0)
        x = x - np.linalg.solve(R, np.linalg.solve(R.T, gradient))
    return sent, nit, len(log), sum(log)


@settings(max_examples=25)
@given(seeds, st.integers(2, 25), st.integers(1, 4))
def test_it_equals_a_twin_that_passes_every_message(seed, n, dim):
    rng, network = np.random.default_rng(seed), fo.Network.random_geometric(n, seed=seed)
    A, b = rng.standard_normal((n, dim + 1, dim)), rng.standard_normal((n, dim + 1))
    result = fo.minimize(fo.costs.LeastSquares(A, b), network)
    x, *counts = hop_by_hop(nx.Graph(network.adjacency), A, b, 2)
    assert_allclose(result.x, x, atol=1e-10)
    assert [result.nit, result.n_messages, result.n_bytes] == counts


def test_a_point_goes_down_the_tree_one_hop_a_round():
    solver = fo.Newton(fo.costs.Quadratic([[1.0]], np.full((7, 1), -2.0)), fo.Network.path(7))
    assert not solver.step(3 + 4 + 3).any()  # The election, the wave, and the sums coming up.
    assert [np.count_nonzero(solver.step()) for _ in range(3)] == [3, 5, 7]


def test_a_large_network_is_rooted_at_its_first_agent():
    values = np.arange(600.0)
    result = fo.average(values, fo.Network.grid(20, 30), method="tree")
    assert (result.success, result.nit) == (True, 3 * 48 + 1)
    assert result.n_messages == 2 * fo.Network.grid(20, 30).n_edges + 2 * 599
    assert_allclose(result.x_agents, values.mean(), rtol=1e-15)


def test_a_tree_average_is_exact_and_cheap(intel_lab, rng):
    values = 1.7e9 + rng.standard_normal((54, 2, 3))
    tree, mixed = (fo.average(values, intel_lab, method=m) for m in ("tree", None))
    assert (tree.success, tree.method, mixed.method) == (True, "tree", "chebyshev")
    assert_allclose(tree.x_agents - values.mean(axis=0), 0, atol=1e-6)
    assert tree.n_bytes < mixed.n_bytes / 10
    with pytest.raises(ValueError, match="perfect links"):
        fo.average(values, intel_lab, method="tree", links=fo.Links(loss=0.1))
    with pytest.raises(ValueError, match="both ways"):
        fo.average([1, 2, 3], fo.Network.ring(3, directed=True), method="tree")


def test_new_least_squares_data_takes_two_sweeps(intel_lab):
    X, y = dealt(*table("diabetes"), 54)
    solver = fo.Newton(fo.costs.LeastSquares(X, y), intel_lab)
    solver.step(fo.minimize(solver.cost, intel_lab).nit)
    solver.update(cost=fo.costs.LeastSquares([2 * rows for rows in X], [t + 7 for t in y]))
    expected = (table_fit("diabetes") + 7 * np.eye(11)[-1]) / 2
    assert error(solver.step(2 * 18), expected) < 1e-9


@pytest.mark.parametrize("kind", [fo.Newton, fo.LBFGS, fo.NewtonTracking])
def test_new_data_in_every_round_does_not_stop_it(kind, rng):
    X, noise = rng.standard_normal((5, 20, 3)), rng.standard_normal((5, 20))
    costs = [fo.costs.Logistic(X, X[..., 0] + noise > 0, l2=0.1 + 1e-9 * k) for k in range(2)]
    solver = kind(costs[0], RING, x0=[1, -1, 1])
    for tick in range(300):
        solver.update(cost=costs[tick % 2])
        solver.step()
    assert error(solver.x_agents, fo.minimize(costs[0], RING, method="nids").x) < 1e-6


@pytest.mark.parametrize("kind", [fo.Newton, fo.LBFGS, fo.NewtonTracking])
def test_every_change_leads_to_the_new_optimum(kind, rng):
    (old, _), (new, expression) = (make_cost("logistic", rng, 6, 3) for _ in "ab")
    solver = kind(old, fo.Network.ring(6))
    solver.step(25)
    for bad in {"cost": fo.costs.Custom(lambda i, x: x * np.nan, 6, 3)}, {"network": RING}:
        with pytest.raises(ValueError, match=r"gradient of cost|has 5 agents"):
            solver.update(**bad)
    solver.update(cost=new, network=fo.Network.star(6), constraint=fo.sets.Simplex())
    held, _ = cvxpy_minimum(expression, 3, lambda x: [x >= 0, sum(x) == 1])
    assert_allclose(solver.step(600) - held, 0, atol=1e-6)
    solver.update(constraint=None)
    solver.remove_agents([4, 5])
    solver.add_agents(new.subset([4, 5]), fo.Network.path(6))
    assert_allclose(solver.step(1000) - cvxpy_minimum(expression, 3)[0], 0, atol=1e-6)


@pytest.mark.parametrize("method", SECOND_ORDER)
def test_huber_with_no_reading_in_its_quadratic_part(method, rng):
    readings = np.array([5e5, -40]) + rng.standard_normal((5, 3, 2))
    result = fo.minimize(fo.costs.Huber(readings, 1e-2), RING, method=method)
    assert result.success, result.message
    assert_allclose(result.x, np.median(readings, axis=(0, 1)), rtol=0, atol=1e-2)
    assert abs(np.clip(result.x - readings, -1e-2, 1e-2).sum(axis=(0, 1))).max() < 1e-6


@pytest.mark.parametrize("method", SECOND_ORDER)
@pytest.mark.parametrize("logistic", [False, True])
def test_a_design_with_dependent_and_empty_columns(method, logistic, rng):
    groups, size = np.eye(3)[rng.integers(3, size=100)], 1e3 * rng.standard_normal(100)
    X, y = np.column_stack([np.ones(100), groups, size, np.zeros(100)]), rng.integers(2, size=100)
    kind = fo.costs.Logistic if logistic else fo.costs.LeastSquares
    whole, independent = (
        fo.minimize(kind(*dealt(design, y, 5)), RING, method=name)
        for design, name in [(X, method), (X[:, 1:5], "nids")]
    )
    assert whole.success, whole.message
    assert_allclose(X @ whole.x, X[:, 1:5] @ independent.x, atol=1e-6)
    assert abs(whole.x).max() < 10


@pytest.mark.parametrize("method", SECOND_ORDER)
def test_poisson_regression_matches_scikit_learn(method, rng):
    X = np.column_stack([np.ones(300), rng.standard_normal((300, 3)) * [1, 10, 0.1]])
    y, weights = rng.poisson(np.exp(X @ [4, 0.5, -0.03, 2])), rng.uniform(0, 2, 300)
    options = {"fit_intercept": False, "solver": "newton-cholesky", "tol": 1e-12}
    model = PoissonRegressor(alpha=2.5 / weights.sum(), **options).fit(X, y, weights)
    cost = fo.costs.Poisson(*dealt(X, y, 5), l2=0.5, weights=dealt(weights, y, 5)[0])
    result = fo.minimize(cost, RING, method=method)
    assert result.success, result.message
    assert_allclose(result.x, model.coef_, rtol=1e-6)


@pytest.mark.parametrize("given_hessian", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_custom_cost_with_and_without_its_hessian(unit, given_hessian):
    anchors = np.arange(10.0).reshape(5, 2) ** 2 / 20

    def hessian(i, x):
        return np.diag(np.cosh(x / unit - anchors[i])) / unit**2

    cost = fo.costs.Custom(
        lambda i, x: np.sinh(x / unit - anchors[i]) / unit,
        5,
        2,
        hessian=hessian if given_hessian else None,
    )
    expected = np.log(np.exp(anchors).sum(axis=0) / np.exp(-anchors).sum(axis=0)) / 2
    assert fo.minimize(cost, RING).method == ("newton" if given_hessian else "lbfgs")
    for method in SECOND_ORDER:
        result = fo.minimize(cost, RING, method=method)
        assert result.success, result.message
        assert_allclose(result.x / unit, expected, rtol=1e-6)


def sparse_table(rng, rows, columns, per_row=10):
    entries = rng.standard_normal(rows * per_row), rng.integers(columns, size=rows * per_row)
    X = sparse.csr_array((*entries, per_row * np.arange(rows + 1)), (rows, columns))
    return X, X @ rng.standard_normal(columns) + rng.standard_normal(rows)


def test_many_sparse_features_go_to_lbfgs_and_stay_sparse(rng):
    X, y = sparse_table(rng, 5000, 4000)
    parts, results = dealt(X, y > 0, 5), []
    fo.minimize(fo.costs.Logistic(*parts, l2=0.2), RING)
    peak = peak_bytes(lambda: results.append(fo.minimize(fo.costs.Logistic(*parts, l2=0.2), RING)))
    model = LogisticRegression(solver="newton-cg", fit_intercept=False, tol=1e-12).fit(X, y > 0)
    assert (results[0].success, results[0].method) == (True, "lbfgs")
    assert error(results[0].x, model.coef_[0]) < 1e-6
    assert peak < 8 * 5000 * 4000 / 20
    with pytest.raises(ValueError, match=r"4,000 variables.* 64 MB .*'lbfgs'"):
        fo.minimize(fo.costs.Logistic(*parts), RING, method="newton")


def test_a_large_lasso_by_lbfgs(rng):
    X, y = sparse_table(rng, 1500, 450)
    lasso = fo.regularizers.L1(10.0)
    result = fo.minimize(
        fo.costs.LeastSquares(*dealt(X, y, 5)), RING, regularizer=lasso, method="lbfgs"
    )
    expected = Lasso(10 / 1500, fit_intercept=False, tol=1e-14).fit(X.toarray(), y).coef_
    assert result.success, result.message
    assert error(result.x, expected) < 1e-6
    assert_array_equal(result.x != 0, expected != 0)


def test_memory_stays_within_twice_the_data(rng):
    X, y = rng.standard_normal((5, 4000, 50)), rng.integers(2, size=(5, 4000))
    fo.minimize(fo.costs.Logistic(X[:, :99], y[:, :99]), RING)
    assert (
        peak_bytes(lambda: fo.minimize(fo.costs.Logistic(list(X), list(y)), RING)) < 1.2 * X.nbytes
    )


def test_the_default_depends_on_the_links_and_the_conditioning(rng):
    easy = fo.costs.LeastSquares(*dealt(rng.standard_normal((500, 12)), rng.random(500), 5))
    hard, lossy = (
        table_cost("diabetes", *dealt(*table("diabetes"), 5)),
        {"links": fo.Links(loss=0.3)},
    )
    directed = fo.Network.ring(5, directed=True)
    for cost, network, options, expected, other in [
        (easy, RING, lossy, "admm", "newton_tracking"),
        (hard, RING, lossy, "newton_tracking", "admm"),
        (easy, directed, {}, "gradient_tracking", "newton_tracking"),
        (hard, directed, {}, "newton_tracking", "gradient_tracking"),
        (hard, RING, {}, "newton", "lbfgs"),
    ]:
        chosen = fo.minimize(cost, network, tol=1e-6, **options)
        rival = fo.minimize(cost, network, tol=1e-6, method=other, max_iter=5000, **options)
        assert (chosen.success, chosen.method) == (True, expected)
        assert chosen.n_bytes < rival.n_bytes
    assert fo.minimize(easy, RING, step_size=1e-3).method == "gradient_tracking"
    assert fo.minimize(easy, RING, relaxation=0.4, **lossy).method == "admm"
    wrong = fo.minimize(easy, directed, method="push_pull", max_iter=3000, **lossy)
    assert not wrong.success
    assert "newton_tracking" in wrong.message


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (fo.Network.ring(5, directed=True), {}, "both ways.*newton_tracking"),
        (RING, {"links": fo.Links(loss=0.1)}, "takes no links.*newton_tracking"),
        (RING, {"step_size": 0.1}, "takes no step_size"),
        (fo.Network(np.zeros((5, 5))), {}, "not connected"),
    ],
)
def test_what_a_tree_cannot_do_is_refused(network, options, message):
    with pytest.raises(ValueError, match=message):
        fo.minimize(fo.costs.Linear(np.ones((5, 1))), network, method="newton", **options)
