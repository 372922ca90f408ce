"""Every kind of node under the faults of real robots."""

import array
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import flockopt as fo
from tests.deployment.air import Air
from tests.deployment.kinds import KINDS, RING, VALUES, Team, kind
from tests.support import THOROUGH

each_kind = pytest.mark.parametrize("name", KINDS)


@each_kind
@pytest.mark.parametrize("seed", range(12 if THOROUGH else 1))
def test_once_the_faults_stop_each_node_is_right_or_says_why_not(name, seed):
    rng, n = np.random.default_rng([seed, list(KINDS).index(name)]), 5
    network = fo.Network.ring(n).with_edges([(0, 2)][: rng.integers(2)])
    options = {"delay": int(rng.integers(8)), "repeats": 0.2, "datagram": rng.choice([64, 1472])}
    team = Team(name, network, rng.random(n), rng=rng, **options)
    links = team.delivery.copy()
    for spell in range(6):
        side = rng.random(n) < rng.choice([0, 0.4])
        team.delivery = links * rng.uniform(0.5, 1, (n, n)) * (side == side[:, None])
        team.delivery[tuple(rng.integers(n, size=2))] = 0
        for _ in range(2):
            i, value = int(rng.integers(n)), 1 + (spell + rng.random()) / 6  # For "max" they rise.
            if rng.random() < 0.5 or not team.kind.updates:
                team.boot(i, max(value, team.histories[i][-1]))
            else:
                team.update(i, max(value, team.histories[i][-1]))
            team.run(int(rng.choice([1, 5, 20, 70])))

    team.delivery, team.delay = links.copy(), 0
    if seed % 2:  # Some faults last.
        team.delivery[tuple(np.argwhere(links)[rng.integers(2 * n, size=3)].T)] = 0
        if rng.random() < 0.3:
            team.nodes[rng.integers(n)] = None
        assert team.settles(team.is_right_or_says_why, 4000, 200)
    else:
        assert team.recovers()


@each_kind
def test_a_reboot_with_other_data_and_then_messages_of_the_earlier_life(name):
    team = Team(name)
    team.run(30)
    late = [team.nodes[2].send() for _ in range(2)]
    team.boot(2, 1.5)
    assert team.recovers()
    before = [node.nit for node in team.nodes]
    for message in late:
        team.broadcast(2, message)
    assert not team.run(40, lambda: not team.is_well())
    assert all(node.nit > nit for node, nit in zip(team.nodes, before, strict=True))


@pytest.mark.parametrize("name", ["plain", "robust", "gradient_tracking", "admm", "newton"])
def test_a_node_restored_from_an_old_pickle(name):
    team = Team(name)
    team.run(5)
    old = pickle.dumps(team.nodes[0])
    team.run(2000 if name == "robust" else 200)
    team.update(2, 3.0)
    team.nodes[0] = pickle.loads(old)
    assert team.recovers(500)


@pytest.mark.parametrize("name", [name for name in KINDS if name != "sensing"])
def test_a_link_that_works_one_way_is_done_without_until_it_works_again(name):
    team = Team(name)
    team.delivery[3, 0] = 0
    assert team.recovers()
    team.nodes = pickle.loads(pickle.dumps(team.nodes))
    team.delivery[3, 0] = 1
    team.run(60)
    team.delivery[1, 2] = team.delivery[2, 1] = 0
    team.update(1, 2.0)
    assert team.recovers()


@pytest.mark.parametrize("name", ["push_sum", "robust", "max", "push_pull"])
def test_directed_methods_use_all_that_is_left(name):
    team = Team(name)
    team.delivery[3, 0] = team.delivery[1, 2] = 0  # A cycle remains, but no tree.
    assert team.recovers()


