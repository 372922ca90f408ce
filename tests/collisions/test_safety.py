"""The guarantee."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

import flockopt as fo
from flockopt.sets import Ball, Box, Halfspace, L1Ball
from tests.collisions.scenes import closest_approach, closest_approaches
from tests.support import THOROUGH


def hostile(rng, x, step):
    """Wishes to ram the nearest agent, to crush the centre, or for anything at all."""
    nearest = (cdist(x, x) + np.diag(np.full(len(x), np.inf))).argmin(axis=1)
    anything = step * rng.standard_normal(x.shape) * 10 ** rng.uniform(-3, 3, (len(x), 1))
    return 1e3 * (x[nearest] - x), x.mean(axis=0) - x, anything, 0 * x


def some_obstacles(rng, centre, side):
    """Sets, each with its signed distance."""
    (a, b), radius = centre + side * rng.uniform(-1, 1, (2, len(centre))), side * rng.random() / 2
    half, normal = side * rng.random(len(centre)) ** 3, rng.standard_normal(len(centre))
    normal /= np.linalg.norm(normal)
    offset = normal @ centre - side / 2

    def to_box(x):
        beyond = abs(x - b) - half
        return np.linalg.norm(np.maximum(beyond, 0), axis=-1) + np.minimum(beyond.max(axis=-1), 0)

    return [
        (Ball(a, radius), lambda x: np.linalg.norm(x - a, axis=-1) - radius),
        (Box(b - half, b + half), to_box),
        (Halfspace(normal, offset), lambda x: x @ normal - offset),
    ]


@settings(max_examples=1500 if THOROUGH else 40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_nothing_gets_closer_than_allowed(seed):
    rng = np.random.default_rng(seed)
    n, dim, separation = rng.integers(2, 70), rng.integers(2, 4), 10 ** rng.uniform(-3, 6)
    step = separation * 10 ** rng.uniform(-1.5, 1)
    side = separation * n ** (1 / dim) * rng.choice([0.01, 0.5, 1, 2])
    centre = side * rng.choice([0, 1e3]) * rng.standard_normal(dim)
    x = centre + side * rng.uniform(-1, 1, (n, dim))
    if rng.random() < 0.3:  # Some touch exactly, and some stand at one point.
        x = separation * np.round(x / separation)
    obstacles = some_obstacles(rng, centre, side)[: rng.integers(4)]
    shapes = [None, Box(centre - side, centre + side), Ball(centre, side), L1Ball(centre, side)]
    workspace = shapes[rng.integers(4)]
    options = {"obstacles": [shape for shape, _ in obstacles], "workspace": workspace}
    guard = fo.CollisionFilter(n, dim, separation=separation, max_step=step, **options)

    for tick in range(20):
        if tick % 5 == 0:
            kind = rng.integers(4)
        moves = guard.step(x, hostile(rng, x, step)[kind])
        rounding = 1e-13 * (abs(x).max() + step + separation)
        assert np.linalg.norm(moves, axis=1).max() <= step
        for done in moves, moves * rng.random((n, 1)):
            before, least = closest_approaches(x, done)
            assert (least >= np.minimum(before, separation) - rounding).all()
        along = x + np.linspace(0, 1, 9)[:, None, None] * moves
        for _, distance in obstacles:
            assert (distance(along) >= np.minimum(distance(x), separation / 2) - rounding).all()
        if workspace:
            assert (workspace.distance(x + moves) <= workspace.distance(x) + rounding).all()
        x = x + moves


@pytest.mark.parametrize("dim", [2, 3])
def test_rounding_never_eats_into_the_separation(dim, rng):
    x = 1e6 + 1.5 * np.indices([4] * dim).reshape(dim, -1).T
    guard, corner = fo.CollisionFilter(len(x), dim, separation=1, max_step=0.3), x[0].copy()
    guard.update(workspace=Box(corner - 0.1, np.inf))
    for _ in range(300):
        x += guard.step(x, corner - 5 - x)
        assert pdist(x).min() >= 1
        assert (x >= corner - 0.1).all()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("n", [2, 16, 17, 32, 33, 64, 65, 128, 129, 1000])
def test_the_grid_finds_every_pair(n, dim, rng):
    """Distant pairs in every direction, each of which would meet unless it were found."""
    first = rng.uniform(-1e6, 1e6, (n // 2 + 1, dim))
    for _ in range(10):
        apart = rng.standard_normal(first.shape)
        apart *= rng.uniform(1, 3, (len(first), 1)) / np.linalg.norm(apart, axis=1, keepdims=True)
        x = np.stack([first, first + apart], axis=1).reshape(-1, dim)[:n]
        wishes = np.stack([apart, -apart], axis=1).reshape(-1, dim)[:n]
        moves = fo.CollisionFilter(n, dim, separation=1, max_step=1).step(x, wishes)
        assert closest_approaches(x, moves, np.arange(n // 2 * 2).reshape(-1, 2))[1].min() >= 1


@pytest.mark.parametrize("pull", [0, 1])
@pytest.mark.parametrize("scatter", [0, 1e-9, 0.3])
@pytest.mark.parametrize(("n", "dim"), [(2, 2), (50, 2), (50, 3), (300 if THOROUGH else 100, 2)])
def test_a_clump_soon_separates(n, dim, scatter, pull, rng):
    """Even if all wish to stay at one point. It comes apart layer by layer."""
    x = scatter * rng.standard_normal((n, dim))
    guard = fo.CollisionFilter(n, dim, separation=1, max_step=0.25)
    while pdist(x).min() < 1 and guard.nit < 10 + 2 * n:
        x += guard.step(x, -pull * x)
    assert pdist(x).min() >= 1


def test_a_clump_in_a_corner_among_parked_agents_separates(rng):
    parked = 1.01 * np.indices((6, 6)).reshape(2, -1).T
    x = np.vstack([parked, 1e-3 * rng.random((30, 2))])
    guard = fo.CollisionFilter(len(x), separation=1, max_step=0.25, workspace=Box(0, 30))
    while pdist(x).min() < 1 and guard.nit < 300:
        x += guard.step(x, 0 * x)
    assert pdist(x).min() >= 1


def test_agents_leave_obstacles_and_enter_the_workspace():
    obstacles = [Ball([0, 0], 1), Box([3, -1], [5, 1]), Halfspace([0, 1], -4)]
    x = np.array([[0.0, 0], [4, 0], [0, -6], [20, 20]])
    for workspace in Box(-9, 9), Ball(0, 9), L1Ball(0, 9), Ball(0, 9) & Box(-8, 5):
        options = {"obstacles": obstacles, "workspace": workspace}
        guard, y = fo.CollisionFilter(4, separation=1, max_step=0.5, **options), x.copy()
        for _ in range(60):
            y += guard.step(y, 0 * y)
        assert min(obstacle.distance(y).min() for obstacle in obstacles) >= 0.5
        assert workspace.contains(y).all()


def test_wishes_that_trouble_nobody_are_kept(rng):
    x, wishes = 3.0 * np.indices((5, 5)).reshape(2, -1).T, rng.uniform(-0.3, 0.3, (25, 2))
    guard = fo.CollisionFilter(25, separation=1, max_step=0.5, workspace=Box(-1, 13))
    assert_array_equal(guard.step(x, wishes), wishes)
    assert_array_equal(guard.step(x / 2.99, 0 * x), 0)
    far = guard.step(x, 1e9 * wishes)
    assert_allclose(far, 0.5 * wishes / np.linalg.norm(wishes, axis=1, keepdims=True))


@pytest.mark.parametrize("unit", [2.0**-300, 2.0**300])
@pytest.mark.parametrize("dim", [2, 3])
def test_no_unit_of_length(dim, unit, rng):
    def run(k):
        options = {"obstacles": [Ball(0, k)], "workspace": Box(-5 * k, 5 * k)}
        guard = fo.CollisionFilter(30, dim, separation=k, max_step=k / 4, **options)
        x = k * start
        for _ in range(40):
            x += guard.step(x, -k * start - x)
        return x / k

    start = rng.uniform(-5, 5, (30, dim))
    assert_array_equal(run(unit), run(1.0))


@pytest.mark.parametrize("separation", [1e-100, 1, 1e100])
@pytest.mark.parametrize("step", [1e-100, 1, 1e100])
def test_extreme_numbers_give_finite_moves(separation, step, rng):
    x, wishes = rng.choice([0, 1e-300, 1e-100, 1, -1, 1e100, -1e100], (2, 40, 3))
    options = {"obstacles": [Ball(0, 1), Box(1, np.inf)], "workspace": Ball(0, 1e100)}
    guard = fo.CollisionFilter(40, 3, separation=separation, max_step=step, **options)
    for _ in range(3):
        assert np.linalg.norm(guard.step(x, wishes), axis=1).max() <= step


def test_a_wider_separation_allows_for_errors_in_the_positions(rng):
    """The manual's rule: with errors of up to e, add 2 e, and a step's worth for each tick."""
    error, x = 0.05, 2.0 * np.indices((4, 4)).reshape(2, -1).T
    guard, paths = fo.CollisionFilter(16, separation=1 + 2 * error, max_step=0.2), [x]
    for _ in range(300):
        noise = rng.standard_normal(x.shape)
        noise *= error / np.linalg.norm(noise, axis=1, keepdims=True)
        paths.append(x := x + guard.step(x + noise, 3 - x))
    assert closest_approach(np.array(paths)) >= 1


def test_agents_outside_a_slanted_corner_get_no_farther_out():
    rng, workspace = np.random.default_rng(0), Box(-1, 1) & Halfspace([1, 1], 0)
    guard = fo.CollisionFilter(30, separation=1, max_step=0.5, workspace=workspace)
    for x, wishes in rng.uniform(-3, 3, (200, 2, 30, 2)):
        after = workspace.distance(x + guard.step(x, wishes))
        assert (after <= workspace.distance(x) + 1e-12).all()
