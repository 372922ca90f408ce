"""Nodes against the steppers that hold everyone, over good and bad transports."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt.decentralized._minimize import solver_class
from flockopt.nodes import ConsensusNode, LMINode, SensingNode, SolverNode
from tests.deployment.air import sealed
from tests.support import METHODS, ROOT, make_cost, random_lmis, run_python

N = 6
NETWORK = fo.Network.ring(N).with_edges([(0, 3), (0, 2)])
ONE_WAY = fo.Network.ring(N, directed=True).with_edges([(0, 3), (4, 2)])
VALUES = np.random.default_rng(0).standard_normal((N, 2, 2))
COST = make_cost("huber", np.random.default_rng(0), N, 4)[0]
CONSENSUS = ["plain", "push_sum", "robust", "gossip", "max"]


def build(method):
    """The nodes of a method, and its stepper."""
    network = ONE_WAY if method in ("push_sum", "push_pull") else NETWORK
    near, backlog = map(network.neighborhood, range(N)), N if network.directed else 1
    if method in CONSENSUS:
        nodes = [
            ConsensusNode(v, next(near), method=method, backlog=backlog, seed=4) for v in VALUES
        ]
        return nodes, fo.Consensus(VALUES, network, method=method, seed=4)
    if method.startswith("lmi"):
        F0, F = random_lmis(np.random.default_rng(1), 3 * N, 4, 2)
        c = {"lmi": None, "lmi_linear": np.ones(4), "lmi_cost": COST}[method]
        options = {
            "step_size": None if c is None else 0.1,
            "constraint": fo.sets.Ball(0, 3),
            "seed": 4,
        }
        nodes = [
            LMINode(F0[own], F[own], COST.subset(i) if c is COST else c, next(near), **options)
            for i, own in enumerate(np.arange(3 * N).reshape(N, 3))
        ]
        return nodes, fo.lmi.RandomProjections(F0, F, c, network, method="plain", **options)
    options = {"step_size": 0.05, "constraint": fo.sets.Box(-0.2, 1), "x0": np.full(4, 0.5)}
    if solver_class(method)._takes_regularizer:
        options["regularizer"] = fo.regularizers.L1(0.5)
    nodes = [
        SolverNode(COST.subset(i), next(near), method=method, backlog=backlog, **options)
        for i in range(N)
    ]
    return nodes, solver_class(method)(COST, network, **options)


each_method = pytest.mark.parametrize(
    "method", [*CONSENSUS, *METHODS, "lmi", "lmi_linear", "lmi_cost"]
)


def tick(nodes):
    messages = [node.send() for node in nodes]
    return [node.receive(messages) for node in nodes]


class BadRadio:
    """Loses, repeats, delays and damages messages."""

    def __init__(self, rng):
        self.rng, self.air = rng, []

    def carry(self, nodes):
        inboxes = [[] for _ in nodes]
        for message in [node.send() for node in nodes]:
            for i in self.rng.integers(len(nodes), size=len(nodes) + 2):
                data = bytearray(message)
                if self.rng.random() < 0.1:
                    data[self.rng.integers(len(data))] ^= 1 << self.rng.integers(8)
                self.air.append((i, data[: -1 if self.rng.random() < 0.05 else None]))
        self.rng.shuffle(self.air)
        while self.air and (len(self.air) > 40 or self.rng.random() < 0.9):
            i, data = self.air.pop()
            inboxes[i].append(data)
        return inboxes


@each_method
def test_nodes_give_the_iterates_of_one_process(method):
    nodes, stepper = build(method)
    for k in range(40):
        assert all(tick(nodes))
        assert_allclose([node.x for node in nodes], stepper.step(), atol=1e-12, rtol=0)
        nodes = pickle.loads(pickle.dumps(nodes)) if k == 7 else nodes


@each_method
def test_nodes_that_wait_give_them_over_a_bad_radio_too(method, rng):
    (nodes, stepper), radio = build(method), BadRadio(rng)
    expected = [stepper.step() for _ in range(30)]
    for _ in range(1000):
        for i, (node, inbox) in enumerate(zip(nodes, radio.carry(nodes), strict=True)):
            if node.receive(inbox, wait=True) and node.nit <= 30:
                assert_allclose(node.x, expected[node.nit - 1][i], atol=1e-12, rtol=0)
        if min(node.nit for node in nodes) >= 30:
            break
    assert min(node.nit for node in nodes) >= 30
    assert sum(node.n_rejected for node in nodes) > 0


@pytest.mark.parametrize("method", ["robust", "max", "admm"])
def test_tolerant_nodes_never_wait_and_still_end_exact(method, rng):
    (nodes, stepper), radio = build(method), BadRadio(rng)
    for k in range(700):
        for i, (node, inbox) in enumerate(zip(nodes, radio.carry(nodes), strict=True)):
            if i or k % 2:  # One of them runs at half the rate.
                assert node.receive(inbox)
    assert_allclose([node.x for node in nodes], stepper.step(3000), atol=1e-7)


def test_going_on_without_a_silent_neighbour():
    nodes, _ = build("plain")
    alive = nodes[1:]
    for _ in range(300):
        messages = [node.send() for node in alive]
        for node in alive:
            assert node.receive(messages) or (node.missing == [0] and node.receive([], wait=False))
    assert_allclose([node.x for node in alive], [VALUES[1:].mean(axis=0)] * 5)


@pytest.mark.parametrize("method", ["robust", "admm"])
def test_dropping_a_dead_neighbour_gives_the_survivors_answer(method):
    nodes, stepper = build(method)
    for k in range(900):
        tick(nodes if k < 5 else nodes[1:])
        for j in NETWORK.neighborhood(0).neighbors * (k == 300):
            nodes[j].drop(0)
    stepper.remove_agents(0)
    if method == "admm":  # They keep their shares of the regulariser.
        stepper.update(regularizer=fo.regularizers.L1(0.5 * 5 / 6))
    assert_allclose([node.x for node in nodes[1:]], stepper.step(3000), atol=1e-7)


def test_a_node_left_far_behind_catches_up():
    nodes = [ConsensusNode(i, fo.Network.path(2).neighborhood(i)) for i in range(2)]
    for _ in range(5):
        nodes[0].receive([], wait=False)
    for _ in range(20):
        tick(nodes)
    assert min(node.nit for node in nodes) > 10


@pytest.mark.parametrize("method", ["plain", "robust", "gradient_tracking", "nids", "admm"])
def test_updates_in_the_middle_of_a_round(method):
    nodes, stepper = build(method)
    for i, node in enumerate(nodes):
        node.send()
        node.update(-VALUES[i] if method in CONSENSUS else 3 * COST.subset(i))
    stepper.update(**({"values": -VALUES} if method in CONSENSUS else {"cost": 3 * COST}))
    for _ in range(500):
        tick(nodes)
    assert_allclose([node.x for node in nodes], stepper.step(2000), atol=1e-7)


@given(st.lists(st.binary(max_size=80) | st.none() | st.text(max_size=3), max_size=4))
def test_rubbish_is_counted_and_ignored(rubbish):
    nodes, stepper = build("plain")
    header, other = nodes[1].send()[:32], ConsensusNode(1.0, NETWORK.neighborhood(1))
    unfit = [sealed(header, frame) for frame in (np.full(4, np.nan), np.zeros(5))]
    assert not nodes[0].receive([*rubbish, *unfit, other.send()])
    assert (nodes[0].n_rejected, nodes[0].missing) == (len(rubbish) + 3, [1, 2, 3, 5])
    tick(nodes)
    assert_array_equal([node.x for node in nodes], stepper.step())


def test_a_cost_that_raises_loses_no_round():
    failing = [False]
    cost = fo.costs.Custom(lambda i, x: 1 / 0 if failing[0] else x - 3, 1, 1)
    nodes = [SolverNode(cost, fo.Network.path(2).neighborhood(i), step_size=0.5) for i in (0, 1)]
    twins, failing[0] = [copy.copy(node) for node in nodes], True
    with pytest.raises(ZeroDivisionError):
        tick(nodes)
    failing[0] = False
    tick(nodes), tick(twins)
    assert [(node.nit, node.x) for node in nodes] == [(1, twin.x) for twin in twins]


@pytest.mark.parametrize(
    ("radio_range", "dim", "bad"),
    [(None, 2, False), (None, 3, True), (6.0, 2, False), (6.0, 2, True)],
)
def test_sensing_nodes_move_as_the_team_does(radio_range, dim, bad, rng):
    landmarks, start = rng.uniform(-20, 30, (7, dim)), np.zeros((4, dim))
    start[1:, 0] = 0, 5, 10.5  # Two begin at one point, and the ends cannot hear each other.
    options = {"radio_range": radio_range, "rounds": 5, "seed": 2}
    team, radio = fo.sensing.Team(start, 7, **options), BadRadio(rng)
    nodes = [
        SensingNode(x, 7, fo.Network.complete(4).neighborhood(s), **options)
        for s, x in enumerate(start)
    ]
    for _ in range(10):
        network = fo.Network.from_positions(team.positions, radio_range or 1e9)
        measured, seen = rng.normal(landmarks, 1, (4, 7, dim)), rng.random((4, 7)) < 0.7
        for s, node in enumerate(nodes):
            node.observe(measured[s], seen[s], neighborhood=network.neighborhood(s))
        while any(node.busy for node in nodes):
            inboxes = radio.carry(nodes) if bad else [[node.send() for node in nodes]] * 4
            for node, inbox in zip(nodes, inboxes, strict=True):
                node.receive(inbox)
        assert_allclose(
            [node.move for node in nodes], team.step(measured, seen), atol=1e-12, rtol=0
        )
    assert_allclose([node.estimates for node in nodes], team._sensors.x_agents, atol=1e-12)


NEAR = NETWORK.neighborhood(0)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ConsensusNode(1, NETWORK), TypeError, "must be a flockopt.Neighborhood"),
        (lambda: ConsensusNode(1, NEAR, method="chebyshev"), ValueError, "method must be one of"),
        (lambda: ConsensusNode(1, ONE_WAY.neighborhood(0)), ValueError, "row 0 of its weights"),
        (lambda: ConsensusNode(1, NEAR).receive(None), TypeError, "messages must be a list"),
        (lambda: SolverNode(COST, NEAR, step_size=1), ValueError, "cost must be one agent's"),
        (lambda: SolverNode(COST.subset(0), NEAR, step_size=None), ValueError, "must be given"),
        (
            lambda: SolverNode(COST.subset(0), NEAR, step_size=1, links=fo.Links()),
            ValueError,
            "one process",
        ),
        (lambda: SensingNode([0, 0], 3, NEAR), ValueError, "equal weights"),
        (lambda: fo.Neighborhood(0, {1: 0.7, 2: 0.7}, 3), ValueError, "sum to at most 1"),
        (lambda: fo.Neighborhood(0, {5: 0.5}, 3), ValueError, "keys of weights must be whole"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_one_process_for_each_agent_over_udp_with_one_killed():
    printed = run_python(ROOT / "examples" / "udp_agents.py", "--agents", "3", timeout=200)
    errors = [float(line.split()[-1]) for line in printed.splitlines() if "error" in line]
    assert (len(errors), max(errors) < 1e-8) == (3, True)
    assert "lacks the data of 1 of the 3 agents (0)" in printed
