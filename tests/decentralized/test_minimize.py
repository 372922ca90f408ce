"""`minimize` with its defaults, against centralised solvers."""

from itertools import product

import cvxpy as cp
import networkx as nx
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import flockopt as fo
from examples.mrclam_landmarks import load
from tests.support import (
    COSTS,
    METHODS,
    REGULARIZERS,
    SECOND_ORDER,
    SETS,
    THOROUGH,
    cvxpy_minimum,
    huber,
    logistic,
    make_cost,
    make_regularizer,
    make_set,
    seeds,
    some,
)

RING = fo.Network.ring(5)
LOPSIDED = fo.Network.ring(5, directed=True).with_edges([(0, 2), (0, 3)])
each_default = pytest.mark.parametrize("method", [None, "gradient_tracking"])


def check_every_method(rng, dim, cost_kind, set_kind, regularizer_kind=None):
    cost, expression = make_cost(cost_kind, rng, 5, dim)
    constraint, constraints = make_set(set_kind, rng, dim) if set_kind else (None, lambda x: [])
    regularizer, penalty = None, lambda x: 0
    if regularizer_kind:
        regularizer, penalty = make_regularizer(regularizer_kind, rng, dim)
    expected, value = cvxpy_minimum(lambda x: expression(x) + penalty(x), dim, constraints)
    for method in METHODS + SECOND_ORDER:
        network = LOPSIDED if method == "push_pull" else RING
        options = {"method": method, "constraint": constraint, "regularizer": regularizer}
        if regularizer and method in ("push_pull", "dual_averaging"):
            with pytest.raises(ValueError, match=r"(PushPull|DualAveraging) takes no regularizer"):
                fo.minimize(cost, network, **options)
            continue
        atol = 1e-2 if method in ("dual_averaging", "gradient_descent") else 5e-6
        atol = max(atol, 1e-4 if regularizer else 0)  # Clarabel's accuracy on these cones.
        result = fo.minimize(cost, network, **options)
        assert result.success, (method, result.message)
        assert abs(result.x_agents - expected).max() <= atol * max(1, abs(expected).max()), method
        assert result.fun == pytest.approx(value, rel=atol, abs=atol), method
        assert constraint is None or constraint.distance(result.x_agents).max() < 1e-9, method


@pytest.mark.parametrize(("cost_kind", "set_kind"), some(product(COSTS, [None, *SETS]), 5))
def test_every_combination_matches_cvxpy(cost_kind, set_kind, rng):
    check_every_method(rng, 3, cost_kind, set_kind)


@pytest.mark.parametrize(
    ("kind", "problem"),
    some(product(REGULARIZERS, zip(COSTS, [None, None, *SETS], strict=False)), 5),
)
def test_every_regularizer_matches_cvxpy(kind, problem, rng):
    cost_kind, set_kind = problem
    if kind in ("nuclear", "custom") and set_kind in ("ball", "halfspace") and not THOROUGH:
        set_kind = None  # Alternating with these operators is slow.
    check_every_method(rng, 4, cost_kind, set_kind, kind)


@pytest.mark.parametrize("links", [None, fo.Links(loss=0.3)])
@pytest.mark.parametrize("weight", [20, 1e4])
def test_a_lasso_has_exact_zeros(intel_lab, weight, links, rng):
    A = rng.standard_normal((54, 2, 12)) * np.geomspace(0.3, 3, 12)
    b = A[..., [2, 9]] @ [3, -1] + 0.3 * rng.standard_normal((54, 2))
    expected, _ = cvxpy_minimum(
        lambda x: cp.sum_squares(A.reshape(-1, 12) @ x - b.ravel()) / 2 + weight * cp.norm1(x), 12
    )
    lasso = fo.regularizers.L1(weight)
    result = fo.minimize(fo.costs.LeastSquares(A, b), intel_lab, regularizer=lasso, links=links)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-6)
    assert_array_equal(result.x_agents != 0, [abs(expected) > 1e-7] * 54)


