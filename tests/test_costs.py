import copy
import gc
import pickle

import cvxpy as cp
import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import flockopt as fo
from flockopt.costs import Custom, Huber, LeastSquares, Linear, Logistic, LogSumExp, Quadratic
from flockopt.costs._cost import _evaluated
from tests.support import COSTS, disguises, make_cost, seeds


@given(seeds, st.sampled_from(COSTS), st.integers(1, 6))
def test_value_matches_cvxpy_and_gradient_matches_differences(seed, kind, dim):
    rng = np.random.default_rng(seed)
    cost, expression = make_cost(kind, rng, 4, dim)
    x = cp.Variable(dim)
    x.value = rng.standard_normal(dim)
    assert cost.value(x.value) == pytest.approx(expression(x).value, rel=1e-12)

    points, moves = rng.standard_normal((4, dim)), 1e-6 * np.eye(4 * dim).reshape(-1, 4, dim)
    slopes = [(cost.value(points + move) - cost.value(points - move)) / 2e-6 for move in moves]
    assert_allclose(cost.gradient(points).ravel(), slopes, atol=1e-5)


@given(seeds, st.sampled_from(COSTS[:-1]), st.integers(1, 4))
def test_curvature_bounds_hold_and_have_the_stated_diagonal(seed, kind, dim):
    rng = np.random.default_rng(seed)
    cost, _ = make_cost(kind, rng, 4, dim)
    x, v = 0.1 * rng.standard_normal((2, 4, dim))
    bend = ((cost.gradient(x + v) - cost.gradient(x)) * v).sum(axis=1)
    assert (bend <= (_evaluated(cost._c_bound, v) * v).sum(axis=1) + 1e-12).all()
    columns = [_evaluated(cost._c_bound, np.tile(axis, (4, 1))).sum(axis=0) for axis in np.eye(dim)]
    assert_allclose(cost._bound_diagonal(), np.diag(columns))


@pytest.mark.parametrize(("n", "k", "dim"), [(3, 1, 9), (3, 9, 2), (50, 9, 2), (5, 1, 3)])
def test_least_squares_with_few_and_many_rows(n, k, dim, rng):
    A, b, x = rng.random((n, k, dim)), rng.random((n, k)), rng.random((n, dim))
    expected = np.einsum("ikj,ik->ij", A, np.einsum("ikj,ij->ik", A, x) - b)
    assert_allclose(LeastSquares(A, b).gradient(x), expected, atol=1e-13)


@pytest.mark.parametrize("rows", [1, 1024, 1025, 2500])
def test_log_sum_exp_with_more_rows_than_fit_on_the_stack(rows, rng):
    A, b, x = rng.standard_normal((rows, 3)), rng.standard_normal(rows), rng.standard_normal(3)
    assert_allclose(LogSumExp([A], [b]).gradient(x)[0], softmax(A @ x + b) @ A, atol=1e-13)


def test_exponentials_do_not_overflow():
    logistic, smooth_max = Logistic([[[1.0], [-1.0]]], [[1, 1]]), LogSumExp([[[1], [-2]]], [[0, 0]])
    assert (logistic.value([1e5]), logistic.gradient([1e5]).item()) == (1e5, 1)
    assert (smooth_max.value([-1e5]), smooth_max.gradient([-1e5]).item()) == (2e5, -2)


def test_every_form_of_input():
    rows = np.array([[1.0, 2.0], [3.0, 5.0]])
    for form in disguises(rows):
        cost = LeastSquares([form, [], form], [pd.Series([1, 0]), [], (0, 0)])
        assert_array_equal(cost.gradient([1, 0]), [[9, 15], [0, 0], [10, 17]])
        assert_array_equal(Quadratic(np.eye(2), form).gradient(form), 2 * rows)
        assert_array_equal(Huber([form], 10).gradient([0, 0]), [[-4, -7]])


def test_a_cost_keeps_its_own_data():
    c = np.ones((2, 2))
    cost = Linear(c)
    c[:] = 5
    assert_array_equal(cost.gradient([0, 0]), 1)


def test_only_the_symmetric_part_of_h_matters():
    assert_array_equal(Quadratic([[2, 2], [0, 2]], [[0, 0]]).gradient([1, 0]), [[2, 1]])


