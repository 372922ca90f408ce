"""Sensor models and single plans."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flockopt as fo
from flockopt.sensing import CustomSensor, FalloffSensor, RangeBearingSensor
from tests.support import falloff_information, planning_problem, planning_scene, seeds, some


def range_bearing_information(position, landmark):
    offset = landmark - position
    along = np.outer(offset, offset) / (offset @ offset)
    return np.linalg.inv(
        0.1**2 * along + 0.02**2 * (offset @ offset) * (np.eye(len(offset)) - along)
    )


@pytest.mark.parametrize(
    ("sensor", "formula"),
    [
        (FalloffSensor(), falloff_information),
        (RangeBearingSensor(0.1, 0.02), range_bearing_information),
    ],
)
@given(seeds, st.sampled_from([2, 3]))
def test_models_match_their_formulas_and_differences(sensor, formula, seed, dim):
    rng = np.random.default_rng(seed)
    positions, points = rng.random((2, dim)), 2 + 9 * rng.random((1, 3, dim))
    (Q, dQ), expected = (
        sensor._model(positions, points, 0.1),
        CustomSensor(formula)._model(positions, points, 0.1),
    )
    assert_allclose(Q[1, 2], formula(positions[1], points[0, 2]), rtol=1e-9)
    assert_allclose(Q, expected[0], rtol=1e-9)
    assert_allclose(dQ, expected[1], atol=1e-6 * abs(dQ).max())


def test_a_sensor_on_top_of_a_landmark():
    for sensor in FalloffSensor(), RangeBearingSensor(0.1, 0.02):
        assert np.linalg.eigvalsh(sensor.information([[1, 1]], [[1, 1]])).min() > 0
        assert np.isfinite(
            fo.sensing.plan([[1, 1]], [[1, 1], [5, 5]], np.eye(2), sensor=sensor).moves
        ).all()


@pytest.mark.parametrize(
    ("side", "m", "dim"), [(100, 100, 2), (10, 100, 2), (10, 3, 2), (30, 20, 3)]
)
def test_the_centralised_plan_matches_cvxpy(side, m, dim):
    for seed in some(range(15), 4):
        scene = planning_scene(np.random.default_rng(seed), side, m, dim)
        tau = 9.0 if seed % 3 else float(np.median(np.linalg.eigvalsh(scene[2])[:, 0])) * 1.2
        problem, gain_of = planning_problem(*scene, tau)
        best, plan = problem.solve("CLARABEL"), fo.sensing.plan(*scene, tau=tau)
        assert np.linalg.norm(plan.moves, axis=1).max() <= 1 + 1e-12
        assert plan.gain == pytest.approx(gain_of(plan.moves), abs=1e-9)
        assert (1 - 1e-3) * best - 1e-7 <= plan.gain <= best + 1e-6 <= plan.upper_bound + 2e-6


@given(seeds, st.integers(1, 7), st.integers(1, 40), st.sampled_from([2, 3]), st.booleans())
def test_a_plan_of_any_size_keeps_its_promises(seed, n, m, dim, limited):
    rng, sensor = np.random.default_rng(seed), FalloffSensor(max_range=12 if limited else None)
    positions, landmarks = rng.uniform(0, 30, (n, dim)), rng.uniform(0, 30, (m, dim))
    known = FalloffSensor().information(rng.uniform(0, 30, (5, dim)), landmarks).sum(axis=0)
    tau = np.linalg.eigvalsh(known)[:, 0] * rng.uniform(0.7, 3, m)
    plan = fo.sensing.plan(positions, landmarks, known, tau=tau, max_step=0.5, sensor=sensor)
    still = known + sensor.information(positions, landmarks).sum(axis=0)
    slopes = sensor._model(positions, landmarks[None], 0.5)[1]
    unfinished = np.linalg.eigvalsh(known)[:, 0] < tau

    def value(moves):
        least = np.linalg.eigvalsh(still + np.einsum("sc,sicab->iab", moves, slopes))[:, 0]
        return np.minimum(least, tau)[unfinished].sum()

    assert np.linalg.norm(plan.moves, axis=1).max() <= 0.5 + 1e-12
    assert plan.gain == pytest.approx(value(plan.moves) - value(0 * positions), abs=1e-10)
    assert plan.upper_bound <= 1.001 * plan.gain + 1e-10
    for rival in plan.moves + 0.1 * rng.standard_normal((10, n, dim)):
        rival /= np.maximum(np.linalg.norm(rival, axis=1, keepdims=True) / 0.5, 1)
        assert value(rival) - value(0 * positions) <= plan.upper_bound + 1e-10


def test_with_nothing_left_to_do_the_plan_is_to_stand_still():
    moves, gain, bound = fo.sensing.plan([[0, 0]], [[3, 4]], 10 * np.eye(2))
    assert (moves.tolist(), gain, bound) == ([[0, 0]], 0, 0)


def test_a_tau_that_is_far_out_of_reach():
    moves = fo.sensing.plan([[0, 0]], [[3, 4]], np.zeros((2, 2)), tau=1e300).moves
    assert_allclose(moves, [[0.6, 0.8]], atol=1e-9)


def test_landmarks_that_are_not_located_are_left_out():
    moves = fo.sensing.plan([[0, 0]], [[np.nan, np.nan], [0, 4]], np.zeros((2, 2))).moves
    assert_allclose(moves, [[0, 1]], atol=1e-9)


def test_a_model_whose_information_underflows():
    sensor = CustomSensor(lambda r, x: np.eye(2) * np.exp(-((x - r) ** 2).sum() / 200))
    assert np.isfinite(fo.sensing.Team([[0, 0]], 1, sensor=sensor).step([[[380, 0]]])).all()


def isotropic(position, landmark, gain):
    return gain * np.eye(2) / (1 + np.sum((landmark - position) ** 2))


def isotropic_slopes(position, landmark, gain):
    slopes = 2 * gain * (landmark - position) / (1 + np.sum((landmark - position) ** 2)) ** 2
    return slopes.reshape(2, 1, 1) * np.eye(2)


@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit], ids=["python", "jitted"])
@pytest.mark.parametrize("derivative", [None, isotropic_slopes])
def test_your_own_model(wrap, derivative):
    sensor = CustomSensor(wrap(isotropic), derivative and wrap(derivative), args=(3.0,))
    plan = fo.sensing.plan([[0, 0]], [[3, 4]], np.eye(2), sensor=sensor)
    assert_allclose(plan.moves, [[0.6, 0.8]], atol=1e-5)
    assert plan.gain == pytest.approx(30 / 26**2, rel=1e-5)
    assert fo.sensing.simulate([[9, 3], [-4, 2]], [[0, 0]], sensor=sensor, max_iter=300).success


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: FalloffSensor(0), ValueError, "quality must be positive"),
        (lambda: RangeBearingSensor(1, 1, max_range=-1), ValueError, "max_range must be positive"),
        (lambda: CustomSensor(3), TypeError, "information must be a function"),
        (lambda: CustomSensor(lambda r, x: 1).information([[0, 0]], [[1, 1]]), ValueError, "shape"),
        (
            lambda: CustomSensor(lambda r, x: -np.eye(2)).information([[0, 0]], [[1, 1]]),
            ValueError,
            "semidefinite",
        ),
        (lambda: fo.sensing.plan([[0]], [[1]], [[1]]), ValueError, r"\(n, 2\) or \(n, 3\)"),
        (
            lambda: fo.sensing.plan([[0, 0]], [[1, np.nan]], np.eye(2)),
            ValueError,
            "estimates must be finite",
        ),
        (
            lambda: fo.sensing.plan([[0, 0]], [[1, 1]], np.eye(2), tau=[1, 2]),
            ValueError,
            "tau must have shape",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