@pytest.mark.parametrize("method", ["nids", "admm"])
@pytest.mark.parametrize("start", [20.0, 30.0])
def test_a_start_where_the_cost_is_far_steeper(method, start):
    cost = fo.costs.Custom(lambda i, x: np.exp(x - i) - 1, 5, 1)
    result = fo.minimize(cost, RING, method=method, x0=[start], max_iter=20_000)
    assert result.success
    assert result.x == pytest.approx(-np.log(np.exp(-np.arange(5)).mean()))


@pytest.mark.parametrize("n", [12, 60, 350])
def test_unbalanced_networks_are_solved_by_default(n, rng):
    graph = nx.gnp_random_graph(n, 1.5 / n, seed=n, directed=True)
    nx.add_cycle(graph, range(n))
    cost, expression = make_cost("least_squares", rng, n, 3)
    result = fo.minimize(cost, fo.Network(graph), method=None if n < 99 else "push_pull")
    assert result.success
    assert_allclose(result.x_agents - cvxpy_minimum(expression, 3)[0], 0, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("nids", "NIDS needs symmetric weights"),
        ("admm", "ADMM needs symmetric weights"),
        ("gradient_descent", "GradientDescent needs doubly stochastic weights"),
        ("gradient_tracking", "GradientTracking needs doubly stochastic .* method='push_pull'"),
    ],
)
def test_methods_refuse_an_unbalanced_network_by_name(method, message):
    with pytest.raises(ValueError, match=message):
        fo.minimize(fo.costs.Linear(np.ones((5, 1))), LOPSIDED, method=method)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_subgradient_descent_finds_a_median(scale, rng):
    anchors = scale * (5 + rng.standard_normal((5, 2)))
    cost = fo.costs.Custom(lambda i, x: np.sign(x - anchors[i]), 5, 2)
    result = fo.minimize(cost, RING, method="gradient_descent", tol=0.02)
    assert result.success
    assert abs(result.x_agents - np.median(anchors, axis=0)).max() < 0.2 * scale


@each_default
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize("kind", ["A", "b", "A and b", "huber", "logistic"])
def test_intel_lab_matches_cvxpy_at_any_scale(method, intel_lab, kind, scale, rng):
    A = rng.standard_normal((54, 6, 3))
    b = A @ [1.0, -2.0, 0.5] + rng.standard_normal((54, 6))
    rows = A.reshape(-1, 3)
    # CVXPY solves for x / unit, where its own tolerances mean the same at every scale.
    if kind == "huber":
        readings = [3.0, -1.0, 2.0] + 0.1 * A**3
        cost, unit = fo.costs.Huber(scale * readings, 0.1 * scale), scale
        expected, _ = cvxpy_minimum(lambda x: huber(readings.reshape(-1, 3), x, 0.1), 3)
    elif kind == "logistic":
        cost, unit = fo.costs.Logistic(scale * A, b > 0, l2=0.01), min(1 / scale, scale)
        labels, l2 = np.sign(b).ravel(), 0.54 * unit**2
        if scale < 1:  # The loss is all but linear, and Clarabel cannot resolve the rest.
            expected = np.linalg.solve(
                0.54 * np.eye(3) + scale**2 * rows.T @ rows / 4, labels @ rows / 2
            )
        else:
            expected, _ = cvxpy_minimum(lambda x: logistic(rows, labels, x, l2), 3)
    else:
        left, right = scale if "A" in kind else 1, scale if "b" in kind else 1
        cost, unit = fo.costs.LeastSquares(left * A, right * b), right / left
        expected, _ = cvxpy_minimum(lambda x: cp.sum_squares(rows @ x - b.ravel()), 3)
    result = fo.minimize(cost, intel_lab, method=method)
    assert result.success
    atol = 1e-6 * (abs(expected).max() if kind == "logistic" and scale < 1 else 1)
    assert_allclose(result.x_agents / unit - expected, 0, atol=atol)


