"""The `race` fixture, which times flockopt against baselines, and the table of its ratios."""

import statistics
from time import perf_counter
from typing import NamedTuple

import pytest
from threadpoolctl import threadpool_limits

from bench.floors import FLOORS, SECTIONS

LAPS = 15
LAP_SECONDS = 0.02


class Row(NamedTuple):
    work: str
    baseline: str
    ours: float
    theirs: float
    ratio: float
    error: float | None


ROWS = pytest.StashKey[list[Row]]()
NOTES = pytest.StashKey[list[str]]()


def _stopwatch(function):
    """A function that measures the seconds of one call, from enough calls to fill a lap."""

    def lap(calls):
        began = perf_counter()
        for _ in range(calls):
            function()
        return (perf_counter() - began) / calls

    calls = max(1, int(LAP_SECONDS / lap(1)))
    return lambda: lap(calls)


@pytest.fixture
def race(benchmark, request):
    """Time `ours` against `theirs`, and fail if the ratio is below its floor.

    The two take turns, and the ratio is the median over the turns, so a machine whose speed
    drifts slows both alike. `units` is how many units of work one call of each does. `error` is
    the difference between their answers, which the caller has checked, or a function that gives it
    afterwards, or None if they have none in common. With `self_timed`, `theirs` returns the seconds
    that count, and with "both" so does `ours`. Slow work takes fewer `laps`.
    """

    def run(work, baseline, ours, theirs, *, error, units=(1, 1), self_timed=False, laps=LAPS):
        floor, _ = FLOORS[work, baseline]
        with threadpool_limits(1):
            benchmark.group = work
            benchmark.pedantic(ours, rounds=1 if laps < LAPS else LAPS)
            if benchmark.disabled:
                theirs()
                return
            our_lap = ours if self_timed == "both" else _stopwatch(ours)
            their_lap = theirs if self_timed else _stopwatch(theirs)
            turns = [(our_lap() / units[0], their_lap() / units[1]) for _ in range(laps)]
        ratio = statistics.median(b / a for a, b in turns)
        times = map(statistics.median, zip(*turns, strict=True))
        row = Row(work, baseline, *times, ratio, error() if callable(error) else error)
        benchmark.extra_info.update(row._asdict())
        request.config.stash.setdefault(ROWS, []).append(row)
        assert ratio >= floor, f"{work} is {ratio:.3g}x {baseline}, below its floor of {floor}x"

    return run


@pytest.fixture
def note(request):
    """Add a line below the table."""
    return request.config.stash.setdefault(NOTES, []).append


def _duration(seconds):
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def _times(ratio):
    return "" if not ratio else f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"


def pytest_terminal_summary(terminalreporter, config):
    if ROWS not in config.stash:
        return
    head = "Work", "Baseline", "flockopt", "Theirs", "Ratio", "Floor", "Goal", "Difference", ""
    lines = {}
    for work, baseline, ours, theirs, ratio, error in config.stash[ROWS]:
        floor, goal = FLOORS[work, baseline]
        verdict = "BELOW FLOOR" if ratio < floor else "below goal" if ratio < (goal or 0) else ""
        figures = _duration(ours), _duration(theirs), *map(_times, (ratio, floor, goal))
        difference = "" if error is None else f"{error:.0e}"
        lines[work, baseline] = work, baseline, *figures, difference, verdict
    widths = [max(map(len, column)) for column in zip(head, *lines.values(), strict=True)]
    for title, rows in SECTIONS.items():
        if measured := [lines[row] for row in rows if row in lines]:
            terminalreporter.section(f"speed: {title}")
            for line in head, *measured:
                terminalreporter.line("  ".join(map(str.ljust, line, widths)).rstrip())
    for line in config.stash.get(NOTES, []):
        terminalreporter.line(line)
