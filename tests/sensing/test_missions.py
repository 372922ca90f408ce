"""Whole missions, and the team as a stepper."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import flockopt as fo
from flockopt.sensing import FalloffSensor, Team, simulate
from tests.support import THOROUGH

each_planner = pytest.mark.parametrize(
    "planner", ["distributed", "random_projections", "centralized"]
)
MISSIONS = 20 if THOROUGH else 3
LIMITED = {"sensor": FalloffSensor(max_range=20), "workspace": fo.sets.Box(0, 100)}


def missions(count, scatter=5, **options):
    results = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        landmarks, start = rng.uniform(0, 100, (100, 2)), scatter * rng.random((4, 2))
        results.append(simulate(landmarks, start, tau=9.0, max_step=1.0, seed=rng, **options))
        assert results[-1].success, results[-1].message
        assert np.linalg.norm(np.diff(results[-1].paths, axis=0), axis=2).max() <= 1
        assert np.linalg.eigvalsh(results[-1].information).min() >= 9 - 1e-12
    return results, [result.nit for result in results]


def assert_accurate(results):
    errors = np.array([result.estimates - result.landmarks for result in results])
    information = np.array([result.information for result in results])
    assert np.mean(np.linalg.norm(errors, axis=2) <= 1) >= 0.99
    assert 1.8 <= np.einsum("kia,kiab,kib->ki", errors, information, errors).mean() <= 2.3


def assert_connected(results, reach):
    for result in results:
        links = np.linalg.norm(result.paths[:, None] - result.paths[:, :, None], axis=3) <= reach
        assert np.linalg.matrix_power(links.astype(int), links.shape[1]).all()


def test_the_published_mission():
    results, steps = missions(20)
    assert np.median(steps) <= 220
    assert max(steps) <= 320
    assert_accurate(results)


def test_sensors_that_start_at_one_point_split_up():
    assert np.median(missions(5, scatter=0)[1]) <= 270


@pytest.mark.parametrize("planner", ["random_projections", "centralized"])
def test_the_other_planners(planner):
    results, steps = missions(MISSIONS, planner=planner)
    assert np.median(steps) <= 330
    assert_accurate(results)


def test_a_radio_range():
    results, steps = missions(20, radio_range=10)  # The median of fewer is too erratic.
    assert np.median(steps) <= 350
    assert_connected(results, 10)
    assert_accurate(results)


def test_a_sensing_range():
    assert_accurate(missions(MISSIONS, **LIMITED)[0])


def test_both_ranges():
    assert_connected(missions(3 if THOROUGH else 1, radio_range=10, **LIMITED)[0], 10)


@each_planner
def test_three_dimensions_with_both_ranges(planner, rng):
    sensor = fo.sensing.RangeBearingSensor(0.5, 0.1, max_range=8)
    result = simulate(
        rng.uniform(0, 20, (12, 3)),
        rng.random((3, 3)),
        accuracy=np.linspace(0.2, 1, 12),
        confidence=0.99,
        sensor=sensor,
        planner=planner,
        radio_range=6,
        workspace=fo.sets.Box(0, 20),
    )
    assert result.success
    assert_allclose(result.tau, chi2(3).ppf(0.99) / np.linspace(0.2, 1, 12) ** 2)
    assert (np.linalg.eigvalsh(result.information)[:, 0] >= result.tau * (1 - 1e-12)).all()
    assert_connected([result], 6)


@each_planner
def test_no_unit_of_length(planner, rng):
    landmarks, start, k = rng.uniform(0, 20, (8, 2)), rng.random((3, 2)), 1024.0
    metres = simulate(landmarks, start, planner=planner, radio_range=5, max_iter=15)
    sensor = FalloffSensor(0.5 / k**2, 10 / k)
    options = {"tau": 9 / k**2, "max_step": k, "radio_range": 5 * k, "max_iter": 15}
    scaled = simulate(k * landmarks, k * start, sensor=sensor, planner=planner, **options)
    assert_allclose(scaled.paths / k, metres.paths, atol=1e-6)


def test_a_false_estimate_is_given_up():
    """The first sighting is wrong by three times the range, and nothing is there."""
    truth, sensor = np.array([[5.0, 28.0]]), FalloffSensor(max_range=8)
    team = Team([[0, 0]], 1, sensor=sensor, workspace=fo.sets.Box(0, 30))
    team.step([[[6.0, 0.0]]], information=1e-3 * np.eye(2))
    visited = []
    while not team.done and team.nit < 1000:
        visited.append(team.positions[0])
        team.step(truth[None], np.linalg.norm(team.positions - truth, axis=1)[None] <= 8)
    assert np.linalg.norm(np.array(visited) - [6, 0], axis=1).min() < 2
    assert_allclose(team.estimates, truth, atol=0.1)
    assert not team.step(truth[None]).any()


def test_a_landmark_that_is_never_seen_is_reported():
    options = {"sensor": FalloffSensor(max_range=5), "workspace": fo.sets.Box(0, 10)}
    result = simulate([[3, 3], [90, 90]], [[0, 0]], max_iter=200, history=True, **options)
    assert (result.success, result.status) == (False, fo.Status.ITERATION_LIMIT)
    assert "1 landmarks unfinished, of which 1 are not located" in result.message
    assert np.isnan(result.estimates).tolist() == [[False, False], [True, True]]
    assert len(fo.plot.sensing(result).collections[0].get_offsets()) == 1
    assert fo.plot.least_eigenvalues(result).lines[0].get_ydata()[-1] >= 1


def test_drift_that_breaks_a_link_is_mended():
    team, y = Team([[0, 0], [4, 0]], 2, radio_range=5, tau=1e3), [[[-50, 0], [50, 0]]] * 2
    team.step(y, positions=[[0, 0], [9, 0]])
    for _ in range(5):
        team.step(y)
    assert np.linalg.norm(np.diff(team.positions, axis=0)) <= 5


@each_planner
def test_copies_and_refused_steps(planner, rng):
    y = rng.uniform(0, 30, (6, 2)) + rng.standard_normal((10, 3, 6, 2))
    team = Team(2 * np.eye(3, 2), 6, planner=planner, radio_range=2.5)
    for frame in y[:5]:
        team.step(frame)
    copies = copy.copy(team), pickle.loads(pickle.dumps(team))
    for options, message in [
        ({"measurements": y[0] * np.nan}, "measurements must be finite"),
        ({"information": -np.eye(2)}, "semidefinite"),
        ({"positions": np.zeros((2, 2))}, "positions must have shape"),
        ({"out": np.zeros(3)}, "out must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            team.step(**{"measurements": y[0]} | options)
    expected = [team.step(frame) for frame in y[5:]]
    for other in copies:
        assert_array_equal([other.step(frame) for frame in y[5:]], expected)


def test_an_error_in_your_model_loses_nothing():
    def derivative(position, landmark):
        raise KeyError("no slope")

    team = Team([[0, 0]], 1, sensor=fo.sensing.CustomSensor(lambda r, x: np.eye(2), derivative))
    with pytest.raises(KeyError, match="no slope"):
        team.step([[[1, 1]]])
    assert (team.nit, team.information.any()) == (0, False)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tau": 9, "accuracy": 1}, ValueError, "not both"),
        ({"confidence": 0.9}, ValueError, "goes with accuracy"),
        ({"accuracy": 1, "confidence": 1}, ValueError, "below 1"),
        ({"tau": [0]}, ValueError, "tau must be positive"),
        ({"planner": "best"}, ValueError, "planner must be one of"),
        ({"radio_range": 1}, ValueError, "radio_range=1 .* not connected"),
        ({"sensor": FalloffSensor(max_range=5)}, ValueError, "needs a workspace"),
        ({"sensor": "lidar"}, TypeError, "sensor must be"),
        ({"workspace": (0, 1)}, TypeError, "workspace must be a flockopt.sets.Box"),
        ({"workspace": fo.sets.Box(0, np.inf)}, ValueError, "workspace must be finite"),
        (LIMITED | {"workspace": fo.sets.Box(0, 1e9)}, MemoryError, "GB"),
        ({"max_step": 0}, ValueError, "max_step must be positive"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        simulate([[5, 5]], [[0, 0], [3, 0]], **options)
