"""The tracker as a component of someone's control loop."""

import _thread
import copy
import pickle
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

import flockopt as fo
from tests.support import THOROUGH, disguises, peak_bytes, run_python, seeds

EXAMPLES = Path(__file__).parents[2] / "examples"
START, TARGETS = fo.tracking.diverging_targets(5, 3, seed=0)


def make(**options):
    return fo.Tracker(
        **{"positions": START, "n_targets": 3, "max_step": 0.2, "radius": 0.54} | options
    )


def test_every_form_of_input():
    points = np.array([[1.0, 2.0], [3.0, 0.0], [-2.0, 1.0]])
    expected = make(positions=points).step(-points, np.array([True, False, True]))
    for form, negative in zip(disguises(points), disguises(-points), strict=True):
        out = np.empty((2, 3)).T
        assert make(positions=form).step(negative, [1, 0, 1], out, positions=form) is out
        assert_array_equal(out, expected)
        assert_array_equal(np.asarray(form, float), points)


def test_results_are_the_callers_own_and_out_may_be_the_input():
    tracker, twin, x = make(), make(), START.copy()
    results = [tracker.step(y) for y in TARGETS[:20]]
    for y, result in zip(TARGETS, results, strict=False):
        assert_array_equal(twin.step(y, out=x, positions=x), result)
    tracker.positions[:] = tracker.target_duals[:] = 0
    assert_array_equal(tracker.step(TARGETS[20]), twin.step(TARGETS[20]))


@pytest.mark.parametrize("method", ["assignment", "sigmoid"])
def test_a_refused_tick_changes_nothing(method):
    tracker = make(method=method)
    for y in TARGETS[:30]:
        tracker.step(y)
    before, out = pickle.dumps(tracker), np.zeros((5, 2))
    hole = TARGETS[30].copy()
    hole[2, 1] = np.nan
    for options, error, message in [
        ({"targets": hole}, ValueError, r"targets must be finite.*nan at index \[2, 1\].*active"),
        ({"targets": hole, "active": np.array([False, True, True])}, ValueError, "finite"),
        ({"targets": np.full((3, 2), 1e200)}, ValueError, "within 1e"),
        ({"targets": np.zeros((2, 3))}, ValueError, r"targets must have shape \(3, 2\)"),
        ({"targets": None}, TypeError, "targets must be"),
        ({"targets": np.zeros((3, 2), "M8[s]")}, TypeError, "targets must be"),
        ({"active": [0, 1, 2]}, ValueError, "active must hold True or False"),
        ({"active": np.ones(2, bool)}, ValueError, "active must have shape"),
        ({"positions": START * np.inf}, ValueError, "positions must be finite"),
        ({"out": np.empty((5, 2), np.float32)}, TypeError, "out must be"),
        ({"out": np.broadcast_to(START, (5, 2))}, ValueError, "out must be writable"),
    ]:
        with pytest.raises(error, match=message):
            tracker.step(**{"targets": TARGETS[30], "out": out} | options)
    with pytest.raises(ValueError, match="cohesion"):
        tracker.update(max_step=1, cohesion=-1)
    assert pickle.dumps(tracker) == before
    assert not out.any()


def test_an_update_equals_a_fresh_set_up():
    tracker, settings = make(), {"max_step": 0.1, "radius": 2, "cohesion": 0.3}
    tracker.update(**settings)
    assert_array_equal(tracker.step(TARGETS[99]), make(**settings).step(TARGETS[99]))


def test_copies_continue_by_themselves():
    tracker = make()
    for y in TARGETS[:30]:
        tracker.step(y)
    copies = copy.copy(tracker), copy.deepcopy(tracker), pickle.loads(pickle.dumps(tracker))
    expected = [tracker.step(y) for y in TARGETS[30:]]
    for other in copies:
        assert_array_equal([other.step(y) for y in TARGETS[30:]], expected)
        assert other.nit == len(TARGETS)