@pytest.mark.parametrize("kind", ["least_squares", "huber"])
def test_intel_lab_dual_averaging_in_a_box(intel_lab, kind, rng):
    cost, expression = make_cost(kind, rng, 54, 3)
    low, high = np.array([0.2, -1, -1]), np.array([1, 1, -0.3])
    expected, _ = cvxpy_minimum(expression, 3, lambda x: [x >= low, x <= high])
    result = fo.minimize(
        cost, intel_lab, method="dual_averaging", constraint=fo.sets.Box(low, high)
    )
    assert_allclose(result.x_agents - expected, 0, atol=1e-2)


@each_default
def test_features_in_very_different_units(method, intel_lab, intel_positions, rng):
    features = np.column_stack([np.ones(54), 1e3 * intel_positions, intel_positions**2])
    temperature = 20 + 0.1 * intel_positions[:, 0] + rng.standard_normal(54)
    result = fo.minimize(
        fo.costs.LeastSquares(features[:, None], temperature[:, None]), intel_lab, method=method
    )
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(features, temperature)[0], rtol=1e-5)


def test_a_methods_own_options_reach_it():
    cost = fo.costs.Quadratic([[1]], np.arange(5.0)[:, None])
    options = {"step_size": 0.5, "penalty": 3.0, "relaxation": 0.25}
    result = fo.minimize(cost, RING, method="admm", max_iter=3, **options)
    assert_allclose(result.x_agents, fo.ADMM(cost, RING, **options).step(3), rtol=0)
    with pytest.raises(
        ValueError, match=r"option of method='nids' must be one of .* got 'penalty'"
    ):
        fo.minimize(cost, RING, method="nids", penalty=3.0)


def test_mrclam_landmarks(data):
    readings, survey = load(data("mrclam"))
    found = []
    for sightings in readings.values():
        result = fo.minimize(fo.costs.Huber(sightings, delta=0.1), RING, x0=[0, 0])
        central = [
            brentq(lambda x, c=column: np.clip(x - c, -0.1, 0.1).sum(), -20, 20, xtol=1e-13)
            for column in np.vstack(sightings).T
        ]
        assert result.success
        assert_allclose(result.x_agents - central, 0, atol=1e-6)
        found.append(result.x)
    assert len(found) == 15
    survey = np.array([survey[landmark] for landmark in readings])
    assert np.sqrt(((found - survey) ** 2).sum(axis=1).mean()) == pytest.approx(0.033, abs=5e-4)


NETWORKS = [
    fo.Network.ring,
    fo.Network.star,
    fo.Network.complete,
    lambda n: fo.Network.ring(n, directed=True),
    lambda n: fo.Network(nx.complete_bipartite_graph(n // 2, n - n // 2)),
]


@each_default
@settings(max_examples=70)
@given(
    seeds, st.sampled_from(NETWORKS), st.integers(2, 14), st.integers(1, 4), st.integers(-60, 60)
)
def test_defaults_on_uneven_agents_in_any_units(method, seed, build, n, dim, power):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, dim + 2, dim)) * rng.lognormal(size=(n, 1, 1))
    b = rng.standard_normal((n, dim + 2)) + A.sum(axis=2)
    result = fo.minimize(fo.costs.LeastSquares(A * 10.0**power, b), build(n), method=method)
    assert result.success
    expected = np.linalg.lstsq(A.reshape(-1, dim), b.ravel())[0]
    assert_allclose(result.x_agents * 10.0**power - expected, 0, atol=1e-6)


@each_default
def test_many_variables(method, rng):
    A, b = rng.standard_normal((5, 30, 60)), rng.standard_normal((5, 30))
    result = fo.minimize(fo.costs.LeastSquares(A, b), RING, method=method)
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(A.reshape(-1, 60), b.ravel())[0], atol=1e-7)


@numba.njit
def curved(i, x, shape, anchors, unit):
    e = x[0] / unit - anchors[i]
    return (e**3 if shape == 0 else np.sinh(e) if shape == 1 else np.tanh(e)) / unit


@each_default
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("shape", "offset"), [(0, 3), (0, 1e3), (1, 20), (2, 3), (2, 1e4)])
def test_custom_costs_need_no_step_size(method, shape, offset, unit):
    anchors = offset + np.array([-2.0, -0.5, 0.0, 0.3, 1.5])
    cost = fo.costs.Custom(curved, 5, 1, args=(shape, anchors, unit))
    expected = brentq(lambda x: cost.gradient([x * unit]).sum(), offset - 2, offset + 2)
    result = fo.minimize(cost, RING, method=method)
    assert (result.success, result.fun) == (True, None)
    assert_allclose(result.x_agents / unit, expected, rtol=1e-7)


