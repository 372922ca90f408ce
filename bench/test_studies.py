"""How well the robots do their jobs: the manual's tables on tracking, estimation and sensing."""

from functools import cache

import numpy as np
import pytest

import flockopt as fo
from examples import follow_pedestrians, pedestrians
from flockopt._demo.tracking import pursuit
from tests.sensing.test_missions import LIMITED, missions
from tests.sensing.test_moving import cameras
from tests.support import DATA

SCENES = "biwi_eth", "crowds_zara01"
loaded = cache(pedestrians.load)


@pytest.fixture
def on_both_scenes(benchmark):
    """Gives a table's cells, from a function of the people in a scene."""
    if not (DATA / "pedestrians").exists():
        pytest.skip("the pedestrians data is not in ../shared/data")
    ticks = 150 if benchmark.disabled else None
    scenes = {name: loaded(DATA / "pedestrians" / f"{name}.txt")[:ticks] for name in SCENES}
    return lambda cell: benchmark.pedantic(lambda: {f"`{k}`": cell(it) for k, it in scenes.items()})


TRACKERS = {
    "`cohesion=1`, the default": {},
    "`cohesion=0.1`": {"cohesion": 0.1},
    "`cohesion=0`": {"cohesion": 0},
    "`cohesion=1`, `separation=0.5`": {"separation": 0.5},
    "`cohesion=0`, `separation=0.5`": {"cohesion": 0, "separation": 0.5},
    "Assignment and straight pursuit": None,
}


@pytest.mark.parametrize("tracker", TRACKERS)
def test_covering_pedestrians(tabulate, on_both_scenes, tracker):
    def cell(people):
        (start, seen), step = pedestrians.set_up(people, seed=0), pedestrians.MAX_STEP
        if (options := TRACKERS[tracker]) is None:
            paths = np.array([x for x, _ in pursuit(start, seen, step)])
        else:
            settings = {"active": np.isfinite(seen[..., 0]), "radius": pedestrians.RADIUS}
            paths = fo.track(start, seen, max_step=step, **settings, **options).paths
        coverage = pedestrians.true_coverage(paths, people)
        assert coverage > 0.75
        return f"{coverage:.3f}, {np.sqrt(paths.var(axis=1).sum(axis=1)).mean():.1f} m"

    tabulate("cohesion", {"Coverage, spread": tracker} | on_both_scenes(cell))


@pytest.mark.parametrize("knowledge", ["The estimates", "With perfect knowledge"])
def test_following_pedestrians(tabulate, on_both_scenes, knowledge):
    def cell(people):
        if "estimates" in knowledge:
            paths = np.array([robots for robots, *_ in follow_pedestrians.follow(people)])
        else:
            start, present = follow_pedestrians.lattice(people), np.isfinite(people[..., 0])
            paths = fo.track(start, people, active=present, **follow_pedestrians.TEAM).paths
        coverage = pedestrians.true_coverage(paths, people)
        assert coverage > 0.85
        return f"{coverage:.3f}"

    tabulate("following", {"Following": knowledge} | on_both_scenes(cell))


@pytest.mark.parametrize("noise", [1.0, 0.1])
def test_cameras_on_a_grid(tabulate, benchmark, noise):
    error, nees = benchmark.pedantic(cameras, (noise, 20 if benchmark.disabled else 2000))
    for conservative in False, True:
        assert error[conservative, 10] < 1.1
        cells = {
            head: f"{error[conservative, k]:.2f}, {nees[conservative, k]:.1f}"
            for head, k in [("1 round", 1), ("3", 3), ("10", 10)]
        }
        tabulate("cameras", {"Noise": f"{noise:g} m" + ", conservative" * conservative} | cells)


PLANNERS = {
    '`"distributed"`, the default': {},
    '`"random_projections"`': {"planner": "random_projections"},
    '`"centralized"`': {"planner": "centralized"},
    "Default, 1 m apart": {"separation": 1, "workspace": fo.sets.Box(0, 100)},
    "Default, 10 m radio range": {"radio_range": 10},
    "Default, 20 m sensing range": LIMITED,
}


@pytest.mark.parametrize("setting", PLANNERS)
def test_missions(tabulate, benchmark, setting):
    count = 1 if benchmark.disabled else 20
    results, steps = benchmark.pedantic(missions, (count,), PLANNERS[setting])
    errors = np.array([result.estimates - result.landmarks for result in results])
    information = np.array([result.information for result in results])
    within = np.mean(np.linalg.norm(errors, axis=2) <= 1)
    squared = np.einsum("kia,kiab,kib->ki", errors, information, errors).mean()
    assert within > 0.95
    row = {
        "Setting": setting,
        "Median steps": f"{np.median(steps):.0f}",
        "Worst": max(steps),
        "Within 1 m": f"{within:.1%}",
        "Mean squared error": f"{squared:.2f}",
    }
    tabulate("planners", row)
