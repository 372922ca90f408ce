"""Threads and other processes."""

import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from tests.stored import samples
from tests.stored.samples import SAMPLES, used
from tests.support import THOROUGH, run_python


@pytest.fixture
def restless():
    """Threads that switch as often as they can."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


@pytest.mark.parametrize("name", SAMPLES)
def test_two_threads_with_two_objects_give_the_serial_results(name, restless):
    def job(sample):
        return [SAMPLES[name][1](sample) for _ in range(3)]

    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(list(pool.map(job, [used(name), used(name)])), [job(used(name))] * 2)


def test_solvers_in_threads_share_a_network_a_cost_and_a_set(rng, restless):
    network, cost = fo.Network.grid(15, 15), fo.costs.Huber(rng.standard_normal((225, 3, 2)), 1)
    constraint = fo.sets.Ball(1, 1) & fo.sets.Halfspace([1, 0], 0.2)

    def job(kind):
        return kind(cost, network, constraint=constraint).step(40)

    kinds = [fo.GradientTracking, fo.NIDS, fo.ADMM] * 2
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(job, kinds)), [job(kind) for kind in kinds])


def together(*jobs):
    def repeat(job):
        for _ in range(40):
            with suppress(ValueError):  # Another thread has changed the number of agents.
                job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(repeat, jobs))


@pytest.mark.parametrize("kind", [fo.Consensus, fo.ADMM])
def test_one_stepper_shared_by_threads_stays_sound(kind, restless):
    def data(n):
        return (
            np.full((n, 1), 3.0) if kind is fo.Consensus else fo.costs.Quadratic([[1]], [[-3]] * n)
        )

    options = {"method": "robust"} if kind is fo.Consensus else {"step_size": 0.5}
    stepper = kind(data(30), fo.Network.ring(30), links=fo.Links(loss=0.2, delay=3), **options)
    together(
        lambda: stepper.step(50),
        lambda: stepper.step(50),
        lambda: stepper.add_agents(data(170), fo.Network.star(200)),
        lambda: stepper.remove_agents(range(30, 200), fo.Network.ring(30)),
        lambda: stepper.update(network=fo.Network.complete(30)),
    )
    # Which network is left depends on the order of the threads, so end on a known one.
    stepper.remove_agents(range(5, len(stepper.x_agents)), fo.Network.complete(5))
    assert_allclose(stepper.step(20_000), 3)


def test_one_model_shared_by_threads_loses_no_rating(restless):
    model, ids = fo.MatrixCompletion(), iter(range(10**6))
    together(*[lambda: model.partial_fit([next(ids)], [next(ids)], [1.0])] * 3)
    assert (model.n_ratings, len(model.users), model.nit) == (120, 120, 120)


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_workers_carry_on_a_run(method):
    threaded = fo.Consensus(
        np.arange(40_000.0)[:, None] * np.ones(4), fo.Network.grid(200, 200), workers=2
    )
    threaded.step()
    steppers = [used("admm"), used("gradient_tracking"), threaded]
    with multiprocessing.get_context(method).Pool(1) as pool:
        results = pool.map_async(samples.rounds, steppers).get(timeout=200)
    for result, stepper in zip(results, steppers, strict=True):
        assert_array_equal(result, samples.rounds(stepper))


AFTER_WARMING_UP = """
import sys, flockopt as fo
from numba.core import event
from tests.stored.samples import used
fo.warm_up()
loaded = set(sys.modules)
with event.install_recorder("numba:compile") as compiled:
    for name in sys.argv[1:]:
        used(name)
print(len(compiled.buffer), [name for name in set(sys.modules) - loaded if "scipy" in name])
"""


@pytest.mark.skipif(not THOROUGH, reason="it compiles everything afresh; see make test-thorough")
def test_nothing_compiles_or_loads_after_warming_up(tmp_path):
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": str(samples.FOLDER.parents[1]),
    }
    names = list(SAMPLES)
    assert run_python("-c", AFTER_WARMING_UP, *names, env=environment) == "0 []\n"


FORK_IN_MID_STEP = """
import os, signal, threading, flockopt as fo
inside, go_on = threading.Event(), threading.Event()
def gradient(i, x):
    if threading.current_thread() is not threading.main_thread():
        inside.set(), go_on.wait()
    return x
busy, idle = (
    fo.NIDS(fo.costs.Custom(gradient, 2, 1), fo.Network.path(2), step_size=0.1) for _ in range(2)
)
threading.Thread(target=busy.step).start(), inside.wait()
if not os.fork():
    signal.alarm(20)
    idle.step()
    try:
        busy.step()
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait(), go_on.set()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
def test_a_child_that_was_forked_in_mid_step_is_told_so():
    assert "its copy is incomplete" in run_python("-c", FORK_IN_MID_STEP)