@each_default
def test_a_custom_cost_recovers_from_a_wall_that_its_start_did_not_show(method):
    def gradient(i, x):
        return 1e-2 * (x - 5) + (i == 0) * 1e3 * np.maximum(x - 4.99, 0)

    result = fo.minimize(fo.costs.Custom(gradient, 5, 1), RING, max_iter=50_000, method=method)
    assert result.success
    assert result.x == pytest.approx((0.25 + 4990) / 1000.05)


def test_dual_averaging_on_a_lasso_that_starts_on_its_kink(rng):
    A, b = rng.standard_normal((5, 8, 3)), rng.standard_normal((5, 8))
    b += 2 * A[..., 0]
    l1 = fo.costs.Custom(numba.njit(lambda i, x: 4 * np.sign(x)), 5, 3)
    expected, _ = cvxpy_minimum(
        lambda x: cp.sum_squares(A.reshape(-1, 3) @ x - b.ravel()) / 2 + 20 * cp.norm1(x), 3
    )
    cost = fo.costs.LeastSquares(A, b) + l1
    result = fo.minimize(cost, RING, method="dual_averaging", max_iter=200_000)
    assert_allclose(result.x, expected, atol=1e-2)


@pytest.mark.parametrize("method", ["gradient_tracking", "dual_averaging"])
def test_linear_program(method, rng):
    c = rng.standard_normal((5, 4))
    result = fo.minimize(fo.costs.Linear(c), RING, method=method, constraint=fo.sets.Box(0, 2))
    assert result.success
    assert_allclose(result.x, 2 * (c.sum(axis=0) < 0), atol=1e-2)


@each_default
def test_a_solution_of_zero(method):
    balanced = fo.costs.Quadratic([[1.0]], [[0.1], [0.2], [-0.3], [0.7], [-0.7]])
    unanimous = fo.costs.Quadratic([[1.0]], np.zeros((5, 1)))
    for cost, x0 in (balanced, [0]), (balanced, [3]), (unanimous, [0]), (unanimous, [3]):
        result = fo.minimize(cost, RING, x0=x0, max_iter=2000, method=method)
        assert result.success
        assert_allclose(result.x, 0, atol=1e-8)


@each_default
def test_many_minimisers(method, rng):
    A = rng.standard_normal((5, 2, 2)) @ rng.standard_normal((2, 4))
    b = rng.standard_normal((5, 2))
    result = fo.minimize(fo.costs.LeastSquares(A, b), RING, method=method)
    best = np.linalg.lstsq(A.reshape(-1, 4), b.ravel())[0]
    assert result.success
    assert_allclose(A @ result.x, A @ best, atol=1e-7)


@each_default
def test_readings_far_from_the_origin(method, rng):
    readings = 5e6 + 0.01 * rng.standard_normal((5, 4, 2))
    result = fo.minimize(fo.costs.Huber(readings, delta=0.1), RING, tol=1e-13, method=method)
    assert result.success
    assert_allclose(result.x, readings.mean(axis=(0, 1)), rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["gradient_tracking", "dual_averaging"])
@pytest.mark.parametrize(
    "cost",
    [
        fo.costs.Linear(np.ones((5, 1))),
        fo.costs.Logistic(np.ones((5, 1, 1)), np.ones((5, 1))),
        fo.costs.Quadratic(np.diag([1.0, 0.0]), np.ones((5, 2))),
    ],
    ids=repr,
)
def test_no_minimiser_no_success(cost, method):
    result = fo.minimize(cost, RING, method=method, max_iter=50_000)
    assert result.status == fo.Status.ITERATION_LIMIT


def test_a_tiny_step_is_not_mistaken_for_convergence(rng):
    cost, _ = make_cost("least_squares", rng, 5, 2)
    assert not fo.minimize(cost, RING, step_size=1e-14, max_iter=1000).success


