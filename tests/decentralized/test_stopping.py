"""Success must mean the right answer, in each coordinate and wherever the origin is."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flockopt as fo
from tests.support import METHODS, SECOND_ORDER, dealt, seeds, some

RING = fo.Network.ring(4)
EVERY = SECOND_ORDER + METHODS


def trend(start, level, noise=0.0):
    t = start + np.arange(40.0)
    y = 1.5 * (t - start) + level + noise * np.sin(np.arange(40.0) ** 2)
    return np.column_stack([np.ones(40), t]), y, np.polyfit(t - start, y, 1)[0]


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("level", [3.0, 2.7e6])
@pytest.mark.parametrize("start", [1990.0, 1.7e9])
def test_the_default_finds_a_trend_against_time(start, level, noise):
    X, y, slope = trend(start, level, noise)
    result = fo.minimize(fo.costs.LeastSquares(*dealt(X, y, 4)), RING, tol=1e-6)
    assert (result.success, result.nit < 100) == (True, True)
    assert result.x[1] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("custom", [False, True])
@pytest.mark.parametrize("level", some([2.7e6, 3.0], 2))
@pytest.mark.parametrize("method", EVERY)
def test_no_method_claims_a_wrong_trend(method, level, custom):
    X, y, slope = trend(1.7e9, level, 1.0)
    cost = built_in = fo.costs.LeastSquares(*dealt(X, y, 4))
    if custom:
        A, b = dealt(X, y, 4)
        cost = fo.costs.Custom(lambda i, x: A[i].T @ (A[i] @ x - b[i]), 4, 2)
    result = fo.minimize(cost, RING, method=method, max_iter=1000 if cost is built_in else 300)
    assert not result.success or result.x[1] == pytest.approx(slope, rel=1e-2)
    assert result.success or result.status != fo.Status.CONVERGED


@pytest.mark.parametrize("method", EVERY)
def test_map_coordinates_are_judged_by_the_spread_of_the_readings(method, rng):
    readings = np.array([500_000.0, 5_400_000.0]) + rng.normal(0, 2, (4, 10, 2))
    cost = fo.costs.LeastSquares(np.tile(np.eye(2), (4, 10, 1)), readings.reshape(4, 20))
    result = fo.minimize(cost, RING, method=method)
    slow = method in ("dual_averaging", "gradient_descent")
    assert result.success, result.message
    assert abs(result.x_agents - readings.mean(axis=(0, 1))).max() < (2 if slow else 1e-4)


def test_a_median_in_map_coordinates(rng):
    anchors = 5.4e6 + rng.normal(0, 2, (5, 1))
    cost = fo.costs.Custom(lambda i, x: np.sign(x - anchors[i]), 5, 1)
    result = fo.minimize(
        cost, fo.Network.ring(5), method="gradient_descent", x0=[5.39e6], max_iter=3000
    )
    assert not result.success or abs(result.x_agents - np.median(anchors)).max() < 3


@settings(max_examples=40)
@given(seeds, st.sampled_from(EVERY[:6]), st.integers(1, 4))
def test_each_coordinate_is_right_in_its_own_units(seed, method, dim):
    rng = np.random.default_rng(seed)
    units, A = 10.0 ** rng.uniform(-8, 8, dim), rng.standard_normal((24, dim))
    b = A @ rng.choice([-2, 1, 3], dim) + 0.1 * rng.standard_normal(24)
    result = fo.minimize(
        fo.costs.LeastSquares(*dealt(A / units, b, 4)), RING, method=method, tol=1e-6
    )
    assert result.success
    assert_allclose(result.x_agents / units, [np.linalg.lstsq(A, b)[0]] * 4, rtol=1.5e-6)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_problem_with_no_minimiser_says_so(method, rng):
    X, y = rng.standard_normal((40, 2)), rng.integers(2, size=40)
    only_in_one_class = np.column_stack([X, y * (np.arange(40) < 9)])
    for cost in (
        fo.costs.Logistic(*dealt(X, X[:, 0] > 0, 4)),
        fo.costs.Logistic(*dealt(only_in_one_class, y, 4)),
        fo.costs.Linear(np.ones((4, 2))),
        fo.costs.Quadratic(np.diag([1.0, 0.0]), np.ones((4, 2))),
    ):
        result = fo.minimize(cost, RING, method=method, max_iter=4000)
        assert not result.success
        assert method == "lbfgs" or "no minimiser" in result.message


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_tolerance_that_rounding_forbids_ends_promptly(method, rng):
    cost = fo.costs.LeastSquares(*dealt(rng.standard_normal((40, 3)), rng.random(40), 4))
    result = fo.minimize(cost, RING, method=method, tol=1e-30)
    assert (result.status, result.nit < 500) == (fo.Status.PRECISION_LIMIT, True)
    assert "raise tol" in result.message
