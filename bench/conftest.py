"""The fixtures that measure flockopt, and the report of what they found."""

import statistics
from collections import defaultdict
from time import perf_counter

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import flockopt as fo
from bench import manual
from bench.floors import FLOORS, HEADLINES, SECTIONS
from tests.support import DATA, THOROUGH

LAPS = 15
LAP_SECONDS = 0.02
RACES, TABLES, NOTES = defaultdict(dict), {}, {}


def _stopwatch(function):
    """A function that measures the seconds of one call, from enough calls to fill a lap."""

    def lap(calls):
        began = perf_counter()
        for _ in range(calls):
            function()
        return (perf_counter() - began) / calls

    calls = max(1, int(LAP_SECONDS / min(lap(1), lap(1))))
    return lambda: lap(calls)


@pytest.fixture
def race(benchmark, request):
    """Time `ours` against `theirs`, and fail if the ratio is below its floor.

    The two take turns, and the ratio is the median over the turns, so a machine whose speed
    drifts slows both alike. `units` is how many units of work one call of each does. `error` is
    the difference between their answers, which the caller has checked, or a function that gives it
    afterwards, or None if they have none in common. `caveat` says how what they give differs. With
    `self_timed`, `theirs` returns the seconds that count, and with "both" so does `ours`. Slow work
    takes fewer `laps`.
    """

    def run(
        work, baseline, ours, theirs, *, error, caveat="", units=(1, 1), self_timed=False, laps=LAPS
    ):
        floor = FLOORS[work][baseline]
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
        mine, its = map(statistics.median, zip(*turns, strict=True))
        found = {"ours": mine, "theirs": its, "ratio": ratio}
        found["error"] = error() if callable(error) else error
        found = {name: it if it is None else float(f"{it:.3g}") for name, it in found.items()}
        RACES[work][baseline] = found | {"caveat": caveat}
        benchmark.extra_info.update(found, baseline=baseline)
        assert ratio >= floor, f"{work} is {ratio:.3g}x {baseline}, below its floor of {floor}x"

    return run


@pytest.fixture(autouse=True)
def numba_loops_only_when_timed(request):
    compiles = "numba loop" in request.node.name.lower().replace("_", " ")
    if compiles and request.config.getoption("benchmark_disable") and not THOROUGH:
        pytest.skip("the baseline compiles afresh; see make test-thorough")


@pytest.fixture
def note(request, benchmark):
    """Give this test's line for the list of other figures."""
    return lambda line: benchmark.disabled or NOTES.update({request.node.name: line})


@pytest.fixture
def tabulate(benchmark):
    """Add a row to one of the manual's tables, as a dict from the headings to its cells."""

    def add(name, row):
        key, *cells = map(str, row.values())
        if not benchmark.disabled:
            TABLES.setdefault(name, {"head": list(row), "rows": {}})["rows"][key] = cells

    return add


@pytest.fixture(scope="session")
def lab():
    """The 54 motes of the Intel lab, linked within 6 m."""
    if not (path := DATA / "intel_lab" / "mote_locs.txt").exists():
        pytest.skip("the intel_lab data is not in ../shared/data")
    return fo.Network.from_positions(np.loadtxt(path, skiprows=1)[:, 1:], radius=6.0)


def pytest_collection_modifyitems(config, items):
    if config.getoption("headlines"):
        items[:] = [item for item in items if _is_a_headline(item)]


def _is_a_headline(item):
    """Whether its parameters, or else its mark, name a row of the README, and its best baseline."""
    names = [*getattr(getattr(item, "callspec", None), "params", {}).values()]
    names += [mark.args[0] for mark in item.iter_markers("row")]
    work = next((name for name in names if isinstance(name, str) and name in HEADLINES), None)
    if work is None or "percentiles" in item.name:
        return False
    return len(FLOORS[work]) == 1 or min(FLOORS[work], key=FLOORS[work].get) in names


def _report(terminal, title, head, lines):
    widths = [max(map(len, column)) for column in zip(head, *lines, strict=True)]
    terminal.section(title)
    for line in head, *lines:
        terminal.line("  ".join(map(str.ljust, line, widths)).rstrip())


def _line(work, baseline, ours, theirs, ratio, error, caveat):
    floor, difference = FLOORS[work][baseline], "" if error is None else f"{error:.0e}"
    figures = manual.duration(ours), manual.duration(theirs), manual.times(ratio, 3), f"{floor:g}x"
    return work, baseline, *figures, difference, "BELOW FLOOR" if ratio < floor else caveat


def pytest_terminal_summary(terminalreporter, config):
    head = "Work", "Baseline", "flockopt", "Theirs", "Ratio", "Floor", "Difference", ""
    for title, works in SECTIONS.items():
        measured = [(work, *race) for work in works for race in RACES.get(work, {}).items()]
        if lines := [_line(work, baseline, **race) for work, baseline, race in measured]:
            _report(terminalreporter, f"speed: {title}", head, lines)
    for name, table in TABLES.items():
        rows = [(key, *cells) for key, cells in table["rows"].items()]
        _report(terminalreporter, name, table["head"], rows)
    for line in NOTES.values():
        terminalreporter.line(line)
    if config.getoption("write_manual"):
        manual.write(RACES, TABLES, NOTES)
