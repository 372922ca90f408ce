"""The filter's node. The faults that every node meets are in test_robots.py."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from tests.deployment.air import Air, sealed

MODEL, POSITION = fo.sensing.constant_velocity(0.5, 1.0, dim=1), np.array([[1.0, 0.0]])
ONE, RING, PAIR = np.eye(1), fo.Network.ring(5), fo.Network.complete(2)
either_kind = pytest.mark.parametrize("conservative", [False, True])


def team(network, m=1, **options):
    nears = map(network.neighborhood, range(network.n_agents))
    return [fo.nodes.FilterNode(m, 2, near, **options) for near in nears]


def finish(air):
    assert air.run(500, lambda: not any(node.busy for node in air.alive))


@either_kind
def test_nodes_on_a_bad_radio_give_the_bits_of_one_process(conservative, rng):
    m, rounds = 7, 3
    fusion = fo.sensing.InformationFilter(m, 2, RING, conservative=conservative)
    nodes = team(RING, m, rounds=rounds, conservative=conservative)
    air = Air(nodes, np.full((5, 5), 0.7), rng, delay=2, repeats=0.2, datagram=300)
    for tick in range(8):
        z, seen = rng.standard_normal((5, m, 1)), rng.random((5, m)) < 0.3
        R, H = 10 ** rng.uniform(-6, 6, (5, m, 1, 1)), rng.standard_normal((5, m, 1, 2))
        network, gone = fo.Network.random_geometric(5, seed=rng), rng.random(m) < 0.1
        fusion.update(network=network)
        for each in fusion, *air.nodes:
            each.predict(*MODEL)
            each.forget(gone)
        fusion.observe(z, seen, information=R, matrix=H)
        for i, node in enumerate(air.nodes):
            if seen[i].any():
                node.observe(z[i], seen[i], information=R[i], matrix=H[i])
            node.share(3 * tick, neighborhood=network.neighborhood(i))
        air.run(2)
        air.nodes = pickle.loads(pickle.dumps(air.nodes))
        finish(air)
        assert_array_equal([node.x for node in air.nodes], fusion.step(rounds))
        assert_array_equal([node.information for node in air.nodes], fusion.information_agents)
    assert np.isfinite(fusion.x_agents).mean() > 0.5


def drive(air, ticks, watcher=0):
    """Each robot takes its next tick as soon as it can. One sees a target that moves at 2."""
    for i, node in enumerate(air.nodes):
        if not node.busy:
            assert np.isnan(node.x).all() or np.allclose(node.x, [ticks[i], 2])
            ticks[i] += 1
            node.predict(*MODEL)
            node.observe([[ticks[i]]], [i == watcher], information=ONE, matrix=POSITION)
            node.share(ticks[i])
    air.tick()


@either_kind
@pytest.mark.parametrize("rounds", [1, 4])
@pytest.mark.parametrize("ahead", [-7, 0, 7])
def test_a_rebooted_robot_falls_into_step_and_no_two_times_are_mixed(conservative, rounds, ahead):
    options = {"rounds": rounds, "conservative": conservative}
    air, ticks = Air.of(RING, team(RING, **options)), [0] * 5
    for step in range(120):
        if step == 41:
            air.nodes[2], ticks[2] = team(RING, **options)[2], ticks[2] + ahead
        drive(air, ticks)
    assert not air.diagnoses
    assert max(ticks) - min(ticks) <= 1
    assert min(ticks) > 90 / rounds
    assert all(np.isfinite(node.x).all() for node in air.nodes)


def test_a_robot_with_a_wrong_clock_is_named_and_left_out():
    air, ticks = Air.of(RING, team(RING, rounds=2)), [0, 0, 10**9, 0, 0]
    for _ in range(20):
        drive(air, ticks)
    assert air.nodes[1].diagnosis.startswith("Agent 2 was at tick 1000000010 when agent 1 was at")
    assert [bool(np.isnan(node.x).any()) for node in air.nodes] == [
        False,
        False,
        True,
        False,
        False,
    ]


def test_a_link_that_was_cut_may_leave_the_neighbourhood_and_come_back():
    air, ticks, path = Air.of(RING, team(RING, rounds=2)), [0] * 5, fo.Network.path(5)
    air.delivery[4, 0] = 0
    for network in RING, path, RING:
        for _ in range(150):
            for i, node in enumerate(air.nodes):
                if not node.busy:
                    ticks[i] += 1
                    node.observe([[i, 0]], information=np.eye(2))
                    node.share(ticks[i], neighborhood=network.neighborhood(i))
            air.tick()
        assert not air.diagnoses
        assert_allclose(air.nodes[4].x, [[2, 0]], atol=0.3)
        air.delivery[4, 0] = network is path


@pytest.mark.parametrize("seed", range(3))
def test_conservative_nodes_are_never_overconfident_whatever_fails(seed):
    # State k has the k-th measurement's error alone, so together they give the exact variance.
    rng, m = np.random.default_rng(seed), 250

    def boot(i):
        return fo.nodes.FilterNode(m, 1, RING.neighborhood(i), rounds=2, conservative=True)

    nodes, errors, ticks = list(map(boot, range(5))), iter(np.eye(m)), [0] * 5
    for _ in range(50):
        for i, node in enumerate(nodes):
            if rng.random() < 0.03:
                node = nodes[i] = boot(i)
            if not node.busy:
                ticks[i] += 1
                node.observe(next(errors)[:, None], information=ONE)
                node.share(ticks[i])
        messages = [node.send() for node in nodes]
        for node in nodes:
            node.receive([it for it in messages if rng.random() < 0.8], wait=rng.random() < 0.5)
            assert (node.x**2).sum() * node.information[0].item() < 1 + 1e-9
    assert max(node.information[0].item() for node in nodes) > 10


def test_calls_out_of_turn_and_bad_ticks_are_refused():
    node = team(PAIR)[0]
    node.share(5)
    for call in (
        lambda: node.predict(*MODEL),
        lambda: node.observe([[1, 2]], information=np.eye(2)),
        lambda: node.forget(0),
        lambda: node.share(6),
    ):
        with pytest.raises(RuntimeError, match="tick is not over"):
            call()
    while node.busy:
        node.receive([], wait=False)
    for message, call in {
        "tick must be at least 6": lambda: node.share(5),
        "tick must be at most": lambda: node.share(2**60),
        "must be of agent 0 of 2": lambda: node.share(6, neighborhood=PAIR.neighborhood(1)),
        r"measurements must have shape \(1, 2\)": lambda: node.observe(
            [1, 2], information=np.eye(2)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert not node.busy


def test_other_settings_and_impossible_weights_are_rejected():
    node, other = team(PAIR, conservative=True)
    strangers = team(PAIR)[1], team(PAIR, conservative=True, rounds=2)[1]
    for each in node, other, *strangers:
        each.share(0)
    message = other.send()
    weightless = np.frombuffer(message[36:-4]) * 0
    assert not node.receive(
        [each.send() for each in strangers] + [sealed(message[:32], weightless)]
    )
    assert (node.n_rejected, node.receive(message)) == (3, True)


def ticks_of(air, ticks, deadline=None, seen=None):
    """The exchanges that each took. Every robot that is `seen` measures the tick's number."""
    exchanges = []
    for tick in ticks:
        for i, node in enumerate(air.nodes):
            if node is not None:
                node.forget(0)
                node.observe([[tick, 0]], [seen is None or i in seen], information=np.eye(2))
                node.share(tick, deadline=deadline)
        exchanges.append(air.run(500, lambda: not any(node.busy for node in air.alive)))
    return exchanges