def test_arithmetic():
    a, b = Linear([[1.0], [2.0]]), Linear([[10.0], [20.0]])
    total = sum([np.float64(2) * a, b / 10, fo.costs.stack([Linear([[0.0]]), Linear([[1.0]]) * 5])])
    assert_array_equal(total.gradient([0]), [[3], [11]])


def test_copies_outlive_the_original(rng):
    cost, _ = make_cost("mixed", rng, 3, 2)
    expected = cost.gradient([1, 2])
    copies = copy.copy(cost), copy.deepcopy(cost), pickle.loads(pickle.dumps(cost))
    del cost
    gc.collect()
    for other in copies:
        assert_array_equal(other.gradient([1, 2]), expected)


def returns_array(i, x, anchors, gain):
    x -= anchors[i]  # This must not reach the solver's own x.
    return gain * x


def returns_tuple(i, x, anchors, gain):
    return gain * (x[0] - anchors[i, 0]), gain * (x[1] - anchors[i, 1])


def fills_out(i, x, out, anchors, gain):
    for c in range(2):
        out[c] += gain * (x[c] - anchors[i, c])


either_way = pytest.mark.parametrize("wrap", [lambda f: f, numba.njit], ids=["python", "jitted"])


@either_way
@pytest.mark.parametrize("function", [returns_array, returns_tuple, fills_out])
def test_custom_cost_gives_the_iterates_of_a_built_in_one(wrap, function, rng):
    anchors = rng.standard_normal((10, 4))[::2, ::-2]
    custom = Custom(wrap(function), 5, 2, args=(anchors, 3), inplace=function is fills_out)
    extra = Linear(rng.standard_normal((1, 2)))
    ours, expected = (
        fo.GradientTracking(fo.costs.stack([extra, 2 * c]), fo.Network.ring(6), step_size=0.02)
        for c in (custom, Quadratic(3 * np.eye(2), -3 * anchors))
    )
    assert_allclose(ours.step(30), expected.step(30), atol=1e-13)
    anchors += 1  # Arguments are used where they are.
    assert_allclose(custom.gradient([0, 0]), -3 * anchors)


def test_jitted_cost_with_nested_arguments_and_a_scalar_result():
    @numba.njit
    def gradient(i, x, pair, flags, on):
        return pair[0][i] * x[0] + pair[1] + flags[i] + on

    args = ([1, 2], np.float32(0.5)), pd.Series([True, False]), True
    assert_array_equal(Custom(gradient, 2, 1, args=args).gradient([2]), [[4.5], [5.5]])


def test_jitted_cost_in_many_dimensions():
    cost = Custom(numba.njit(lambda i, x: i * x), 3, 5000)
    assert_array_equal(cost.gradient(np.arange(5000)), np.outer(range(3), range(5000)))


def test_a_plain_function_is_not_jitted():
    settings = {"gain": 1.0}
    cost = Custom(lambda i, x: settings["gain"] * x, 1, 1, value=lambda i, x: x**2 / 2)
    assert cost.gradient([2]) == 2
    settings["gain"] = 3.0
    assert (cost.gradient([2]), cost.value([2])) == (6, 2)


@either_way
def test_an_exception_reaches_the_caller_and_keeps_the_last_good_round(wrap, capfd):
    def gradient(i, x, limit):
        if i == 1 and x[0] > limit[0]:
            raise KeyError("too far")
        return x - 1.0

    limit = np.array([0.5])
    cost = 1 * Custom(wrap(gradient), 3, 1, args=(limit,))
    solver, twin = (fo.GradientTracking(cost, fo.Network.ring(3), step_size=0.1) for _ in "ab")
    with pytest.raises(KeyError, match="too far"):
        solver.step(100)
    assert solver.nit == 6
    limit[0] = 9
    assert_array_equal(solver.step(4), twin.step(10))
    assert capfd.readouterr().err == ""


@either_way
def test_a_gradient_of_the_wrong_length_is_refused(wrap):
    with pytest.raises(ValueError, match=r"must return shape \(2,\), got \(1,\) for agent 2"):
        Custom(wrap(lambda i, x: x[: 1 if i == 2 else 2]), 3, 2).gradient([0, 0])


