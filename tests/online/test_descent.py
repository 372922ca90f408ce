import _thread
import copy
import pickle
import threading

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt import OnlineGradientDescent as Learner
from flockopt.online import AdversarialNoise, GrowingSample, ProportionalNoise, WhiteNoise
from tests.support import COSTS, cvxpy_minimum, disguises, make_cost, peak_bytes

BALL, LASSO = fo.sets.Ball(0, 1), fo.regularizers.L1(0.3)


@pytest.mark.parametrize("prediction", [0, 0.4])
def test_ticks_against_numpy(prediction, rng):
    x = y = rng.standard_normal(10) / 9
    settings = {"constraint": BALL, "regularizer": LASSO, "decay": 0.5, "prediction": prediction}
    learner, drift = Learner(x, step_size=0.5, **settings), 0
    sums, last = np.zeros(2), None
    for k, gradient in enumerate(1 + rng.standard_normal((50, 10)), 1):
        step = 0.5 / k**0.5
        v = x - step * gradient
        v = np.sign(v) * np.maximum(abs(v) - 0.3 * step, 0)
        v /= max(1, np.linalg.norm(v))
        if k > 1:
            sums = 0.8 * sums + [2 * (v - x) @ last, (v - x) @ (v - x) + last @ last]
            drift = drift + prediction * max(sums[0] / sums[1], 0) ** 2 * (v - y - drift)
        y, last = v, v - x
        x = (y + drift) / max(1, np.linalg.norm(y + drift))
        assert_allclose(learner.step(gradient), x, atol=1e-12)
    assert learner.nit == 50


@pytest.mark.parametrize("kind", [kind for kind in COSTS if kind != "poisson"])
def test_a_fixed_cost_with_the_default_step_reaches_its_minimum(kind, rng):
    cost, objective = make_cost(kind, rng, 4, 3)
    learner = Learner(np.zeros(3), regularizer=LASSO, constraint=fo.sets.Box(-0.2, 1))
    learner.run(fo.costs.stack([cost] * 400), terms=4)
    expected, _ = cvxpy_minimum(
        lambda x: objective(x) + 0.3 * cp.norm1(x), 3, lambda x: [x >= -0.2, x <= 1]
    )
    assert_allclose(learner.step(cost), expected, atol=1e-5)


def test_a_matrix_variable_with_the_nuclear_norm(rng):
    M, seen = rng.standard_normal((4, 3)), rng.random((4, 3)) < 0.7
    learner = Learner(0 * M, step_size=1, regularizer=fo.regularizers.NuclearNorm(0.5, (4, 3)))
    for _ in range(500):
        learner.step(seen * (learner.x - M))
    X = cp.Variable((4, 3))
    loss = cp.sum_squares(cp.multiply(seen, X - M)) / 2 + 0.5 * cp.normNuc(X)
    cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL)
    assert_allclose(learner.x, X.value, atol=1e-3)


@pytest.mark.parametrize("sample_size", [None, 2, GrowingSample(), lambda k, terms: k % 9 + 1])
@pytest.mark.parametrize("terms", [5, 70])
def test_a_run_equals_its_steps(sample_size, terms, rng):
    stream = make_cost("huber", rng, 20 * terms, 3)[0]
    settings = {"sample_size": sample_size, "noise": WhiteNoise(0.1), "prediction": 0.2}
    whole, single = (Learner([1, 2, 3], step_size=0.01, **settings, seed=4) for _ in range(2))
    trace = whole.run(stream, terms=terms)
    points = [single.step(stream.subset(tick)) for tick in np.arange(20 * terms).reshape(20, -1)]
    assert_array_equal([*trace.points, trace.x], [[1, 2, 3], *points])
    assert trace.losses()[7] == pytest.approx(
        stream.subset(range(7 * terms, 8 * terms)).value(points[6])
    )


def test_samples_are_uniform_without_replacement():
    terms, size, ticks = 8, 3, 4000
    stream = fo.costs.Linear(np.tile(np.eye(terms), (ticks, 1)))
    trace = Learner(np.zeros(terms), step_size=1, sample_size=size).run(stream, terms=terms)
    assert_allclose(np.sort(trace.gradients), [[0] * 5 + [terms / size] * 3] * ticks)
    together = (trace.gradients > 0).T @ (trace.gradients > 0).astype(float) / ticks
    assert_allclose(together, np.where(np.eye(terms), 3 / 8, 3 / 8 * 2 / 7), atol=0.03)
    # Equation (42), for a sum in place of a mean; the terms' sample variance is 1.
    assert_allclose((trace.errors() ** 2).sum(axis=1), terms * (terms - size) / size)


