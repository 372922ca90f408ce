"""A whole tick with new data, and how much its time varies."""

from time import perf_counter_ns

import numpy as np
import pytest

from bench import test_sensing, test_tracking
from bench.ticks import TICKS

MESSAGES = 100_000  # More rounds than a race takes.


def set_up(work, timed):
    return TICKS[work](MESSAGES * timed) if "node" in work else TICKS[work]()


@pytest.mark.parametrize("work", TICKS)
def test_tick_against_numpy(race, benchmark, work):
    ours, theirs = set_up(work, not benchmark.disabled)
    for _ in range(200):
        mine, its = ours(), theirs()
    if "node" in work:
        assert (mine[:20], len(mine)) == (its[:20], len(its))
        mine, its = np.frombuffer(mine[36:-4]), np.frombuffer(its[36:-4])
    error = abs(mine - its).max()
    assert error < (1e-2 if "default" in work else 1e-12)  # Its step is not the twin's.
    race(work, "NumPy", ours, theirs, error=error)


OTHERS = {**test_sensing.TICKS, "tracker tick": test_tracking.tracker_tick}


@pytest.mark.parametrize("work", [*TICKS, *OTHERS])
def test_percentiles(note, benchmark, work):
    count = 20 if benchmark.disabled else 50_000
    tick = set_up(work, not benchmark.disabled)[0] if work in TICKS else OTHERS[work]()
    times = np.empty(count)
    benchmark.pedantic(tick, rounds=3)
    for k in range(count):
        began = perf_counter_ns()
        tick()
        times[k] = perf_counter_ns() - began
    median, rare = np.percentile(times, [50, 99.9]) / 1e3
    note(f"{work}: median {median:.3g} µs, 99.9th percentile {rare:.3g} µs")
