import cvxpy as cp
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flockopt as fo
from flockopt.regularizers import L1, Custom, ElasticNet, NuclearNorm
from tests.support import REGULARIZERS, SETS, cvxpy_minimum, make_regularizer, make_set


@pytest.mark.parametrize("kind", REGULARIZERS)
@pytest.mark.parametrize("within", [None, *SETS])
def test_the_operator_against_cvxpy_alone_and_on_each_set(kind, within, rng):
    (regularizer, penalty), v = make_regularizer(kind, rng, 6), rng.standard_normal(6)
    constraint, inside = make_set(within, rng, 6) if within else (None, lambda x: [])
    learner = fo.OnlineGradientDescent(
        np.zeros(6), step_size=0.7, regularizer=regularizer, constraint=constraint
    )
    x = learner.step((learner.x - v) / 0.7)
    best, least = cvxpy_minimum(lambda x: 0.7 * penalty(x) + cp.sum_squares(x - v) / 2, 6, inside)
    assert_allclose(x, best, atol=1e-4)
    assert 0.7 * regularizer.value(x) + ((x - v) ** 2).sum() / 2 == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize("shape", [(1, 4), (5, 2), (3, 30)])
def test_singular_value_thresholding(shape, rng):
    U, s, Vt = np.linalg.svd(matrix := rng.standard_normal(shape), full_matrices=False)
    expected = U * np.maximum(s - 0.9 * s[0], 0) @ Vt
    assert_allclose(NuclearNorm(0.45 * s[0], shape).prox(matrix, 2), expected, atol=1e-12)


def test_a_heavy_regularizer_on_a_set():
    settings = {"step_size": 1, "constraint": fo.sets.Simplex()}
    learner = fo.OnlineGradientDescent([0.5, 0.5], regularizer=L1(1e5), **settings)
    assert_allclose(learner.step([-0.2, 0]), [0.6, 0.4], atol=1e-8)


def test_a_jitted_operator():
    @numba.njit
    def shrink(x, step_size, weight):
        return x / (1 + step_size * weight)

    assert_allclose(Custom(shrink, 2, args=(3.0,)).prox([7, -14], 2), [1, -2])
    with pytest.raises(ValueError, match="the result of prox must be finite"):
        Custom(shrink, 2, args=(np.nan,)).prox([1, 1])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: L1(-1), ValueError, "weight must be at least 0"),
        (lambda: ElasticNet([1, 1], [1]), ValueError, "l2 must have shape"),
        (lambda: L1([1, 1]).prox([1, 2, 3]), ValueError, "x must have 2 entries"),
        (lambda: L1(1).prox([1], 0), ValueError, "step_size must be positive"),
        (lambda: NuclearNorm(1, (2, 0)), ValueError, "shape must be at least 1"),
        (lambda: NuclearNorm(1, (2, 3)).prox(np.ones((3, 2))), ValueError, r"shape \(2, 3\)"),
        (lambda: Custom(3, 1), TypeError, "prox must be a function"),
        (lambda: Custom(max, 1).value([1]), ValueError, "has no value"),
        (lambda: Custom(lambda x, t: 1 / 0, 1).prox([1]), ZeroDivisionError, "division"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