def test_the_noise_models():
    stream = fo.costs.Linear([[3.0, 0, 4]] * 20_000)

    def errors(noise):
        return Learner([0, 0, 0], step_size=1, noise=noise).run(stream).errors()

    white = errors(WhiteNoise(1.2, relative=0.1))
    assert_allclose(np.cov(white.T), np.eye(3) * 1.3**2 / 3, atol=0.03)
    assert abs(white.mean(axis=0)).max() < 0.03
    assert abs(np.mean(white[1:] * white[:-1])) < 0.02
    assert_allclose(errors(AdversarialNoise(5, decay=1))[:2], [[-3, 0, -4], [-1.5, 0, -2]])
    assert_allclose(errors(ProportionalNoise(0.5))[-1], [-1.5, 0, -2])


@pytest.mark.parametrize("constraint", [None, fo.sets.Ball(0, 0.5)])
@pytest.mark.parametrize("prediction", [True, 0.5])
def test_prediction_cuts_the_error_on_a_smooth_drift_tenfold(constraint, prediction, rng):
    goal = np.sin(0.01 * np.arange(2000)[:, None] * rng.uniform(0.5, 1, 5) + rng.uniform(0, 6, 5))
    H = np.eye(5) if constraint else np.diag(np.linspace(0.2, 1, 5))
    optima = constraint.project(goal) if constraint else goal

    def error(prediction):
        learner = Learner(np.zeros(5), step_size=0.5, constraint=constraint, prediction=prediction)
        points = learner.run(fo.costs.Quadratic(H, -goal @ H)).points
        assert constraint is None or constraint.contains(points).all()
        return np.linalg.norm(points - optima, axis=1)[500:].mean()

    assert error(prediction) < error(False) / 10


@pytest.mark.parametrize("dim", [1, 2, 10, 40])
@pytest.mark.parametrize("step_size", [None, 0.002])
def test_prediction_is_stable_on_a_regression_with_one_row_a_tick(dim, step_size, rng):
    A = rng.standard_normal((30_000, 1, dim))
    learner = Learner(np.zeros(dim), step_size=step_size, prediction=True)
    assert_allclose(learner.run(fo.costs.LeastSquares(A, A.sum(axis=2))).x, 1, atol=1e-3)


def test_any_form_of_gradient_and_out():
    gradient = np.arange(6.0).reshape(3, 2)
    for form in disguises(gradient):
        out = np.empty((2, 3)).T
        assert Learner(np.zeros((3, 2)), step_size=1).step(form, out=out) is out
        assert_array_equal(out, -gradient)
    learner, big = Learner(np.zeros(1000), step_size=1, constraint=BALL), np.ones(1000)
    assert peak_bytes(lambda: learner.step(big, big)) < 1000
    assert learner.step(big) is not learner.step(big)


def test_refused_calls_and_copies():
    def prox(x, step_size):
        return x if x[0] > -50 else 1 / 0

    settings = {"step_size": 2, "prediction": 1, "noise": WhiteNoise(0.1), "constraint": BALL}
    learner = Learner([0, 0], **settings)
    learner.step([1, 1])
    twins = copy.copy(learner), pickle.loads(pickle.dumps(learner))
    learner.update(regularizer=fo.regularizers.Custom(prox, 2))
    late_nan = fo.costs.Custom(lambda k, x: x * (np.nan if k == 3 else 1), 5, 2)
    for call, error, message in [
        (lambda: learner.step([1, 2, 3]), ValueError, "gradient must have shape"),
        (lambda: learner.step(np.array([1, np.nan])), ValueError, "gradient must be finite"),
        (lambda: learner.step("up"), TypeError, "gradient must be a dense array"),
        (lambda: learner.step(np.ones(2), np.ones(3)), ValueError, "out must have shape"),
        (lambda: learner.step(np.full(2, 1e308)), fo.DivergenceError, "Diverged in tick 2"),
        (lambda: learner.step(np.full(2, 99.0)), ZeroDivisionError, "division"),
        (lambda: learner.run(late_nan), fo.DivergenceError, "Diverged in tick 5"),
        (lambda: learner.run(late_nan, terms=2), ValueError, "terms must divide"),
        (lambda: learner.run(fo.costs.Linear([[1]])), ValueError, "the cost has dim 1"),
        (lambda: learner.update(step_size=1, constraint=3), TypeError, "constraint must be"),
        (lambda: Learner([0]).step([1]), ValueError, "step_size must be given"),
        (lambda: Learner([0, 0]).run(late_nan), ValueError, "given for a custom cost"),
        (lambda: Learner([0], prediction=2), ValueError, "prediction must be between"),
        (lambda: Learner([0], noise=0.1), TypeError, "noise must be a noise model"),
    ]:
        with pytest.raises(error, match=message):
            call()
    learner.update(regularizer=None)
    expected = learner.step([-0.3, 0.1])
    for twin in twins:
        assert_array_equal(twin.step([-0.3, 0.1]), expected)


def test_ctrl_c_undoes_a_run():
    stream = fo.costs.Custom(lambda k, x: x + 1, 10**7, 1)
    learner = Learner([0], step_size=0.1)
    learner.step(stream.subset(0))
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        learner.run(stream)
    assert (learner.nit, learner.x) == (1, -0.1)
