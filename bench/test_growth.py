"""Each family at ten times the size. A ratio of 1 is linear growth."""

import pytest

from bench import jobs

JOBS = {
    "consensus, 100,000 agents, per link": (jobs.consensus, 100_000),
    "set-up and two solvers, a million agents, per link": (jobs.two_solvers, 1_000_000),
    "project_psd, 100,000 of 3 by 3, each": (jobs.projections, 100_000),
    "Polyak step, 100,000 constraints": (jobs.polyak_steps, 100_000),
    "tracker tick, 100,000 agents, each": (jobs.ticks, 100_000),
    "online tick, 10,000 variables, each": (jobs.online_ticks, 10_000),
    "completion step, a million ratings, each": (jobs.completion_steps, 1_000_000),
    "sensing step, 10,000 landmarks, each": (jobs.sensing_steps, 10_000),
    "SDE step, 10,000 agents, per agent": (jobs.sde_steps, 10_000),
    "subset search, 600 sets, each": (jobs.subset_search, 600),
}


@pytest.mark.parametrize("work", JOBS)
def test_growth(race, benchmark, work):
    job, size = JOBS[work]
    size = max(size // 50, 50) if benchmark.disabled else size
    (large, large_units), (small, small_units) = job(size), job(size // 10)
    units, laps = (large_units, small_units), 3 if job is jobs.two_solvers else 7
    race(work, "a tenth of the size", large, small, error=None, units=units, laps=laps)