@either_way
def test_an_inplace_gradient_must_use_out(wrap):
    with pytest.raises(ValueError, match="must write its result into `out`"):
        Custom(wrap(lambda i, x, out: x - 1), 3, 2, inplace=True).gradient([0, 0])
    cost = Custom(wrap(lambda i, x, out: np.subtract(x, 1, out)), 3, 2, inplace=True)
    assert_array_equal(cost.gradient([0, 0]), -1)


ONE = Linear([[1.0]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Quadratic([[[1]], [[-1]]], [[0], [0]]), ValueError, r"H\[1\] must be positive"),
        (lambda: Quadratic(np.eye(3), [[0, 0]]), ValueError, r"H must have shape \(1, 2, 2\)"),
        (lambda: Linear([1, 2]), ValueError, r"c must have shape \(n, dim\), got \(2,\)"),
        (lambda: Huber([[[0]], [[0], [np.nan]]], 1), ValueError, r"readings\[1\] must be finite"),
        (lambda: Huber([[[0]], [[0, 0]]], 1), ValueError, r"readings\[1\] must have shape \(k, 1"),
        (lambda: Huber(np.ones((3, 2)), 1), ValueError, "3-D array"),
        (lambda: Huber([[], []], 1), ValueError, "empty on every agent"),
        (lambda: Huber([], 1), ValueError, "at least one agent"),
        (lambda: Huber(None, 1), TypeError, "readings must be a list"),
        (lambda: Huber([[[0]]], 0), ValueError, "delta must be positive"),
        (lambda: LeastSquares([[[1]]], [[1, 2]]), ValueError, r"b\[0\] has 2 entries, but A"),
        (lambda: LeastSquares([[[1]]], [[1], [2]]), ValueError, "b has 2 agents"),
        (lambda: Logistic([[[1]] * 3], [[1, 2, 3]]), ValueError, "y must hold two"),
        (lambda: Logistic([[[1]]], [[1]], l2=-1), ValueError, "l2 must be at least 0"),
        (lambda: -1 * ONE, ValueError, "convex"),
        (lambda: ONE + Linear([[1], [2]]), ValueError, "same agents"),
        (lambda: fo.costs.stack([ONE, Linear([[1, 2]])]), ValueError, r"costs\[1\] has dim 2"),
        (lambda: ONE.gradient([1, 2]), ValueError, "x must have shape"),
        (lambda: Custom(None, 1, 1), TypeError, "gradient must be a function"),
        (lambda: Custom(max, 1, 1, args=np.ones(2)), TypeError, "args must be a tuple"),
        (lambda: Custom(max, 10**9, 10**6), MemoryError, "GB"),
        (lambda: Custom(max, 1, 1).value([0]), ValueError, "no value"),
        (lambda: Custom(lambda i, x: None, 1, 1).gradient([0]), TypeError, "got None"),
        (lambda: Custom(numba.njit(lambda i, x, a: x), 1, 1, args=({},)), TypeError, r"args\[0\]"),
        (lambda: Custom(numba.njit(lambda x: x), 1, 1).gradient([0]), TypeError, "not compile"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("kind", [*COSTS, "custom"])
def test_a_subset_keeps_each_agents_cost(kind, rng):
    anchors = rng.standard_normal((7, 3))
    cost = fo.costs.Custom(lambda i, x: x - anchors[i], 7, 3, lambda i, x: x @ anchors[i])
    cost = cost if kind == "custom" else make_cost(kind, rng, 7, 3)[0]
    x, agents = rng.standard_normal((7, 3)), [5, 6, 0, 2]
    part, rest = cost.subset(agents), cost.subset(~np.isin(range(7), agents))
    assert_allclose(part.gradient(x[agents]), cost.gradient(x)[agents], atol=1e-12)
    assert_allclose(part.subset([3, 0]).gradient(x[[2, 5]]), cost.gradient(x)[[2, 5]], atol=1e-12)
    assert part.value(x[agents]) + rest.value(x[[1, 3, 4]]) == pytest.approx(cost.value(x))