def test_a_huge_step_diverges(rng):
    result = fo.minimize(make_cost("least_squares", rng, 5, 2)[0], RING, step_size=10)
    assert (result.success, result.status) == (False, fo.Status.DIVERGED)
    assert "smaller step_size" in result.message


def test_minimize_is_a_loop_over_the_stepper(rng):
    cost, _ = make_cost("logistic", rng, 5, 2)
    for method, kind in (None, fo.Newton), ("gradient_tracking", fo.GradientTracking):
        result = fo.minimize(cost, RING, method=method)
        assert_array_equal(result.x_agents, kind(cost, RING).step(result.nit))
    assert fo.minimize(cost, RING, method=method, x0=result.x, tol=1e-7).nit == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cost": abs}, TypeError, "cost must be a cost"),
        ({"network": fo.Network.ring(4)}, ValueError, "network has 4 agents, but cost has 5"),
        ({"network": fo.Network(np.zeros((5, 5)))}, ValueError, "not connected"),
        (
            {"network": LOPSIDED, "step_size": 1, "regularizer": fo.regularizers.L1(1)},
            ValueError,
            "no regularizer",
        ),
        ({"method": "fastest"}, ValueError, "method must be one of"),
        ({"constraint": (0, 1)}, TypeError, "constraint must be a set"),
        ({"constraint": fo.sets.Ball([0], 1)}, ValueError, "constraint has dim 1"),
        ({"x0": [0, 0, 0]}, ValueError, r"x0 must have shape \(2,\) or \(5, 2\)"),
        ({"x0": [0, np.inf]}, ValueError, "x0 must be finite"),
        ({"step_size": 0}, ValueError, "step_size must be positive"),
        ({"step_size": [1, 2, 3]}, ValueError, "step_size must have shape"),
        ({"max_time": -1}, ValueError, "max_time must be positive"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        fo.minimize(**{"cost": fo.costs.Linear(np.ones((5, 2))), "network": RING} | options)


@numba.njit
def absolute_errors(i, x, out, A, b):
    for k in range(A.shape[1]):
        sign = np.sign((A[i, k] * x).sum() - b[i, k])
        for c in range(len(x)):
            out[c] += sign * A[i, k, c]


@pytest.mark.parametrize("seed", some(range(4), 4))
@pytest.mark.parametrize(("n", "k", "dim"), some([(3, 1, 1), (11, 1, 1), (5, 7, 2)], 2))
def test_dual_averaging_on_medians_and_least_absolute_deviations(n, k, dim, seed):
    rng = np.random.default_rng(seed)
    A = np.ones((n, k, 1)) if dim == 1 else rng.standard_normal((n, k, dim))
    b = 3 * A.sum(axis=2) + rng.standard_normal((n, k))
    cost = fo.costs.Custom(absolute_errors, n, dim, args=(A, b), inplace=True)
    expected, _ = cvxpy_minimum(lambda x: cp.norm1(A.reshape(-1, dim) @ x - b.ravel()), dim)
    result = fo.minimize(cost, fo.Network.ring(n), method="dual_averaging", tol=1e-2)
    assert result.success
    assert_allclose(result.x, expected, rtol=2e-2)


@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (1e5, {}),
        (1e5, {"method": "dual_averaging"}),
        (1e7, {"constraint": fo.sets.Ball(0, 100)}),
        (1e5, {"constraint": fo.sets.Ball(0, 100), "tol": 1e-5}),
    ],
)
def test_one_dominant_feature_does_not_hide_the_others(scale, options, rng):
    A = rng.standard_normal((5, 20, 3)) * [scale, 1, 1]
    cost = fo.costs.LeastSquares(A, A @ [1, 2, 3])
    result = fo.minimize(cost, RING, max_iter=20_000, **{"method": "gradient_tracking"} | options)
    if "method" not in options:
        assert_allclose(fo.minimize(cost, RING, **options).x, [1, 2, 3], rtol=1e-6)
    assert result.success == np.allclose(result.x, [1, 2, 3], rtol=1e-6) == (not options)
