"""Data as people hold it: sparse rows, weights and labels; and the sums that a sweep takes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import mean_poisson_deviance

import flockopt as fo
from flockopt.costs import LeastSquares, Logistic, Poisson
from flockopt_core.costs.sums import Order, Sums
from tests.support import COSTS, make_cost, seeds

each_kind = pytest.mark.parametrize("kind", [LeastSquares, Logistic, Poisson])
X = np.array([[[1.0, 2.0], [1.0, -1.0]]])


def same(first, second, x):
    assert first.value(x) == pytest.approx(second.value(x))
    assert_allclose(first.gradient(x), second.gradient(x), atol=1e-11)


@each_kind
@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_array]
)
def test_sparse_rows_equal_dense_ones(kind, form, rng):
    rows = [rng.integers(-1, 2, (k, 5)) * rng.integers(2, size=(k, 5)) for k in (300, 0, 4, 2)]
    y, x = [rng.integers(2, size=len(part)) for part in rows], rng.standard_normal(5)
    thin, dense = kind([*map(form, rows[:3]), rows[3]], y), kind(rows, y)
    same(thin, dense, x)
    same(thin.subset([3, 0]), dense.subset([3, 0]), x)
    fits = (fo.minimize(cost, fo.Network.path(4)).x for cost in (thin, dense))
    assert_allclose(*fits, atol=1e-9)


def test_sparse_rows_are_copied_and_serve_an_ensemble(rng):
    rows = [sparse.csr_array(rng.standard_normal((3, 2)))]
    thin, dense = LeastSquares(rows, [[1, 2, 3]]), LeastSquares([rows[0].toarray()], [[1, 2, 3]])
    rows[0].data[:] = 0
    paths = (fo.sde.Dynamics(cost, fo.Network.path(1), noise=0.1).step(5) for cost in (thin, dense))
    assert_allclose(*paths)


@each_kind
@pytest.mark.parametrize("k", [3, 200])
def test_a_weight_counts_a_row_that_many_times(kind, k, rng):
    rows, y, counts = (
        rng.standard_normal((2, k, 3)),
        np.tile(np.arange(k) % 2, (2, 1)),
        rng.integers(3, size=(2, k)),
    )
    repeated = [
        [np.repeat(a, c, axis=0) for a, c in zip(part, counts, strict=True)] for part in (rows, y)
    ]
    same(kind(rows, y, weights=counts), kind(*repeated), rng.standard_normal(3))


def test_poisson_is_half_the_deviance(rng):
    rows, y, x = rng.standard_normal((1, 50, 2)), rng.poisson(2, (1, 50)), np.array([0.3, -0.2])
    assert Poisson(rows, y).value(x) == pytest.approx(
        25 * mean_poisson_deviance(y[0], np.exp(rows[0] @ x))
    )


@pytest.mark.parametrize(
    "labels",
    [
        [[2, 1]],
        [["yes", "no"]],
        [[True, False]],
        [[0.5, -3.0]],
        [pd.Series(["b", "a"], dtype="category")],
        np.array([["b", "a"]]),
    ],
    ids=repr,
)
def test_the_later_of_any_two_labels_is_positive(labels):
    same(Logistic(X, labels), Logistic(X, [[1, -1]]), [0.3, 0.1])


def test_one_label_alone_needs_its_classes():
    same(Logistic(X, [["no", "no"]], classes=("no", "yes")), Logistic(X, [[0, 0]]), [0.3, 0.1])
    same(Logistic(X, [[1, 1]], classes=(1, 2)), Logistic(X, [[-1, -1]]), [0.3, 0.1])
    both, alone = Logistic(X, [[1, 2]]), Logistic(X, [[1, 1]])
    for use in (
        lambda: Logistic(X, [["no", "no"]]),
        lambda: fo.costs.stack([both, alone]),
        lambda: fo.Newton(both, fo.Network.path(1)).update(cost=alone),
    ):
        with pytest.raises(ValueError, match="classes="):
            use()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Logistic(X, [["a", None]]), ValueError, "none missing"),
        (lambda: Logistic(X, [[1, np.nan]]), ValueError, "must be finite"),
        (lambda: Logistic(X, [["a", 1]]), TypeError, "labels of one type"),
        (lambda: Logistic(X, [[1, 2]], classes=(0, 1)), ValueError, "only the classes"),
        (
            lambda: Logistic(X, [[0, 1]], weights=[[1, -1]]),
            ValueError,
            "weights must be at least 0",
        ),
        (lambda: Poisson(X, [[1, -1]]), ValueError, "y must be at least 0"),
        (lambda: Poisson([sparse.eye_array(2) * np.inf], [[1, 1]]), ValueError, "must be finite"),
        (lambda: Poisson(sparse.eye_array(2), [[1], [1]]), TypeError, "an array for each agent"),
        (
            lambda: Poisson([sparse.eye_array(2), sparse.eye_array(3)], X),
            ValueError,
            r"X\[1\] must",
        ),
        (lambda: fo.costs.Huber([sparse.eye_array(2)], 1), TypeError, "must be dense"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


@given(seeds, st.sampled_from(COSTS), st.integers(1, 4), st.sampled_from(list(Order)[1:]))
def test_a_sweeps_sums_are_the_value_and_its_derivatives(seed, kind, dim, order):
    rng = np.random.default_rng(seed)
    cost, x = (
        make_cost(kind, rng, 4, dim)[0]._widened(dim + seed % 2),
        rng.standard_normal(dim + seed % 2),
    )
    cost._add_to(sums := Sums(cost.dim, order), x, 1.0)
    moves = 1e-7 * np.eye(cost.dim)
    expected = np.array(
        [(cost.gradient(x + m) - cost.gradient(x - m)).sum(0) / 2e-7 for m in moves]
    )
    assert sums.value == pytest.approx(cost.value(x))
    assert_allclose(sums.gradient, cost.gradient(x).sum(axis=0), atol=1e-10)
    if order == Order.DIAGONAL:
        assert_allclose(sums.curvature, expected.diagonal(), rtol=1e-5, atol=1e-5)
    else:
        found = sums.hessian + (0 if sums.factor is None else sums.factor.T @ sums.factor)
        assert_allclose(np.triu(found), np.triu(expected), rtol=1e-5, atol=1e-5)
