"""EXTRA, exactly as the manual writes it, in every deployment."""

import copy
import pickle

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from tests.manual import EXTRA, FastEXTRA, extra_twin

N, NETWORK = 7, fo.Network.random_geometric(7, seed=2)
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((N, 4, 3)), RNG.standard_normal((N, 4))
COST, OPTIMUM = fo.costs.LeastSquares(A, B), np.linalg.lstsq(A.reshape(-1, 3), B.ravel())[0]
each_form = pytest.mark.parametrize("kind", [EXTRA, FastEXTRA])


@each_form
def test_in_one_process_on_nodes_and_in_a_pickle(kind):
    solver = kind(COST, NETWORK, step_size=0.05)
    nodes = [
        fo.nodes.SolverNode(COST.subset(i), NETWORK.neighborhood(i), method=kind, step_size=0.05)
        for i in range(N)
    ]
    for k, expected in enumerate(extra_twin(A, B, NETWORK, 0.05, 30)):
        messages = [node.send() for node in nodes]
        if k == 9:
            solver, nodes = pickle.loads(pickle.dumps((solver, nodes)))
        assert all([node.receive(messages) for node in nodes])  # noqa: C419
        assert_allclose(solver.step(), expected, atol=1e-12)
        assert_allclose([node.x for node in nodes], expected, atol=1e-12)


@each_form
@pytest.mark.parametrize("links", [None, fo.Links(outage=0.3, sleep=0.1)])
def test_in_minimize_with_a_default_step(kind, links):
    result = fo.minimize(COST, NETWORK, method=kind, links=links)
    assert (result.success, result.method) == (True, kind.__name__)
    assert_allclose(result.x, OPTIMUM, atol=1e-7)


def test_it_restarts_when_agents_leave():
    solver = EXTRA(COST, NETWORK, step_size=0.05)
    solver.step(50)
    solver.remove_agents([5, 6], fo.Network.ring(5))
    expected = np.linalg.lstsq(A[:5].reshape(-1, 3), B[:5].ravel())[0]
    assert_allclose(solver.step(1500) - expected, 0, atol=1e-9)


class NeedsEveryone(EXTRA):
    def start(self, now):
        if len(now.x) < N:
            raise LookupError("too few")
        super().start(now)


@pytest.mark.parametrize("links", [None, fo.Links(outage=0.3)])
@pytest.mark.parametrize("step_size", [None, 0.05])
def test_a_start_that_raises_when_agents_leave_loses_no_state(step_size, links):
    solver, twin = (NeedsEveryone(COST, NETWORK, step_size=step_size, links=links) for _ in "ab")
    solver.step(20)
    with pytest.raises(LookupError, match="too few"):
        solver.remove_agents([5, 6], fo.Network.ring(5))
    assert_array_equal(solver.step(200), twin.step(220))
    assert solver.n_messages == twin.n_messages


class FiveVectors(fo.FirstOrderMethod):
    state = sent = "x", "a", "b", "c", "d"
    parameters = {"gain": 1.0}  # noqa: RUF012

    def start(self, now):
        now.a[:], now.b[:], now.c[:], now.d[:] = (now.x + k for k in range(1, 5))

    @staticmethod
    def receive(now, heard, new):
        new.x[:], new.a[:], new.b[:], new.c[:], new.d[:] = (*heard[1:], now.gain * heard.x)


@pytest.mark.parametrize("links", [None, fo.Links()])
def test_any_number_of_sent_arrays_and_parameters(links):
    solver = FiveVectors(COST, NETWORK, x0=A[:, 0], step_size=1, links=links, gain=2)
    expected = 2 * np.linalg.matrix_power(NETWORK.weights.toarray(), 5) @ A[:, 0]
    assert_allclose(solver.step(5), expected, atol=1e-14)
    assert solver.n_bytes == solver.n_messages * 5 * 3 * 8
    with pytest.raises(TypeError, match="unexpected keyword argument 'gian'"):
        FiveVectors(COST, NETWORK, gian=2)


def faulty(now, heard, new):
    np.add(heard.x, 1, new.x)
    if now.nit == 3 and now.fault == 0:
        raise KeyError("mine")
    if now.nit == 3 and now.fault == 1:
        now.gradient(now.x, new.x[:2])
    if now.nit == 3 and now.fault == 2:
        new.x[0, 0] = np.inf


@pytest.mark.parametrize("receive", [faulty, numba.njit(faulty)], ids=["plain", "jitted"])
def test_a_failed_round_is_reported_and_not_kept(receive):
    declared = {"sent": ("x",), "parameters": {"fault": 0}, "receive": staticmethod(receive)}
    kind = type("Faulty", (fo.FirstOrderMethod,), declared)
    for fault, error in enumerate([KeyError, ValueError, fo.DivergenceError]):
        solver = kind(COST, NETWORK, step_size=1, fault=fault)
        with pytest.raises(error):
            solver.step(9)
        assert solver.nit == 3
        assert_allclose(solver.x_agents, 3)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"sent": ()}, "sent must name at least one"),
        ({"sent": "x"}, "sent must be a tuple of names"),
        ({"state": ("step",)}, "cannot use the name 'step'"),
        ({"state": ("y",), "scratch": ("y",)}, "must not overlap"),
        ({"pulled": ("y",)}, "pulled must name sent"),
        ({"per_link": ("x",)}, "per_link must name"),
        ({"weights": "nice"}, "weights must be one of"),
        ({"receive": None}, "receive must be a function"),
    ],
)
def test_bad_declarations(declared, message):
    kind = type("Bad", (fo.FirstOrderMethod,), {"sent": ("x",), "receive": faulty} | declared)
    with pytest.raises((TypeError, ValueError), match=message):
        kind(COST, NETWORK)


class Annotated(fo.GradientTracking):
    def __init__(self, owner):
        super().__init__(COST, NETWORK)
        self._owner = owner


def test_a_subclass_and_added_attributes_survive_a_copy():
    mine, plain = Annotated("me"), fo.NIDS(COST, NETWORK)
    plain.note = "hello"
    mine.step(9)
    other = pickle.loads(pickle.dumps(mine))
    assert (type(other), other._owner, copy.copy(plain).note) == (Annotated, "me", "hello")
    assert_array_equal(other.step(99), mine.step(99))
