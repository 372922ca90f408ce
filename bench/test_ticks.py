"""A whole tick with new data, and how much its time varies."""

from time import perf_counter_ns

import numpy as np
import pytest

from bench import test_sensing, test_tracking
from bench.ticks import TICKS

MESSAGES = 100_000  # More rounds than a race takes.


def set_up(work, timed):
    return TICKS[work](MESSAGES * timed) if "node" in work else TICKS[work]()


@pytest.mark.parametrize(
    ("work", "baseline"),
    [(work, "NumPy") for work in TICKS] + [(w, "a Numba loop") for w in TICKS if "node" not in w],
)
def test_tick(race, benchmark, work, baseline):
    ours, theirs = (
        set_up(work, not benchmark.disabled) if baseline == "NumPy" else TICKS[work](True)
    )
    for _ in range(200):
        mine, its = ours(), theirs()
    if "node" in work:
        assert (mine[:20], len(mine)) == (its[:20], len(its))
        mine, its = np.frombuffer(mine[36:-4]), np.frombuffer(its[36:-4])
    error = abs(mine - its).max()
    assert error < (1e-2 if "default" in work else 1e-12)  # Its step is not the twin's.
    race(work, baseline, ours, theirs, error=error, caveat="given a step" * ("default" in work))


OTHERS = {**test_sensing.TICKS, "tracker tick": test_tracking.tracker_tick}


@pytest.mark.parametrize("work", [*TICKS, *OTHERS])
def test_percentiles(tabulate, benchmark, work):
    count = 20 if benchmark.disabled else 50_000
    tick = set_up(work, not benchmark.disabled)[0] if work in TICKS else OTHERS[work]()
    times = np.empty(count)
    benchmark.pedantic(tick, rounds=3)
    for k in range(count):
        began = perf_counter_ns()
        tick()
        times[k] = perf_counter_ns() - began
    median, rare = np.percentile(times, [50, 99.9]) / 1e3
    tabulate("tails", {"Tick": work, "Median, µs": f"{median:.3g}", "99.9%": f"{rare:.3g}"})
