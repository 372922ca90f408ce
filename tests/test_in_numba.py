"""Steppers as arguments of a user's Numba function: the same bits, and the same safety."""

import copy
import gc
import pickle
import sys
import threading

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import flockopt as fo
from tests.support import run_python

RING, F, Q = fo.Network.ring(4), *fo.sensing.constant_velocity(0.1, 1.0)


def both_ways(loop, steppers, *arguments):
    """The loop gives the same from Python and from Numba, and leaves the same state."""
    twins = copy.deepcopy(steppers)
    found, expected = numba.njit(nogil=True)(loop)(*steppers, *arguments), loop(*twins, *arguments)
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)
    assert list(map(pickle.dumps, steppers)) == list(map(pickle.dumps, twins))


def a_tracker(**options):
    return fo.Tracker(np.arange(8.0).reshape(4, 2), 3, max_step=0.3, radius=1.0, **options)


def test_a_tracker_and_a_collision_filter(rng):
    def loop(tracker, guard, targets, active):
        here, out = tracker.positions, np.empty((4, 2))
        for tick in range(len(targets)):
            if tick == 9:
                tracker.update(max_step=0.2, cohesion=0.0)
            wish = tracker.step(targets[tick], active[tick], positions=here)
            here = here + guard.step(here, wish - here, out)
        counts = np.array([tracker.nit, guard.nit])
        duals = np.concatenate((tracker.target_duals, tracker.speed_duals))
        return here, counts, duals, tracker.assignment, tracker.covered, guard.stuck

    guard = fo.CollisionFilter(4, 2, separation=0.5, max_step=0.3, workspace=fo.sets.Box(-9, 9))
    targets = np.asfortranarray(rng.normal(size=(30, 3, 2)), np.float32)
    both_ways(loop, [a_tracker(separation=0.4), guard], targets, rng.random((30, 3)) < 0.8)


def test_a_learner(rng):
    def loop(learner, goals):
        for goal in goals:
            last = learner.step(learner.x - goal)
        return last, learner.nit

    options = {"constraint": fo.sets.Ball(0, 1), "prediction": 0.5}
    learner = fo.OnlineGradientDescent(np.zeros(3), step_size=0.3, **options)
    both_ways(loop, [learner], rng.normal(size=(20, 3)))


@pytest.mark.parametrize(
    ("shape", "options"), [((4,), {}), ((4, 2), {"method": "robust", "links": fo.Links(loss=0.3)})]
)
def test_consensus(shape, options, rng):
    def loop(team, values):
        for now in values:
            team.update(values=now)
            last = team.step(2)
        return last, team.x_agents, team.nit

    both_ways(loop, [fo.Consensus(np.ones(shape), RING, **options)], rng.normal(size=(9, *shape)))


def test_a_kalman_filter(rng):
    def loop(fusion, z, seen, R):
        fusion.observe(np.ones((4, 3, 4)), information=np.eye(4))
        for tick in range(len(z)):
            fusion.predict(F, Q, control=np.arange(4.0))
            fusion.observe(z[tick], seen[tick], information=R, matrix=np.eye(2, 4))
            last = fusion.step(3)
        fusion.forget(np.arange(3) == 1)
        matrices = fusion.information, fusion.information_agents
        return last, fusion.x, fusion.x_agents, matrices[0], matrices[1], fusion.nit

    fusion = fo.sensing.InformationFilter(3, 4, RING, allow_disconnected=True)
    data = rng.normal(size=(9, 4, 3, 2)), rng.random((9, 4, 3)) < 0.5
    both_ways(loop, [fusion], *data, rng.uniform(1, 2, (4, 3, 1, 1)) * np.eye(2))


@numba.njit(nogil=True)
def follow(tracker, targets, ticks=1):
    for _ in range(ticks):
        tracker.step(targets)


@pytest.mark.parametrize("targets", [np.zeros((2, 2)), np.full((3, 2), np.nan)])
def test_bad_input_changes_nothing_and_keeps_no_reference(targets):
    tracker = a_tracker()
    before, references = pickle.dumps(tracker), sys.getrefcount(tracker.kernel)
    for _ in range(3):
        with pytest.raises(ValueError, match="targets"):
            follow(tracker, targets)
    assert (pickle.dumps(tracker), sys.getrefcount(tracker.kernel)) == (before, references)
    assert tracker.step(np.zeros((3, 2))).shape == (4, 2)


def test_a_stepper_in_use_is_refused():
    @numba.njit(nogil=True)
    def hold(tracker, flags):
        flags[0] = 1
        while not flags[1]:
            tracker.step(np.zeros((3, 2)))

    tracker, flags = a_tracker(), np.zeros(2)
    thread = threading.Thread(target=hold, args=(tracker, flags))
    thread.start()
    try:
        while thread.is_alive() and not flags[0]:
            thread.join(0.01)
        for call in tracker.step, lambda targets: follow(tracker, targets):
            with pytest.raises(RuntimeError, match="in the middle of a step"):
                call(np.zeros((3, 2)))
        with pytest.raises(RuntimeError, match="in the middle of a step"):
            tracker.update(radius=2.0)
    finally:
        flags[1] = 1
        thread.join()


def test_a_stepper_that_outlives_its_call_does_not_dangle():
    @numba.njit
    def keep(tracker):
        kept = numba.typed.List()
        kept.append(tracker)
        return kept

    kept = keep(a_tracker())
    gc.collect()
    with pytest.raises(RuntimeError, match="kept beyond the call"):
        numba.njit(lambda kept, other: kept[0].nit)(kept, a_tracker())


def test_a_later_argument_that_is_refused_frees_the_earlier():
    count, tracker = numba.njit(lambda a, b: a.nit + b.nit), a_tracker()
    own = fo.sets.Custom(lambda x: x, 2) & fo.sets.Box(0, 1)
    for stepper in (
        fo.OnlineGradientDescent(np.zeros(2)),
        fo.OnlineGradientDescent(np.zeros(2), step_size=1.0, constraint=own),
        fo.Consensus(np.zeros(4), RING, method="chebyshev"),
    ):
        with pytest.raises(TypeError, match="needs the interpreter"):
            count(tracker, stepper)
    assert count(tracker, a_tracker()) == 0


def test_the_users_function_is_cached(tmp_path):
    script = tmp_path / "loop.py"
    script.write_text(
        "import numba, numpy as np, flockopt as fo\n"
        "@numba.njit(cache=True)\n"
        "def tick(tracker): return tracker.step(np.ones((1, 2)))\n"
        "moved = tick(fo.Tracker(np.zeros((1, 2)), 1, max_step=0.1, radius=0.1)).any()\n"
        "print(moved, len(tick.stats.cache_hits))"
    )
    assert [run_python(script) for _ in range(2)] == ["True 0\n", "True 1\n"]
