import statistics
from itertools import product
from time import perf_counter

import numpy as np
import pytest

import flockopt as fo
from tests.feasibility.test_subset import ARP, problem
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
    race(
        work,
        "SciPy milp",
        ours,
        theirs,
        error=error,
        caveat="proves its maximum",
        self_timed=True,
        laps=laps,
    )


def test_a_thousand_sets(benchmark, note):
    A, b = random_halfspaces(np.random.default_rng(0), 1000, 5, planted=True)
    sets, began = list(map(fo.sets.Halfspace, A, b)), perf_counter()
    result = benchmark.pedantic(fo.max_feasible_subset, (sets,))
    assert len(result.selected) >= 666
    seconds = perf_counter() - began
    note(f"A feasible subset of 1,000 half-spaces in 5 dimensions takes {seconds:.1f} s.")


@pytest.mark.parametrize(
    ("kind", "m", "dims", "each"),
    [
        ("half-spaces", 30, 5, 40),
        ("half-spaces", 60, 4, 40),
        ("balls", 30, 5, 16),
        ("balls", 60, 4, 12),
    ],
)
def test_how_often_a_maximum_is_found(tabulate, benchmark, kind, m, dims, each):
    """Against brute force. Every other problem has a planted subset."""
    rng, found = np.random.default_rng(2), []

    def solve_all():
        for dim, k in (
            product([2], [0]) if benchmark.disabled else product(range(2, dims + 1), range(each))
        ):
            sets, most = problem(rng, kind, m, dim, k % 2)
            results = (fo.max_feasible_subset(sets(1, 0), method=way) for way in ("search", ARP))
            found.append([len(result.selected) == most for result in results])

    benchmark.pedantic(solve_all)
    ours, published = np.mean(found, axis=0)
    assert ours > 0.9
    sizes = {"Sets": f"{m} {kind}", "Dimensions": f"2 to {dims}", "Problems": len(found)}
    tabulate("maxima", sizes | {"The search": f"{ours:.0%}", "Contraction": f"{published:.0%}"})


CASES = {
    "a": "100 sensors",
    "b": "with all 16 candidates",
    "c": "with the admitted ones, cold",
    "d": "the same, warm",
}


def test_the_sensor_study(tabulate, benchmark):
    seeds, study = range(1 if benchmark.disabled else 30), fo.feasibility.sensor_study
    fair = benchmark.pedantic(lambda: [study(seed=seed) for seed in seeds])
    biased = [study(seed=seed, bias=0.3, tol=0.02) for seed in seeds]
    for each in fair:
        assert each.pivot.admitted.tolist() == np.flatnonzero(~each.faulty[100:]).tolist()
    for name, title in CASES.items():
        cases, shifted = ([each.cases[name] for each in some] for some in (fair, biased))
        row = {
            "Case, over 30 seeds": f"{name}: {title}",
            "Mean loss": f"{np.mean([case.mean_loss for case in cases]):.4f}",
            "Optimum's error": f"{np.mean([case.optimum_error for case in cases]):.4f}",
            "With `bias=0.3`": f"{np.mean([case.optimum_error for case in shifted]):.3f}",
            "Median rounds": f"{np.median([case.result.nit for case in cases]):,.0f}",
        }
        tabulate("sensor study", row)
