"""`separation=` on the tracker and the sensing team."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import flockopt as fo
from examples import pedestrians
from tests.collisions.scenes import closest_approach, closest_approaches
from tests.sensing.test_missions import MISSIONS, assert_connected
from tests.support import THOROUGH, peak_bytes, some

FIELD = fo.sets.Box(0, 100)


@pytest.mark.parametrize("cohesion", some([1, 0], 2))
@pytest.mark.parametrize("scene", ["biwi_eth", "crowds_zara01"])
def test_pedestrians_are_covered_as_well_with_no_collision(data, scene, cohesion):
    people = pedestrians.load(data("pedestrians") / f"{scene}.txt")
    start, seen = pedestrians.set_up(people, seed=0)
    settings = {"active": np.isfinite(seen[..., 0]), "max_step": 0.3, "radius": 1}
    apart, free = (
        fo.track(start, seen, cohesion=cohesion, separation=separation, **settings).paths
        for separation in (0.5, None)
    )
    coverage = pedestrians.true_coverage(apart, people), pedestrians.true_coverage(free, people)
    assert coverage[0] >= coverage[1] - 0.02
    assert closest_approach(free[:1000]) < 0.3
    for part in np.array_split(apart[5:], 20):  # The scattered starts may be too close.
        assert closest_approach(part) >= 0.5


@pytest.mark.parametrize("method", ["assignment", "sigmoid"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_tracker_is_safe_from_measured_positions(dim, method, rng):
    x, out = rng.uniform(0, 3, (20, dim)), np.empty((20, dim))
    tracker = fo.Tracker(x, 4, max_step=0.2, radius=1, separation=0.5, method=method)
    for tick in range(200):
        step = 0.2 if tick < 100 else 0.05
        tracker.update(max_step=step)
        moves = tracker.step(rng.uniform(0, 3, (4, dim)), positions=x) - x
        before, least = closest_approaches(x, moves)
        assert (least >= np.minimum(before, 0.5) - 1e-12).all()
        assert np.linalg.norm(moves, axis=1).max() <= step + 1e-12
        x = x + moves + 0.01 * rng.standard_normal(x.shape)
    targets = x[:4].copy()
    assert peak_bytes(lambda: tracker.step(targets, out=out)) < 1000


def test_a_separation_that_binds_nobody_changes_nothing():
    start, targets = np.array([[0.0, 0], [50, 0]]), np.tile([[3.0, 1], [47, 2]], (30, 1, 1))
    settings = {"max_step": 0.2, "radius": 1, "cohesion": 0}
    apart, free = (fo.track(start, targets, separation=it, **settings) for it in (0.5, None))
    assert_allclose(apart.paths, free.paths, atol=1e-9)


@pytest.mark.parametrize("radio_range", [None, 30])
def test_missions_are_safe_and_hardly_longer(radio_range):
    steps = []
    for seed in range(MISSIONS):
        landmarks = np.random.default_rng(seed).uniform(0, 100, (100, 2))
        start, settings = [[1, 1], [1, 3], [3, 1], [3, 3]], {"tau": 9.0, "seed": seed}
        apart, free = (
            fo.sensing.simulate(landmarks, start, radio_range=radio_range, **settings, **options)
            for options in ({"separation": 1, "workspace": FIELD}, {})
        )
        assert apart.success
        assert closest_approach(apart.paths) >= 1
        assert FIELD.contains(apart.paths.reshape(-1, 2)).all()
        assert_connected([apart], radio_range or np.inf)
        steps.append((apart.nit, free.nit))
    assert np.divide(*np.sum(steps, axis=0)) <= 1.2


@settings(max_examples=300 if THOROUGH else 10)
@given(st.integers(0, 2**32))
def test_a_cramped_team_keeps_all_its_guarantees_at_once(seed):
    """The landmarks lure it out of its workspace, and apart, and its radio barely spans a gap."""
    rng = np.random.default_rng(seed)
    dim, step, reach = rng.integers(2, 4), 10 ** rng.uniform(-1, 0.5), rng.uniform(1.1, 3)
    x = 1.05 * np.indices([2, 3, 1][:dim]).reshape(dim, -1).T
    room, landmarks = fo.sets.Box(-0.2, rng.uniform(2.2, 8)), rng.uniform(-20, 20, (5, dim))
    planner = str(rng.choice(["distributed", "centralized", "random_projections"]))
    options = {"max_step": step, "radio_range": reach, "workspace": room, "planner": planner}
    team = fo.sensing.Team(x, 5, tau=1e6, separation=1, rounds=5, **options)
    for _ in range(40):
        moves = team.step(landmarks + rng.standard_normal((6, 5, dim)))
        assert closest_approaches(x, moves)[1].min() >= 1
        assert np.linalg.norm(moves, axis=1).max() <= step
        x = x + moves
        assert room.contains(x).all()
        assert connected_components(cdist(x, x) <= reach)[0] == 1


def test_impossible_separations():
    with pytest.raises(ValueError, match="less than radio_range=2"):
        fo.sensing.Team([[0, 0], [1, 0]], 3, separation=2, radio_range=2)
    with pytest.raises(ValueError, match="dim must be 2 or 3"):
        fo.Tracker([[0], [1]], 1, max_step=1, radius=1, separation=0.5)
