import statistics
from time import perf_counter

import numpy as np

import flockopt as fo
from tests.support import most_halfspaces_by_milp, random_halfspaces

SIDE = 5.0


def test_subset_against_milp(race, benchmark):
    """Each lap is a new problem, in 2 to 5 dimensions by turns; the ratio is their median."""
    m, laps = (12 if benchmark.disabled else 60), 12
    rng = np.random.default_rng(1)
    problems = [random_halfspaces(rng, m, 2 + k % 4) for k in range(laps + 1)]
    families = [[*map(fo.sets.Halfspace, A, b), fo.sets.Box(-SIDE, SIDE)] for A, b in problems]
    shortfalls = []

    def ours():
        return len(fo.max_feasible_subset(families[len(shortfalls)], mandatory=[m]).selected) - 1

    def theirs():
        began = perf_counter()
        most = most_halfspaces_by_milp(*problems[len(shortfalls)], SIDE)
        seconds = perf_counter() - began
        shortfalls.append(most - ours())
        return seconds

    def error():
        assert max(shortfalls) <= 1
        return statistics.mean(shortfalls)

    work = "feasible subset of 60 half-spaces"
    race(work, "SciPy milp", ours, theirs, error=error, self_timed=True, laps=laps)


def test_a_thousand_sets(benchmark, note):
    A, b = random_halfspaces(np.random.default_rng(0), 1000, 5, planted=True)
    sets, began = list(map(fo.sets.Halfspace, A, b)), perf_counter()
    result = benchmark.pedantic(fo.max_feasible_subset, (sets,))
    assert len(result.selected) >= 666
    note(f"feasible subset of 1,000 half-spaces in 5 dimensions: {perf_counter() - began:.2f} s")
