import importlib.util
from pathlib import Path

import pytest

from tests.support import run_ranks


class Job:
    """Calling it runs a job of on_ranks.py and gives its seconds; `answer` is then its checksum."""

    def __init__(self, ranks, name, size):
        self.arguments = ranks, Path(__file__).with_name("on_ranks.py"), name, str(size)

    def __call__(self):
        done = run_ranks(*self.arguments)
        assert done.returncode == 0, done.stderr
        seconds, self.answer = map(float, done.stdout.split())
        return seconds


def race_jobs(race, work, baseline, ours, theirs):
    def error():
        assert ours.answer == pytest.approx(theirs.answer, abs=1e-12)
        return abs(ours.answer - theirs.answer)

    race(work, baseline, ours, theirs, error=error, self_timed="both", laps=3)
    error()


def test_a_million_agents_on_two_ranks(race, benchmark):
    n = 2000 if benchmark.disabled else 1_000_000
    jobs = Job(2, "many", n), Job(1, "many", n)
    race_jobs(race, "a million agents on two ranks, per round", "one rank", *jobs)


def test_one_agent_a_rank_against_disropt(race, benchmark):
    if not importlib.util.find_spec("disropt"):
        pytest.skip("could not import 'disropt'")
    jobs = Job(2, "one_each", 2000), Job(2, "disropt", 2000)
    race_jobs(race, "round with one agent on each of two ranks", "DISROPT", *jobs)


def test_the_cost_of_a_boundary_row(benchmark, note):
    rows = 20 if benchmark.disabled else 10_000
    seconds = benchmark.pedantic(Job(2, "boundary", rows))
    note(f"Under MPI a boundary row of 4 numbers adds {1e9 * seconds / rows:.0f} ns to a round.")
