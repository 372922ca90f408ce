"""The filter as an object."""

import _thread
import copy
import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import flockopt as fo
from flockopt.sets import Ball, Box, Custom, Halfspace, Simplex
from tests.collisions.scenes import circle
from tests.support import peak_bytes

SETTINGS = {"separation": 3.0, "max_step": 0.5}
START, GOALS = circle(12, 9)


def run(guard, x=START, ticks=12):
    for _ in range(ticks):
        x = x + guard.step(x, GOALS - x)
    return x


def test_a_tick_allocates_no_array(rng):
    x, wishes, out = rng.uniform(0, 150, (3, 2000, 2))
    guard = fo.CollisionFilter(2000, obstacles=[Ball(50, 9)], workspace=Ball(0, 200), **SETTINGS)
    assert guard.step(x, wishes, out) is out
    assert peak_bytes(lambda: guard.step(x, wishes, out)) < 1000


def test_out_may_be_an_argument_or_strided():
    expected = fo.CollisionFilter(12, **SETTINGS).step(START, GOALS - START)
    x, wishes = START.copy(), GOALS - START
    for arguments in (
        (x, wishes, np.empty((2, 12)).T),
        (x, wishes.copy(), x),
        (START, wishes, wishes),
    ):
        assert fo.CollisionFilter(12, **SETTINGS).step(*arguments) is arguments[2]
        assert_array_equal(arguments[2], expected)


def test_copies_continue_in_the_middle_of_a_jam():
    def fresh():
        return fo.CollisionFilter(12, obstacles=[Box(-1, 1)], workspace=Ball(0, 10), **SETTINGS)

    guard = fresh()
    x = run(guard)
    others = copy.copy(guard), pickle.loads(pickle.dumps(guard))
    expected = run(guard, x)
    for other in others:
        assert_array_equal(run(other, x), expected)
        assert other.nit == 24
    assert not np.array_equal(run(fresh(), x), expected)


def test_an_update_equals_a_fresh_set_up():
    options = SETTINGS | {"obstacles": [Ball(0, 1)], "workspace": Box(-8, 8)}
    guard = fo.CollisionFilter(12, separation=1, max_step=9, obstacles=[Box(0, 5)] * 3)
    for name, value in options.items():
        guard.update(**{name: value})
    assert_array_equal(run(guard), run(fo.CollisionFilter(12, **options)))


def test_refused_calls_change_nothing():
    guard, twin = (fo.CollisionFilter(12, **SETTINGS) for _ in range(2))
    x = run(guard)
    for call, message in [
        (lambda: guard.step(x * np.nan, x), "positions must be finite"),
        (lambda: guard.step(x, x * 1e200), "moves must be finite and within"),
        (lambda: guard.step(x[1:], x), r"positions must have shape \(12, 2\)"),
        (lambda: guard.update(obstacles=[Ball(0, 5)], max_step=0), "max_step must be positive"),
        (lambda: guard.update(separation=1, workspace=Ball([0, 0, 0], 1)), "workspace has dim 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_array_equal(run(guard, x), run(twin, run(twin)))


def test_an_error_in_your_workspace_reaches_you_and_loses_nothing():
    faults = []

    def project(x):
        if faults:
            faults.pop()()
        return np.clip(x, -8, 8)

    guard, twin = (fo.CollisionFilter(12, workspace=Custom(project, 2), **SETTINGS) for _ in "ab")
    x = run(guard)
    for fault, error in [
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: guard.update(workspace=None), RuntimeError),
        (lambda: guard.step(x, x), RuntimeError),
    ]:
        faults.append(fault)
        with pytest.raises(error):
            guard.step(x, x)
    assert_array_equal(run(guard, x), run(twin, run(twin)))


@pytest.mark.parametrize("kind", ["filter", "tracker"])
def test_ctrl_c_stops_a_tick_of_a_huge_clump(kind):
    x = np.zeros((200_000, 2))
    if kind == "filter":
        stepper, arguments = fo.CollisionFilter(len(x), **SETTINGS), (x, x)
    else:
        stepper, arguments = fo.Tracker(x, 1, radius=1, **SETTINGS), (x[:1],)
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        stepper.step(*arguments)
    assert stepper.nit == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dim": 1}, ValueError, "dim must be 2 or 3"),
        ({"n_agents": 0}, ValueError, "n_agents must be at least 1"),
        ({"n_agents": 10**12}, MemoryError, "GB"),
        ({"separation": 0}, ValueError, "separation must be positive"),
        ({"obstacles": Ball(0, 1)}, TypeError, "obstacles must be a list"),
        ({"obstacles": [Simplex()]}, TypeError, r"obstacles\[0\] must be a Ball, a Box"),
        ({"obstacles": [Halfspace([1, 0, 0], 0)]}, ValueError, r"obstacles\[0\] has dim 3"),
        ({"obstacles": [Box(-np.inf, np.inf)]}, ValueError, "must leave some room"),
        ({"obstacles": [Ball(1e200, 1)]}, ValueError, r"within 1e\+100"),
        ({"workspace": Ball(1e200, 1)}, ValueError, r"within 1e\+100"),
        ({"workspace": (0, 1)}, TypeError, "workspace must be a set"),
        ({"workspace": Box(0, 1) & Box(2, 3)}, ValueError, "empty"),
    ],
)
def test_bad_settings(options, error, message):
    with pytest.raises(error, match=message):
        fo.CollisionFilter(**{"n_agents": 2} | SETTINGS | options)