def test_each_part_of_a_split_team_counts_a_measurement_once():
    apart = fo.Network.ring(6).without_edges([(0, 1), (1, 2), (3, 4)])
    air = Air.of(apart, team(apart, rounds=60))
    ticks_of(air, range(2))
    counted = [node.information[0, 0, 0] for node in air.nodes]
    assert_allclose(counted, [3, 1, 2, 2, 3, 3])


def test_empty_beliefs_are_not_sent():
    node = team(PAIR, m=100)[0]
    node.observe(np.ones((100, 2)), np.arange(100) < 3, information=np.eye(2))
    node.share(0)
    assert len(node.send()) < 250 < 4000 < node.message_size


def test_a_node_that_boots_late_joins_at_once():
    nodes = team(RING, rounds=3)
    air = Air.of(RING, [None, *nodes[1:]])
    ticks_of(air, range(2), deadline=0.0)
    air.nodes[0] = nodes[0]
    assert max(ticks_of(air, range(2, 5))) <= 4
    assert_allclose([node.x for node in air.nodes], [[[4, 0]]] * 5)


def test_a_dead_neighbour_costs_one_deadline(monkeypatch):
    air = Air.of(RING, team(RING, rounds=3))
    monkeypatch.setattr("flockopt.nodes._filter.monotonic", lambda: float(air.now))
    assert ticks_of(air, range(2), deadline=7) == [3, 3]
    air.nodes[2] = None
    first, *later = ticks_of(air, range(2, 8), deadline=7, seen=[1])
    assert (first, later[1:]) == (8, [3] * 4)
    assert_allclose([node.x for node in air.alive], [[[7, 0]]] * 4)
    assert "agent 2" in air.nodes[1].diagnosis


def test_nodes_fuse_angles_as_one_process_does(rng):
    fusion = fo.sensing.InformationFilter(1, 2, RING, angles=0)
    air = Air.of(RING, team(RING, angles=0))
    z = np.c_[rng.choice([-3.1, 3.1], 5), rng.normal(size=5)][:, None]
    fusion.observe(z, information=np.eye(2))
    for node, own in zip(air.nodes, z, strict=True):
        node.observe(own, information=np.eye(2))
        node.share(0)
    finish(air)
    assert_array_equal([node.x for node in air.nodes], fusion.step(5))
    assert (abs(fusion.x_agents[..., 0]) > 3).all()


def test_a_frame_of_version_2_is_understood():
    node = team(PAIR, rounds=1)[0]
    node.share(4)
    head = bytearray(node.send()[:32])
    head[3], head[8] = 2, 1
    assert node.receive(sealed(head, np.array([4.0, 2, 0, 2, 6, 8])))
    assert_allclose(node.x, [[3, 4]])
