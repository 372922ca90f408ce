"""What every stepper and every one-call function promises."""

import _thread
import copy
import gc
import pickle
import threading
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import flockopt as fo
from tests.support import peak_bytes, random_lmis

N = 1500
NETWORK = fo.Network.ring(N)
VALUES = np.random.default_rng(0).standard_normal((N, 2))
COST = fo.costs.Huber(VALUES[:, None], 1.0)
LMIS = random_lmis(np.random.default_rng(0), 2 * N, 2, 2)
LINKS = fo.Links(loss=0.2, delay=2, sleep=0.1)

STEPPERS = {
    "plain": partial(fo.Consensus, VALUES, NETWORK),
    "chebyshev": partial(fo.Consensus, VALUES, NETWORK, method="chebyshev"),
    "push_sum": partial(fo.Consensus, VALUES, NETWORK, method="push_sum"),
    "gradient_tracking": partial(fo.GradientTracking, COST, NETWORK, constraint=fo.sets.Ball(0, 1)),
    "dual_averaging": partial(fo.DualAveraging, COST, NETWORK),
    "robust": partial(fo.Consensus, VALUES, NETWORK, method="robust", links=LINKS),
    "gossip": partial(fo.Consensus, VALUES, NETWORK, method="gossip"),
    "nids": partial(fo.NIDS, COST, NETWORK, regularizer=fo.regularizers.L1(1)),
    "admm": partial(fo.ADMM, COST, NETWORK, links=LINKS),
    "gradient_descent": partial(fo.GradientDescent, COST, NETWORK),
    "newton": partial(fo.Newton, COST, fo.Network.star(N)),
    "lbfgs": partial(fo.LBFGS, COST, fo.Network.star(N)),
    "lmi": partial(fo.lmi.RandomProjections, *LMIS, [1.0, 0.0], NETWORK),
}
each_stepper = pytest.mark.parametrize("make", STEPPERS.values(), ids=STEPPERS)
each_function = pytest.mark.parametrize(
    "solve",
    [
        partial(fo.average, VALUES, NETWORK),
        partial(fo.minimize, COST, NETWORK, method="nids"),
        partial(fo.minimize, COST, NETWORK),
    ],
    ids=["average", "first_order", "minimize"],
)


@each_stepper
def test_the_split_into_calls_does_not_matter(make):
    single, whole = make(), make()
    results = [single.step() for _ in range(300)]
    assert_array_equal(results[-1], whole.step(300))
    assert (single.nit, whole.nit) == (300, 300)
    assert not np.array_equal(results[0], results[5])


@each_stepper
def test_a_tick_with_out_allocates_no_array(make):
    if make.func in (fo.Newton, fo.LBFGS):
        pytest.skip("a sweep allocates the root's sums")
    stepper, out = make(), np.empty((N, 2))
    stepper.step(5)
    assert peak_bytes(lambda: stepper.step(out=out)) < out.nbytes / 4
    assert stepper.step(out=out) is out
    assert_array_equal(out, make().step(7))


@each_stepper
def test_out_may_be_strided(make):
    out = np.empty((2, N)).T
    assert_array_equal(make().step(3, out=out), make().step(3))


@each_stepper
def test_a_refused_step_changes_nothing(make):
    stepper = make()
    for options, error, message in [
        ({"rounds": -1}, ValueError, "rounds must be at least 0"),
        ({"rounds": "3"}, TypeError, "rounds must be a real number"),
        ({"rounds": 10**30}, ValueError, "rounds must be below"),
        ({"out": np.empty(3)}, ValueError, "out must have shape"),
        ({"out": np.empty((N, 2), np.float32)}, TypeError, "out must be an array of float64"),
        ({"out": np.broadcast_to(0.0, (N, 2))}, ValueError, "out must be writable"),
    ]:
        with pytest.raises(error, match=message):
            stepper.step(**options)
    assert_array_equal(stepper.step(), make().step())


@each_stepper
def test_copies_continue_by_themselves(make):
    stepper = make()
    stepper.step(71)
    copies = copy.copy(stepper), copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))
    expected = stepper.step(150)
    del stepper
    gc.collect()
    for other in copies:
        assert_array_equal(other.step(150), expected)


@each_stepper
def test_ctrl_c_stops_a_run_at_a_whole_round(make):
    stepper = make()
    stepper.step()
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        stepper.step(10**15)
    assert_array_equal(stepper.x_agents, make().step(stepper.nit))


@each_function
def test_limits_have_their_own_status_and_advice(solve):
    counted, timed = solve(max_iter=45), solve(tol=0, max_iter=10**15, max_time=1e-4)
    assert (counted.success, counted.status, counted.nit) == (False, fo.Status.ITERATION_LIMIT, 45)
    assert (timed.success, timed.status) == (False, fo.Status.TIME_LIMIT)
    assert "Raise max_iter" in counted.message
    assert "Raise max_time" in timed.message


@each_function
def test_history_and_progress_only_observe(solve, capsys):
    quiet = solve(max_iter=300)
    assert (quiet.history, capsys.readouterr().err) == (None, "")
    watched = solve(max_iter=300, history=True, progress=True)
    assert "300/300" in capsys.readouterr().err
    assert_array_equal(watched.x_agents, quiet.x_agents)
    history = watched.history
    assert (history.nit[0], history.nit[-1], history.residual[-1]) == (0, 300, quiet.residual)
    assert_array_equal(history.x[-1], quiet.x)
    assert (history.fun is None) if quiet.fun is None else (history.fun[-1] == quiet.fun)