@given(seeds, st.sampled_from(["assignment", "sigmoid"]), st.integers(1, 6), st.integers(0, 6))
def test_a_pickle_from_any_tick_continues_bit_for_bit(seed, method, n, m):
    rng = np.random.default_rng(seed)
    tracker = make(positions=rng.integers(2, size=(n, 2)), n_targets=m, method=method)
    stored, active = copy.copy(tracker), np.ones(m, bool)
    for targets in rng.integers(-1, 2, (8, m, 2)).cumsum(axis=0):  # Whole numbers make ties.
        active ^= rng.random(m) < 0.1
        stored = pickle.loads(pickle.dumps(stored))
        for name in "covered", "assignment", "target_duals", "speed_duals", "nit":
            assert_array_equal(getattr(stored, name), getattr(tracker, name))
        assert_array_equal(stored.step(targets, active), tracker.step(targets, active))


def test_many_ticks_leave_memory_flat():
    tracker, out, frames, active = make(), np.empty((5, 2)), list(TARGETS), np.ones(3, bool)

    def run(ticks):
        for tick in range(ticks):
            tracker.step(frames[tick % 300], active, out)

    run(300)  # NumPy caches a little on an array's first use as a buffer.
    assert peak_bytes(lambda: run(1_000_000 if THOROUGH else 50_000)) < 20_000


def test_ctrl_c_stops_a_huge_assignment_and_moves_nobody(rng):
    start = rng.random((6000, 2))
    tracker = fo.Tracker(start, 6000, max_step=0.1, radius=1)
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        tracker.step(np.zeros((6000, 2)))
    assert tracker.nit == 0
    assert_array_equal(tracker.positions, start)
    tracker.step(start)
    assert_array_equal(tracker.assignment, np.arange(6000))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"positions": [1, 2]}, ValueError, r"positions must have shape \(n, dim\)"),
        ({"positions": np.empty((0, 2))}, ValueError, "positions must have shape"),
        ({"n_targets": -1}, ValueError, "n_targets must be at least 0"),
        ({"n_targets": 10**14}, MemoryError, "GB"),
        ({"max_step": 0}, ValueError, "max_step must be positive"),
        ({"radius": 1e200}, ValueError, "radius must be between"),
        ({"cohesion": np.nan}, ValueError, "cohesion must be finite"),
        ({"method": "greedy"}, ValueError, "method must be one of"),
        ({"steepness": 3}, ValueError, "need method='sigmoid'"),
    ],
)
def test_bad_settings(options, error, message):
    with pytest.raises(error, match=message):
        make(**options)


def test_bad_recordings():
    with pytest.raises(ValueError, match=r"targets must have shape \(ticks, m, 2\), got \(3, 2\)"):
        fo.track(START, TARGETS[0], max_step=1, radius=1)
    with pytest.raises(ValueError, match="mark absent ones"):
        fo.track(START, TARGETS * np.nan, max_step=1, radius=1)


def test_plot_and_animation(tmp_path):
    result = fo.track(START[:2], TARGETS[:60], max_step=0.2, radius=0.54)
    agents, covered, missed = (line.get_xydata() for line in fo.plot.tracking(result).lines[:3])
    assert_array_equal(agents, result.paths[-1])
    assert (len(covered), len(missed)) == (2, 1)
    fo.plot.animate_tracking(result, every=20).save(tmp_path / "run.gif", writer="pillow")
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 3


def test_pedestrian_example(data):
    printed = run_python(EXAMPLES / "pedestrians.py", data("pedestrians") / "biwi_eth.txt")
    assert printed.startswith("cohesion   1: coverage 0.8")


def test_another_extension_ticks_without_the_gil(tmp_path, monkeypatch):
    pytest.importorskip("Cython")  # Under emulation there is no compiler.
    monkeypatch.setenv("CFLAGS", "-O0")  # It compiles far sooner.
    shutil.copytree(EXAMPLES / "embedded", tmp_path, dirs_exist_ok=True)
    run_python("setup.py", "build_ext", "--inplace", cwd=tmp_path)
    script = """
import control_loop, flockopt as fo, numpy as np
start, targets = fo.tracking.diverging_targets(50, 10, seed=0)
tracker = fo.Tracker(start, 10, max_step=0.2, radius=0.54)
refused = control_loop.follow(tracker, np.insert(targets, 7, np.nan, axis=0))
expected = fo.track(start, targets, max_step=0.2, radius=0.54).paths[-1]
print(refused, tracker.nit, np.array_equal(tracker.positions, expected))
"""
    assert run_python("-c", script, cwd=tmp_path) == "1 300 True\n"
