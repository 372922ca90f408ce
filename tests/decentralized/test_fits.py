"""Fits that are large, badly scaled or constrained, and those that have no answer."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit

import flockopt as fo
from flockopt.costs import Custom, LeastSquares, Linear, Logistic, Poisson
from tests.support import DATA, THOROUGH, dealt, nist, peak_bytes, seeds, table

RING = fo.Network.ring(3)
trees = pytest.mark.parametrize("method", ["newton", "lbfgs"])


def answer(*problem, **options):
    result = fo.minimize(*problem, **options)
    assert result.success, result.message
    return result.x


@pytest.mark.parametrize("method", [None, "newton", "lbfgs"])
@pytest.mark.parametrize(("groups", "most"), [(200, 1e5), (160, 1e8), (170, 1e12)])
def test_poisson_groups_whose_counts_span_many_decades(method, groups, most):
    counts = np.round(np.geomspace(1, most, groups))
    cost = Poisson([sparse.eye_array(groups, format="csr")] * 3, [counts] * 3)
    assert_allclose(answer(cost, RING, method=method), np.log(counts), atol=1e-7)


@trees
@pytest.mark.parametrize("exposure", [3e16, 1e60])
def test_a_tiny_rate_is_not_taken_for_none(method, exposure):
    counts, exposure = np.array([[3.0, 1], [4, 2], [0, 2]]), np.full((3, 2), exposure)
    cost = Poisson(np.ones((3, 2, 1)), counts / exposure, weights=exposure)
    assert_allclose(answer(cost, RING, method=method), np.log(counts.sum() / exposure.sum()))


def test_the_poisson_deviance_keeps_its_digits_near_a_perfect_fit():
    cost = Poisson([[[1.0]]], [[1e12]])
    assert cost.value([np.log(1e12) + 1e-6]) == pytest.approx(0.5, rel=1e-5)


SEPARABLE = Logistic([[[-30.0], [10.0]], [[-20.0], [20.0]], [[-10.0], [30.0]]], [[0, 1]] * 3)


@trees
@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (fo.sets.Box(-5, 5), 5),
        (fo.sets.Box(-np.inf, 20), 20),
        (fo.sets.Ball(1, 5), 6),
        (fo.sets.Halfspace([2], 9), 4.5),
        (fo.sets.Custom(lambda x: np.clip(x, -4, 4), 1), 4),
    ],
    ids=repr,
)
def test_separable_classes_have_a_minimiser_where_a_set_stops_them(method, constraint, expected):
    assert_allclose(answer(SEPARABLE, RING, method=method, constraint=constraint), expected)


def test_a_bounded_set_is_never_said_to_diverge_even_beyond_the_range_of_the_loss():
    result = fo.minimize(SEPARABLE, RING, constraint=fo.sets.Box(-1e20, 1e20))
    assert result.status == fo.Status.PRECISION_LIMIT
    assert "not known" in result.message


def can_be_separated(X, y):
    """Wholly or in part: some direction has no negative margin, and a positive one."""
    margins = X * (2 * y - 1)[:, None]
    found = linprog(-margins.sum(axis=0), -margins, np.zeros(len(X)), bounds=(-1, 1))
    return found.fun < -1e-7


@settings(max_examples=2000 if THOROUGH else 150)
@given(seeds, st.integers(6, 30), st.integers(1, 4), st.booleans())
def test_diverged_is_said_just_when_a_linear_program_finds_a_direction(seed, k, dim, ties):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(k), rng.integers(-2, 3, (k, dim)) if ties else rng.normal(size=(k, dim))]
    y = (rng.random(k) < expit(X @ rng.normal(0, 2, dim + 1))).astype(int)
    units = 10.0 ** rng.uniform(-3, 3, dim + 1)
    result = fo.minimize(Logistic(*dealt(X * units, y, 3)), RING)
    expected = fo.Status.DIVERGED if can_be_separated(X, y) else fo.Status.CONVERGED
    assert result.status == expected, result.message


@pytest.mark.parametrize(
    ("cost", "options", "diverges"),
    [
        (SEPARABLE, {"constraint": fo.sets.Box(-5, np.inf)}, True),
        (SEPARABLE, {"regularizer": fo.regularizers.L1(1e-20)}, False),
        (Linear([[1.0, 1]] * 3), {"regularizer": fo.regularizers.L1(2.9)}, True),
        (Linear([[1.0, 1]] * 3), {"regularizer": fo.regularizers.L1(3.1)}, False),
        (Linear([[1.0, 2]] * 3), {"constraint": fo.sets.Affine([1, 1], 5)}, True),
        (Linear([[1.0, 2]] * 3), {"constraint": fo.sets.Box(-1e15, 1e15)}, False),
        (Poisson([np.eye(2)] * 3, [[0, 2]] * 3), {}, True),
        (fo.costs.LogSumExp([[[0.0], [1]]] * 3, [[0, 0]] * 3), {}, True),
        (Custom(lambda i, x: np.exp(x), 3, 1), {"method": "newton"}, True),
        (Custom(lambda i, x: np.exp(x) - 1e-30, 3, 1), {"method": "newton"}, False),
        (Custom(lambda i, x: np.clip(x + 1e6, 0, 1), 3, 1), {"method": "newton"}, False),
    ],
)
def test_diverged_needs_a_ray(cost, options, diverges):
    result = fo.minimize(cost, RING, **options)
    assert (result.status == fo.Status.DIVERGED) == diverges, result.message
    assert diverges or result.success or isinstance(cost, Custom)


def test_a_row_far_from_the_others_is_no_sign_of_separation(rng):
    X, y = np.c_[np.ones(60), rng.standard_normal(60)], rng.integers(2, size=60)
    X[:, 1] += y
    expected = answer(Logistic(*dealt(X, y, 3)), RING)
    far = Logistic(*dealt(np.vstack([X, [1, 1e9]]), np.r_[y, 1], 3))
    assert_allclose(answer(far, RING), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["one", "three", "inequalities", "simplex", "zero_sum_lasso"])
def test_flat_constraints_on_a_raw_table(kind):
    X, y = table("breast_cancer")
    sizes, means, sets = np.linalg.norm(X, axis=0), X.mean(axis=0), fo.sets
    u = cp.Variable(len(sizes))  # Clarabel gets the variables in even units.
    x, rows = cp.multiply(u, 1 / sizes), np.array([means, X[0], X[100]])
    constraint, written = {
        "one": (sets.Affine(means, 0.5), [means @ x == 0.5]),
        "three": (sets.Affine(rows, [0.5, 1, 0]), [rows @ x == [0.5, 1, 0]]),
        "inequalities": (
            sets.Halfspace(means, 0.3) & sets.Halfspace(-X[0], -1) & sets.Box(-0.5, 1e9),
            [means @ x <= 0.3, X[0] @ x >= 1, x >= -0.5],
        ),
        "simplex": (sets.Simplex(), [cp.sum(x) == 1, x >= 0]),
        "zero_sum_lasso": (sets.Affine(np.ones(len(sizes)), 0), [cp.sum(x) == 0]),
    }[kind]
    l1 = 0.5 * (kind == "zero_sum_lasso")
    goal = cp.Minimize(cp.sum_squares(X / sizes @ u - y) / 2 + l1 * cp.norm1(x))
    least = cp.Problem(goal, written).solve("CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12)
    penalty = fo.regularizers.L1(l1) if l1 else None
    cost = LeastSquares(*dealt(X, y, 3))
    result = fo.minimize(cost, RING, constraint=constraint, regularizer=penalty)
    assert (result.success, result.nit < 20) == (True, True)
    assert result.fun == pytest.approx(least, rel=1e-9)
    assert_allclose(result.x * sizes, u.value, atol=1e-6 * abs(u.value).max())
    assert constraint.distance(result.x) < 1e-13


def test_the_default_on_links_that_take_turns_one_way(rng):
    A, b = rng.normal(size=(8, 50, 5)), rng.normal(size=(8, 50))
    turns = fo.Links(schedule=[fo.Network(np.roll(np.eye(8), 2**j, 1)) for j in range(3)])
    x = answer(LeastSquares(A, b), fo.Network.complete(8), links=turns)
    assert_allclose(x, np.linalg.lstsq(A.reshape(-1, 5), b.ravel(), rcond=None)[0], atol=1e-6)


@pytest.mark.parametrize("method", ["gradient_descent", "dual_averaging", "newton", None])
def test_a_sampled_gradient_never_passes(method, rng):
    A = rng.normal(size=(3, 50, 5))
    b = A @ np.arange(1.0, 6) + rng.normal(size=(3, 50))

    def sampled(i, x):
        rows = rng.integers(50, size=5)
        return 10 * A[i, rows].T @ (A[i, rows] @ x - b[i, rows])

    result = fo.minimize(Custom(sampled, 3, 5), RING, method=method, tol=0.3, max_iter=600)
    assert not result.success
    assert "differs between two calls" in result.message


def test_a_gradient_that_differs_only_by_rounding_passes(rng):
    def jittery(i, x):
        return (x - i) * (1 + 1e-15 * rng.standard_normal())

    assert_allclose(answer(Custom(jittery, 3, 1), RING), 1)


def test_the_default_hands_over_to_newton_when_lbfgs_is_slow(rng):
    X = rng.standard_normal((900, 170)) * np.geomspace(1, 1e-5, 170)
    X = X @ np.linalg.qr(rng.standard_normal((170, 170)))[0]
    cost = Logistic(*dealt(X, rng.integers(2, size=900), 3))
    result = fo.minimize(cost, RING, history=True)
    assert (result.success, result.method, result.nit < 1000) == (True, "newton", True)
    assert_allclose(result.x, answer(cost, RING, method="newton"), rtol=1e-6)
    assert result.history.n_bytes[-1] == result.n_bytes


@pytest.mark.parametrize("first", ["newton", "lbfgs", "newton_tracking", "push_pull", "admm"])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("links", [None, fo.Links(loss=0.1)])
def test_following_the_advice_never_leads_back(first, directed, links):
    cost = LeastSquares([sparse.eye_array(3001, format="csr")] * 3, np.ones((3, 3001)))
    network, tried, method = fo.Network.ring(3, directed=directed), [], first
    while method is not None:
        assert method not in tried, tried
        tried.append(method)
        try:
            advice = fo.minimize(cost, network, method=method, links=links, max_iter=1).message
        except ValueError as error:
            advice = str(error)
        named = [it for it in re.findall(r"'(\w+)'", advice) if it != "dual_averaging"]
        if "leave method out" in advice:
            named = []
        if advice.startswith(f"method='{method}'"):
            named = named[1:]
        method = named[0] if named else None


@pytest.fixture(scope="module")
def many_rows():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(30_000), rng.standard_normal((30_000, 5))]
    return X, 1.0 * (rng.random(30_000) < expit(X @ rng.standard_normal(6)))


def by_plain_newton(X, y):
    x = np.zeros(X.shape[1])
    for _ in range(30):
        p = expit(X @ x)
        x -= np.linalg.solve((X.T * p * (1 - p)) @ X, X.T @ (p - y))
    return x


@pytest.mark.parametrize("kind", ["plain", "sorted", "rare_column", "misleading_sample"])
def test_large_data_is_fitted_whatever_its_sample_is_like(many_rows, kind):
    X, y = (it.copy() for it in many_rows)
    sampled = np.arange(30_000) % 10_000 % 2048 < 64
    if kind == "sorted":
        X, y = X[y.argsort()], np.sort(y)
    if kind == "rare_column":
        X[:, 1] = np.isin(np.arange(30_000), range(100, 140))
    if kind == "misleading_sample":
        y[sampled] = X[sampled, 1] > 0
    x = answer(Logistic(np.split(X, 3), np.split(y, 3)), RING)
    assert_allclose(x, by_plain_newton(X, y), rtol=1e-7)


def test_large_data_needs_few_hessians_of_all_its_rows_and_resumes_at_any_sweep(many_rows):
    cost = Logistic(*dealt(*many_rows, 3))
    result, solver = fo.minimize(cost, RING, history=True), fo.Newton(cost, RING)
    sizes = np.diff(result.history.n_bytes)
    assert sizes[-1] < sizes[1] / 2
    while solver.nit < result.nit:
        solver = pickle.loads(pickle.dumps(solver))
        solver.step()
    assert_array_equal(solver.x_agents, result.x_agents)
    assert (solver.n_messages, solver.n_bytes) == (result.n_messages, result.n_bytes)


@pytest.mark.parametrize("kind", [LeastSquares, Logistic, Poisson])
@pytest.mark.parametrize("stacked", [False, True])
def test_borrowed_rows_give_the_same_and_are_not_copied(kind, stacked, rng):
    X, y = rng.standard_normal((3, 2000, 40)) / 9, rng.integers(2, size=(3, 2000))
    rows = X if stacked else [X[0].copy(), X[1, :0].copy(), X[1:].reshape(-1, 40).copy()]
    y = y if stacked else [y[0], y[1, :0], y[1:].ravel()]
    borrowed, copied = kind(rows, y, copy=False), kind(rows, y)
    assert_allclose(answer(borrowed, RING), answer(copied, RING), rtol=1e-10)
    assert peak_bytes(lambda: answer(kind(rows, y, copy=False), RING)) < X.nbytes / 4
    for use in (
        lambda it: it,
        lambda it: it.subset([2, 0]),
        lambda it: pickle.loads(pickle.dumps(it)),
    ):
        assert_allclose(use(borrowed).gradient(X[0, 0]), use(copied).gradient(X[0, 0]), atol=1e-11)
    rows[2][5, 5] = np.nan
    with pytest.raises(ValueError, match="must be finite"):
        kind(rows, y, copy=False)


@pytest.mark.parametrize("name", ["Norris", "Pontius", "Longley", "Wampler1", "Wampler4", "Filip"])
def test_nists_sets_keep_the_digits_of_a_central_qr(name):
    if not (DATA / "nist").exists():
        pytest.skip("the NIST data is not in ../shared/data")
    X, y, certified, _ = nist(name)
    Q, R = np.linalg.qr(X)
    central, ours = np.linalg.solve(R, Q.T @ y), fo.minimize(LeastSquares(*dealt(X, y, 3)), RING).x
    errors = [abs(x / certified - 1).max() for x in (central, ours)]
    assert errors[1] < max(30 * errors[0], 1e-11)
