"""Each part that stands on Numba's private interface, against its twin on the public one.

Any fallback implies the public compiler, so the other parts are compared under that.
"""

import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from bench.test_cold_start import FIRST_CALLS, SET_UP, seconds_until
from tests.support import ROOT, THOROUGH

# It does the work once for each line that it reads, and answers with the seconds and the result.
WORKER = """
import sys, time, numpy as np, flockopt as fo
from tests.support import synthetic_ratings
rng = np.random.default_rng(0)
{set_up}
for _ in sys.stdin:
    began = time.perf_counter()
    result = {work}
    print(time.perf_counter() - began, abs(result).sum(), flush=True)
"""
LOGISTIC = "cost = fo.costs.Logistic(rng.normal(size=(2000, 50, 3)), rng.random((2000, 50)) < 0.5)"
JOBS = {
    "logistic gradient": (LOGISTIC, "cost.gradient(np.ones(3))"),
    "ensemble": ("", "fo.sde.simulate(*fo.sde.example(), noise=0.2, n_paths=1000).x_final"),
    "completion step": (
        "model = fo.MatrixCompletion().partial_fit(*synthetic_ratings(rng, 9000, 30000, 500000))",
        "model.partial_fit([], [], []).singular_values.sum() + model.penalty",
    ),
}


@pytest.fixture(autouse=True)
def only_when_timed(request):
    if request.config.getoption("benchmark_disable") and not THOROUGH:
        pytest.skip("the fallback compiles afresh; see make test-thorough")


@pytest.fixture
def worker(monkeypatch):
    """Starts a process in which some parts fall back, and returns a function for one turn."""
    with ExitStack() as stack:

        def start(job, falling_back):
            monkeypatch.setenv("FLOCKOPT_NUMBA", falling_back)
            monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
            script = WORKER.format(set_up=JOBS[job][0], work=JOBS[job][1])
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes)
            )

            def turn():
                print(file=process.stdin, flush=True)
                seconds, result = map(float, process.stdout.readline().split())
                return seconds, result

            return turn

        yield start


@pytest.mark.parametrize(
    ("part", "job"),
    [
        ("compiler", "logistic gradient"),
        ("memory", "logistic gradient"),
        ("vectors", "logistic gradient"),
        ("vectors", "ensemble"),
        ("vectors", "completion step"),
        ("hints", "ensemble"),
        ("hints", "completion step"),
    ],
)
def test_running(race, worker, part, job):
    ours, theirs = worker(job, "" if part == "compiler" else "compiler"), worker(job, part)
    error = abs(np.divide(ours()[1], theirs()[1]) - 1)
    assert error < 1e-9
    turns = lambda: ours()[0], lambda: theirs()[0]
    race(job, f"public {part}", *turns, error=error, self_timed="both", laps=9)


@pytest.mark.parametrize(("part", "work"), [("compiler", "later"), ("memory", "first")])
def test_starting(race, part, work):
    def start(falling_back):
        return lambda: seconds_until(SET_UP + FIRST_CALLS["online"], FLOCKOPT_NUMBA=falling_back)

    turns = start("" if part == "compiler" else "compiler"), start(part)
    race(f"a {work} start", f"public {part}", *turns, error=None, self_timed="both", laps=3)
