"""Everyone gets there, and soon."""

import numpy as np
import pytest

import flockopt as fo
from flockopt._demo.collisions import groups
from flockopt.sets import Ball, Box, Halfspace
from tests.collisions.scenes import STEP, circle, random_scene, scattered, slowdown, sphere
from tests.support import THOROUGH

EAST, WEST, NORTH, SOUTH = (40, 0), (-40, 0), (0, 40), (0, -40)
# Runs are chaotic, so another processor's rounding changes them. These leave room for that.
SCENES = {
    "2 swap": (circle(2, 20), 1.1),
    "10 swap": (circle(10, 20), 1.3),
    "50 swap": (circle(50, 40), 1.5),
    "250 swap": (circle(250, 200), 1.3),
    "groups head on": (groups(5, 4.5, [EAST, WEST]), 1.6),
    "groups at right angles": (groups(5, 4.5, [EAST, NORTH]), 1.6),
    "tight groups head on": (groups(5, 3.2, [EAST, WEST]), 2),
    "four groups": (groups(5, 4.5, [EAST, WEST, NORTH, SOUTH]), 2),
    "100 swap across a sphere": (sphere(100, 20), 2),
    "2 swap vertically": ((np.outer([1, -1], [0, 0, 20.0]), np.outer([-1, 1], [0, 0, 20.0])), 1.1),
}


@pytest.mark.parametrize("name", SCENES)
def test_fixed_scenes(name):
    scene, most = SCENES[name]
    assert slowdown(*scene) <= most


@pytest.mark.parametrize(
    "options",
    [{"speed": STEP}, {"speed": STEP, "step": 3 * STEP}, {"step": 6 * STEP}, {"within": 0.01}],
    ids=["wishes of one step", "wishes of a third", "long steps", "to the very goal"],
)
def test_other_ways_to_wish(options):
    for scene in circle(50, 40), groups(5, 4.5, [EAST, WEST]), random_scene(0):
        assert slowdown(*scene, **options) <= 2


def test_random_scenes():
    ratios = [slowdown(*random_scene(seed)) for seed in range(100 if THOROUGH else 20)]
    assert max(ratios) <= 2
    assert np.percentile(ratios, 90) <= 1.3


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_noisy_positions(noise, rng):
    for scene in circle(50, 40), groups(5, 4.5, [EAST, WEST]), random_scene(0):
        assert slowdown(*scene, measure=lambda x: rng.normal(x, noise)) <= 2


def test_a_formation_is_filled_from_outside(rng):
    goals = 4.0 * np.indices((6, 6)).reshape(2, -1).T
    assert slowdown(scattered(rng, 36, 50) - 15, goals, within=0.01) <= 3


@pytest.mark.parametrize(
    "options",
    [
        {"obstacles": [Ball([0, 0], 8)]},
        {"obstacles": [Box([-5, -10], [5, 10])]},
        {"obstacles": [Box([-2, 6], [2, np.inf]), Box([-2, -np.inf], [2, -6])]},
        {"obstacles": [Halfspace([0, 1], -9), Halfspace([0, -1], -9)]},
        {"workspace": Box([-50, -7], [50, 7])},
    ],
    ids=["pillar", "block", "doorway", "corridor", "workspace"],
)
def test_groups_pass_obstacles(options):
    assert slowdown(*groups(4, 4.5, [EAST, WEST]), **options) <= 2.5


def test_who_is_stuck():
    """One is behind a wall, one wants out of the workspace, one is parked, and one is under way."""
    options = {"obstacles": [Halfspace([-1, 0], -2)], "workspace": Box(-99, [9, 40])}
    guard = fo.CollisionFilter(4, separation=1, max_step=0.2, **options)
    x = np.array([[0.0, 0], [-5, 39], [-5, 9], [-9, 0]])
    goals = np.array([[5.0, 0], [-5, 50], [-5, 9], [-90, 0]])
    assert not guard.stuck.any()
    for _ in range(80):
        x += guard.step(x, goals - x)
    assert guard.stuck.tolist() == [True, True, False, False]
    guard.update(obstacles=[], workspace=None)
    for _ in range(10):
        x += guard.step(x, goals - x)
    assert not guard.stuck.any()


def test_agents_with_no_room_to_separate_are_stuck():
    guard = fo.CollisionFilter(2, separation=1, max_step=0.2, workspace=Box(0, 0.3))
    x = np.array([[0.1, 0.1], [0.2, 0.2]])
    for _ in range(60):
        x += guard.step(x, 0 * x)
    assert guard.stuck.all()
