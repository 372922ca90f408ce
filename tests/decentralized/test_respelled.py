"""Fits in another spelling have the same answer and the same verdict."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import flockopt as fo
from tests.support import THOROUGH, seeds

N, K, DIM = 3, 12, 4
COSTS = "least_squares", "logistic", "poisson", "huber", "log_sum_exp", "quadratic", "custom"
COSTS += "huber_regression", "binomial"
# The last four are the same set only in the same units.
SETS = "none", "box", "halfspace", "affine", "polyhedron", "simplex", "ball", "l1_ball", "sublevel"
CHANGES = "units", "weight", "dust", "loose_bounds", "rows", "agents", "start", "sparse"


def cost_of(kind, seed, units, changes):
    """It is a function of x / units."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, K, DIM)) * (rng.random((N, K, DIM)) < 0.8)
    X[0, : 2 * DIM] = np.vstack(
        [np.eye(DIM)] * 2
    )  # With both labels, so that there is a minimiser.
    y = rng.integers(2, size=(N, K))
    y[0, : 2 * DIM] = np.repeat([0, 1], DIM)
    X = np.where((X == 0) & ("dust" in changes), 1e-16, X) / units
    X, y, weights = list(X), list(y), [np.ones(K)] * N
    if "rows" in changes:  # One row twice at half the weight, and an empty one.
        X[1], y[1] = np.vstack([X[1], X[1][0], np.zeros(DIM)]), np.r_[y[1], y[1][0], 1]
        weights[1] = np.r_[0.5, np.ones(K - 1), 0.5, 1]
    if "agents" in changes:  # One holds the rows of two, and another none.
        X, y, weights = ([np.concatenate(it[:2]), it[2][:0], it[2]] for it in (X, y, weights))
    rows = [sparse.csr_array(part) for part in X] if "sparse" in changes else X

    if kind == "logistic":
        return fo.costs.Logistic(rows, y, weights=weights)
    if kind == "poisson":
        return fo.costs.Poisson(rows, [3 * part for part in y], weights=weights)
    if kind == "binomial":
        offsets = [part / 2 for part in y]
        return fo.costs.Logistic(
            rows, [2 * it + 1 for it in y], weights=weights, trials=4, offset=offsets
        )
    if kind == "huber_regression":
        return fo.costs.HuberRegression(rows, [3.0 * part for part in y], 2.0, weights=weights)
    squares = fo.costs.LeastSquares(rows, [3.0 * part for part in y], weights=weights)
    if kind == "huber":
        return squares + fo.costs.Huber(rng.standard_normal((N, 3, DIM)), 0.5)
    if kind == "log_sum_exp":
        return squares + fo.costs.LogSumExp(
            rng.standard_normal((N, 3, DIM)) / units, [[0, 1, 2]] * N
        )
    if kind == "quadratic":
        H = [(A.T * w) @ A for A, w in zip(X, weights, strict=True)]
        return fo.costs.Quadratic(H, rng.standard_normal((N, DIM)) / units)
    if kind == "custom":
        return fo.costs.Custom(lambda i, x: squares.gradient(x)[i], N, DIM)
    return squares


def set_of(kind, seed, units):
    rng, sets = np.random.default_rng(seed), fo.sets
    a, A = rng.standard_normal(DIM) / units, rng.standard_normal((2, DIM)) / units
    box, inside = sets.Box(-0.3 * units, [0.2, np.inf, 0.4, 0.1] * units), 0.05 * units
    half, plane = sets.Halfspace(a, a @ inside), sets.Affine(A, A @ inside)
    return {
        "none": None,
        "box": box,
        "halfspace": half,
        "affine": plane,
        "polyhedron": box & half & sets.Affine(A[0], A[0] @ inside),
        "simplex": sets.Simplex(),
        "ball": sets.Ball(0.1, 0.3),
        "l1_ball": sets.L1Ball(0.0, 0.4),
        "sublevel": sets.Sublevel(fo.costs.Quadratic(np.eye(DIM), np.zeros((1, DIM))), 0.1),
    }[kind]


def fit(method, kind, shape, lasso, seed, changes):
    rng, units = np.random.default_rng(seed), np.ones(DIM)
    if "units" in changes and kind != "huber" and shape in SETS[:5]:
        units = 10.0 ** rng.uniform(-4, 4, DIM)
    weight = 10.0 ** rng.uniform(-9, 9) if "weight" in changes else 1.0
    cost, constraint = weight * cost_of(kind, seed, units, changes), set_of(shape, seed, units)
    if "loose_bounds" in changes:
        loose = fo.sets.Box(-np.array([1e9, 1e20, np.inf, 1e9]) * units, 1e20)
        constraint = loose if constraint is None else constraint & loose
    result = fo.minimize(
        cost,
        fo.Network.path(N),
        method=method,
        constraint=constraint,
        regularizer=fo.regularizers.L1(weight / units) if lasso else None,
        x0=rng.standard_normal(DIM) * units if "start" in changes else None,
    )
    assert result.success, result.message
    return result.x / units


@pytest.mark.parametrize("shape", SETS)
@pytest.mark.parametrize("method", ["newton", "lbfgs", "newton_tracking"])
@settings(max_examples=200 if THOROUGH else 8)
@given(seeds, st.sampled_from(COSTS), st.booleans(), st.sets(st.sampled_from(CHANGES), min_size=1))
def test_the_same_answer(method, shape, seed, kind, lasso, changes):
    problem = kind, shape, lasso and shape in SETS[:6], seed
    assert_allclose(fit(method, *problem, changes), fit("newton", *problem, ()), atol=2e-6)
