"""Whole runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import flockopt as fo
from examples import pedestrians
from flockopt._demo.tracking import pursuit
from flockopt.tracking import diverging_targets
from tests.support import some


def coverage(start, targets, max_step=0.2, radius=0.54, **options):
    """The stricter figure: a target counts only if it is still covered after its next move."""
    paths = fo.track(start, targets, max_step=max_step, radius=radius, **options).paths
    nearest = [KDTree(x).query(y)[0] for x, y in zip(paths[:-1], targets[1:], strict=True)]
    return np.mean(np.array(nearest) <= radius)


@pytest.mark.parametrize(("scatter", "unit"), [(1, 1), (0, 1), (1, 1e3), (0, 1e3)])
@pytest.mark.parametrize(("n", "m"), [(3, 3), (50, 10)])
def test_the_published_scenes(n, m, scatter, unit):
    for seed in some(range(20), 6):
        start, targets = diverging_targets(n, m, speed=0.05 + 0.007 * seed, seed=seed)
        assert coverage(unit * scatter * start, unit * targets, 0.2 * unit, 0.54 * unit) >= 0.99


@pytest.mark.parametrize(("n", "m"), [(3, 1), (20, 20), (500, 100), (5000, 10), (5000, 200)])
def test_any_size_without_tuning(n, m):
    assert coverage(*diverging_targets(n, m, n_ticks=150, seed=0)) >= 0.99


@pytest.mark.parametrize("dim", [1, 3, 7])
def test_any_dimension(dim, rng):
    velocity = rng.standard_normal((4, dim))
    velocity *= 0.15 / np.linalg.norm(velocity, axis=1, keepdims=True)
    assert coverage(np.zeros((6, dim)), np.arange(200)[:, None, None] * velocity) >= 0.99


@pytest.mark.parametrize("max_step", [0.5, 0.54, 5])
def test_steps_as_long_as_the_radius(max_step):
    assert coverage(*diverging_targets(10, 4, speed=0.3, seed=0), max_step) >= 0.99


@pytest.mark.parametrize("unit", [2.0**-300, 2.0**300])
@pytest.mark.parametrize("method", ["assignment", "sigmoid"])
def test_no_unit_of_length(method, unit):
    start, targets = diverging_targets(8, 3, seed=0)
    plain, scaled = (
        fo.track(k * start, k * targets, max_step=0.2 * k, radius=0.54 * k, method=method).paths / k
        for k in (1, unit)
    )
    assert_array_equal(plain, scaled)


def test_the_published_own_rule_covers_most():
    scenes = [diverging_targets(50, 10, seed=seed) for seed in range(5)]
    assert np.mean([coverage(*scene, method="sigmoid") for scene in scenes]) > 0.8


@pytest.mark.parametrize(("scene", "least"), [("biwi_eth", 0.80), ("crowds_zara01", 0.91)])
def test_pedestrians(data, scene, least):
    people = pedestrians.load(data("pedestrians") / f"{scene}.txt")
    start, seen = pedestrians.set_up(people, seed=1)
    default, loose = (
        fo.track(start, seen, active=np.isfinite(seen[..., 0]), max_step=0.3, radius=1, cohesion=c)
        for c in (1, 0)
    )
    assert pedestrians.true_coverage(default.paths, people) >= least
    assert default.spread < 1.7
    pursued = np.array([x for x, _ in pursuit(start, seen, 0.3)])
    assert pedestrians.true_coverage(loose.paths, people) > pedestrians.true_coverage(
        pursued, people
    )


@pytest.mark.parametrize("method", ["assignment", "sigmoid"])
def test_targets_that_outrun_the_agents_and_then_stop(method):
    directions = np.array([[1.0, 0.0], [-0.6, 0.8], [0.0, -1.0]])
    tracker = fo.Tracker(0.1 * directions, 3, max_step=0.2, radius=0.54, method=method)
    for tick in range(20_000):
        tracker.step(0.3 * tick * directions)
    assert tracker.coverage == 0
    assert np.isfinite([*tracker.positions.flat, *tracker.target_duals, *tracker.speed_duals]).all()
    # They are 2,000 ahead, which takes 10,000 ticks at full speed.
    for _ in range(10_100 if method == "assignment" else 200_000):
        tracker.step(6000 * directions)
    assert tracker.coverage == 1


def test_cohesion_decides_what_spare_agents_do():
    start, target = np.array([[0.0, 0.0], [9.0, 0.0], [0.0, 9.0]]), np.full((200, 1, 2), -3.0)
    still, together = (fo.track(start, target, max_step=0.3, radius=1, cohesion=c) for c in (0, 1))
    assert_array_equal(still.paths[-1, 1:], start[1:])
    assert_allclose(together.paths[-1] - together.paths[-1, 0], 0, atol=1e-6)


def test_more_targets_than_agents():
    tracker = fo.Tracker([[0.0], [10.0]], 4, max_step=0.3, radius=1)
    for _ in range(30):
        tracker.step([[2.0], [50.0], [13.0], [3.0]])
    assert tracker.assignment.tolist() == [0, -1, 1, -1]
    assert tracker.covered.tolist() == [True, False, True, True]
    assert (tracker.coverage, tracker.target_duals[1]) == (0.75, 0)


@pytest.mark.parametrize("method", ["assignment", "sigmoid"])
def test_no_targets(method):
    none, absent = (fo.Tracker([[0], [4]], m, max_step=1, radius=3, method=method) for m in (0, 2))
    for _ in range(50):
        assert_array_equal(none.step([]), absent.step(np.full((2, 1), np.nan), [False, False]))
    assert_allclose(none.positions, 2, atol=1e-6)
    assert (none.coverage, absent.coverage, absent.assignment.tolist()) == (1, 1, [-1, -1])
    assert fo.track([[0]], np.empty((5, 0, 1)), max_step=1, radius=1).coverage == 1


def test_feedback_beats_a_steady_wind():
    start, targets = diverging_targets(3, 3, speed=0.1, seed=0)
    tracker, real = fo.Tracker(start, 3, max_step=0.2, radius=0.54), start
    for y in targets:
        real = tracker.step(y, positions=real) + np.array([0.05, 0])
    assert KDTree(real).query(targets[-1])[0].max() <= 0.54


def test_track_is_a_loop_over_the_tracker(rng):
    start, targets = diverging_targets(4, 6, n_ticks=60, seed=0)
    active = rng.random((60, 6)) < 0.8
    result = fo.track(start, targets, active=active, max_step=0.2, radius=0.54)
    tracker = fo.Tracker(start, 6, max_step=0.2, radius=0.54)
    assert_array_equal(result.paths, list(map(tracker.step, targets, active)))
    nearest = np.linalg.norm(result.paths[:, :, None] - targets[:, None], axis=3).min(axis=1)
    assert_array_equal(result.covered, active & (nearest <= 0.54))
    assert result.coverage == result.covered.sum() / active.sum() < 1