@pytest.mark.parametrize("name", ["plain", "gradient_tracking", "admm", "lmi", "newton"])
def test_the_others_say_which_link_they_lack(name):
    team = Team(name)
    team.delivery[3, 0] = team.delivery[1, 2] = 0
    team.run(300)
    assert all(node.diagnosis for node in team.nodes)
    assert "3" in team.nodes[0].diagnosis
    if name in ("plain", "gradient_tracking"):  # They wait, rather than go on in two halves.
        before = [node.nit for node in team.nodes]
        team.run(20)
        assert [node.nit for node in team.nodes] == before
    team.delivery[1, 2] = 1
    assert team.recovers()


def test_many_one_way_links_at_once(rng):
    team = Team("admm", fo.Network.complete(5), rng.random(5))
    for i, j in (0, 2), (0, 3), (4, 0), (3, 1), (1, 4), (4, 2):  # A path is left.
        team.delivery[i, j] = 0
    assert team.recovers()


@each_kind
def test_everyone_names_a_dead_agent(name):
    team = Team(name, fo.Network.path(4))
    team.run(10)
    team.nodes[3] = None
    team.run(150 if name in ("newton", "allocation") else 30)
    assert all("3" in node.diagnosis for node in team.alive)
    team.boot(3, 2.0)
    assert team.recovers()


def test_a_late_neighbour_is_waited_for_and_changes_nothing():
    team, stepper = Team("plain"), fo.Consensus(VALUES, RING)
    late, team.nodes[1] = team.nodes[1], None
    team.run(200)
    team.nodes[1] = late
    team.run(10)
    assert_allclose(team.nodes[3].x, stepper.step(team.nodes[3].nit)[3], rtol=1e-14)


@pytest.mark.parametrize("name", ["robust", "plain"])
def test_a_dropped_agent_is_told_and_comes_back_by_rebooting(name):
    team = Team(name)
    team.run(10)
    for i in 1, 3:
        team.nodes[i].drop(0)
    team.run(60)
    assert "dropped agent 0" in team.nodes[0].diagnosis
    assert ("stays in" in team.nodes[2].diagnosis) == (name == "plain")
    team.boot(0, 2.0)
    assert team.recovers()


def test_going_on_without_a_neighbour_is_reported_everywhere():
    team = Team("plain")
    team.nodes[0].receive([], wait=False)
    team.run(100)
    assert len(team.diagnoses) == 1
    assert all("Agent 0 went on without" in node.diagnosis for node in team.nodes)


def test_a_neighbour_that_is_heard_but_idle_is_named():
    a, b = (kind("sensing").make(i, fo.Network.complete(2).neighborhood(i)) for i in range(2))
    a.observe([[5.0, 5.0]])
    Air([a, b], 1 - np.eye(2)).run(30)
    assert ("for agent 1" in a.diagnosis, b.diagnosis) == (True, "")


@pytest.mark.parametrize("name", ["plain", "newton"])
def test_two_agents_with_one_number(name):
    make, near = kind(name).make, fo.Network.path(2).neighborhood
    air = Air([make(1.0, near(0)), make(2.0, near(1)), make(3.0, near(1))], 1 - np.eye(3))
    air.run(20)
    assert "two agents have its number" in air.nodes[0].diagnosis


BUFFERS = [bytearray, memoryview, partial(array.array, "B"), partial(np.frombuffer, dtype=np.uint8)]


@pytest.mark.parametrize("name", ["plain", "newton"])
@pytest.mark.parametrize("wrap", BUFFERS)
def test_any_bytes_like_message_alone_or_in_a_list(name, wrap):
    a, b = (kind(name).make(i, fo.Network.path(2).neighborhood(i)) for i in range(2))
    for _ in range(20):
        from_a, from_b = wrap(a.send()), wrap(b.send())
        a.receive(from_b), b.receive([from_a])
    assert_allclose([a.x, b.x], 0.5)
    assert a.n_rejected == b.n_rejected == 0


def test_one_useless_message_after_a_long_silence_restarts_nothing():
    a, b = (kind("plain").make(i, fo.Network.path(2).neighborhood(i)) for i in range(2))
    for _ in range(30):
        lost = a.send()
        a.receive([])
    b.receive(lost)
    a.receive(b.send())  # The first of round 1 lacks round 0, which the next brings.
    assert a.receive(b.send())
