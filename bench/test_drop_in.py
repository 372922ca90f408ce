"""`CvxpySolver` in place of Clarabel, on problems that others wrote; and blocks of every size."""

import statistics
from time import perf_counter

import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from threadpoolctl import threadpool_limits

import flockopt as fo
from bench import manual
from tests.lmi import suites
from tests.support import DATA, peak_bytes, random_lmis

# Floors on our time over Clarabel's, after an allowance in seconds.
MEDIAN, WORST, ALLOWANCE = 1.3, 3.0, 2e-4
LARGEST_STEP = 2.0  # In time or memory, from one size of block to the next.

SUITES = {
    "Maros-Meszaros": ("maros_meszaros", suites.QUADRATIC, ".mat", suites.maros_meszaros),
    "SDPLIB": ("sdplib", list(suites.SEMIDEFINITE), ".dat-s", suites.sdplib),
}


def in_turns(calls, seconds):
    """The median time of each call, and what it returned. They take turns for about so long."""
    times, deadline = [], perf_counter() + seconds
    while not times or perf_counter() < deadline:
        laps, results = [], []
        for call in calls:
            began = perf_counter()
            results.append(call())
            laps.append(perf_counter() - began)
        times.append(laps)
    return np.median(times, axis=0), results


@pytest.mark.parametrize("suite", SUITES)
def test_against_clarabel(suite, benchmark, tabulate, note):
    folder, names, suffix, read = SUITES[suite]
    if not (DATA / folder).exists():
        pytest.skip(f"the {folder} data is not in ../shared/data")
    solvers, ratios, charged = (fo.lmi.CvxpySolver(), CLARABEL()), [], []
    for name in names[:1] if benchmark.disabled else names:
        data = read(DATA / folder / f"{name}{suffix}").get_problem_data(solvers[0])[0]
        calls = [
            lambda it=it, data=data: it.solve_via_data(data, False, False, {}) for it in solvers
        ]
        with threadpool_limits(1):
            (mine, its), (ours, theirs) = in_turns(calls, 0.0 if benchmark.disabled else 0.5)
        assert ours.status.removeprefix("Almost") == str(theirs.status).removeprefix("Almost")

        remark = ""
        if ours.status.endswith("Solved"):
            optimum = suites.SEMIDEFINITE.get(name, ours.obj_val)
            assert ours.obj_val == pytest.approx(optimum, rel=1e-4)
            difference = abs(theirs.obj_val - ours.obj_val) / max(abs(ours.obj_val), 1)
            if str(theirs.status) != "Solved":
                remark = "neither gets seven digits"
            elif difference > 1e-6:
                remark = f"Clarabel's optimum is off by {difference:.0e}"
        ratios.append(mine / its)
        if "is off" not in remark:  # There, the time buys digits.
            charged.append((mine - ALLOWANCE) / its)
        row = {"Problem": name, "flockopt": manual.duration(mine), "Clarabel": manual.duration(its)}
        tabulate(suite, row | {"Our time over theirs": f"{mine / its:.2g}", "Remark": remark})

    benchmark.pedantic(calls[0], rounds=1)
    note(
        f"On {suite}, `CvxpySolver` takes a median of {statistics.median(ratios):.2g} times "
        f"Clarabel's time, and at worst {max(ratios):.2g} times."
    )
    if not benchmark.disabled:
        assert statistics.median(charged) <= MEDIAN
        assert max(charged) <= WORST


def test_blocks_of_every_size(benchmark, note):
    def measured(p):
        rng = np.random.default_rng(0)
        problem = *random_lmis(rng, 100, 10, p), rng.standard_normal(10)
        with threadpool_limits(1):
            (seconds,), (result,) = in_turns([lambda: fo.lmi.solve(*problem)], 1.0 * timed)
        assert result.success
        return seconds, peak_bytes(lambda: fo.lmi.solve(*problem))

    timed = not benchmark.disabled
    figures = np.array([measured(p) for p in (range(20, 61) if timed else (20, 21))])
    time_step, memory_step = np.exp(abs(np.diff(np.log(figures), axis=0)).max(axis=0))
    benchmark.pedantic(lambda: measured(20), rounds=1)
    note(
        f"100 blocks in 10 variables take {manual.duration(figures[0, 0])} at size 20, and "
        f"{manual.duration(figures[-1, 0])} and {manual.volume(figures[-1, 1])} at size 60. From "
        f"one size to the next, time changes by at most {time_step:.1f} times, and memory by "
        f"{memory_step:.1f}."
    )
    assert not timed or max(time_step, memory_step) <= LARGEST_STEP
