"""The bytes of nodes' messages: their format, their parts, and whatever else may come."""

import gc
import struct
import tracemalloc
from zlib import crc32

import numpy as np
import pytest
from numpy.testing import assert_allclose

import flockopt as fo
from tests.deployment.air import Air, sealed
from tests.deployment.kinds import KINDS, Team
from tests.support import THOROUGH

PAIR = fo.Network.path(2)
# Agent 1 of 2 sends 1.5 in round 0 of plain consensus.
VERSION_1 = "666c6b01fdfb8ee201000000000000000000000001000000000000000000f83f03bb23fc"


def test_the_format_of_version_2():
    message = fo.nodes.ConsensusNode(1.5, PAIR.neighborhood(1)).send()
    magic, subject, sender, nit, life, *rest, checksum = struct.unpack("<4sIIQIIIIdI", message)
    assert (magic, subject) == (b"flk\x02", crc32(b"plain consensus () among 2"))
    assert (sender, nit, rest, checksum) == (1, 0, [0, 0, 1, 1.5], crc32(message[:-4]))
    rebooted = fo.nodes.ConsensusNode(1.5, PAIR.neighborhood(1)).send()
    assert life != int.from_bytes(rebooted[20:24], "little")


def test_a_message_of_version_1_is_understood_and_its_sender_named():
    node = fo.nodes.ConsensusNode(0.5, PAIR.neighborhood(0))
    assert node.receive(bytes.fromhex(VERSION_1))
    assert (node.x, node.n_rejected) == (1.0, 0)
    assert "Agent 1 sends messages of version 1" in node.diagnosis


def test_refusals_name_the_sender_and_the_cause():
    node = fo.nodes.ConsensusNode(0.5, PAIR.neighborhood(0))
    good = fo.nodes.ConsensusNode(1.5, PAIR.neighborhood(1)).send()
    for message, words in [
        (good[:-1], "damaged"),
        (sealed(b"flk\x07" + good[4:-4]), "agent 1 in version 7"),
        (fo.nodes.ConsensusNode([1, 2], PAIR.neighborhood(1)).send(), "another method, size"),
        (sealed(good[:32], np.array(np.inf)), "agent 1 whose contents"),
    ]:
        assert not node.receive([message])
        assert words in node.diagnosis
    newton = fo.nodes.NewtonNode(fo.costs.Linear([[1.0]]), 0, 2)
    newton.receive(bytes.fromhex(VERSION_1))
    assert "agent 1 (in version 1" in newton.diagnosis


@pytest.mark.parametrize("size", [24, 51, 1472])
def test_parts_in_any_order_and_a_lost_one(size, rng):
    values = rng.standard_normal((2, 500))
    a, b = (fo.nodes.ConsensusNode(values[i], PAIR.neighborhood(i)) for i in range(2))
    lost, *parts = b.datagrams(size)
    assert max(map(len, [lost, *parts])) <= size
    assert not a.receive([parts[k] for k in rng.integers(len(parts), size=9)] + parts[::-1])
    assert a.receive(lost)
    assert_allclose(a.x, values.mean(axis=0))
    assert (a.n_rejected, len(a.datagrams(10**9))) == (0, 1)


def test_a_datagram_must_have_room_for_something():
    with pytest.raises(ValueError, match="size must be at least 24"):
        fo.nodes.ConsensusNode(1.0, PAIR.neighborhood(0)).datagrams(23)


def test_the_stated_size_is_reached():
    team = Team("admm", fo.Network.complete(6), np.arange(6.0))
    team.delivery[:, :3] = 0
    team.run(30)
    node = team.nodes[5]
    assert max(len(node.send()) for _ in range(2)) == node.message_size


EXTREMES = [0, 1, 2, 3, 4, 255, 2**31 - 1, 2**31, 2**32 - 1, 0x7FEFFFFF, 0xFFEFFFFF, 0x7FF80000]


def mutated(message, rng):
    """Mostly with a checksum that fits, or nothing would get past it."""
    words = np.frombuffer(message, "<u4")[:-1].copy()
    for _ in range(rng.integers(1, 4)):
        k, way = rng.integers(len(words)), rng.integers(8)
        if way < 4:
            words[k] = rng.choice(EXTREMES)
        elif way < 6:
            words[k] ^= 1 << int(rng.integers(32))
        else:
            words = np.concatenate([words[: k + 1], words[rng.integers(len(words)) :]])
    return sealed(words.tobytes())[: None if rng.random() < 0.95 else rng.integers(len(message))]


@pytest.mark.parametrize("name", KINDS)
def test_no_message_crashes_a_node(name):
    rng = np.random.default_rng(list(KINDS).index(name))
    for _ in range(20 if THOROUGH else 1):
        team = Team(name)
        team.delivery[3, 0] = 0  # So that there are notices.
        for _ in range(100):
            for i, node in enumerate(team.nodes):
                team.kind.drive(node, True)
                parts = node.datagrams(rng.choice([64, 10_000, 10_000]))
                team.broadcast(i, mutated(parts[rng.integers(len(parts))], rng))
            Air.tick(team)
            assert all(isinstance(node.diagnosis, str) for node in team.nodes)
        assert sum(node.n_rejected for node in team.nodes) > 0


def test_a_child_that_has_the_same_job_with_another_verdict():
    nodes = [fo.nodes.NewtonNode(fo.costs.Quadratic([[1.0]], [[-i]]), i, 3) for i in range(2)]
    root, child = nodes
    while child._tree.statement.parent != 0:
        for sender, receiver in nodes, nodes[::-1]:
            receiver.receive(sender.send())
    child.receive([])
    said = child._tree.statement
    child._tree.statement = said._replace(job=said.job._replace(verdict=0), sums=np.zeros(0))
    root.receive(child.send())
    assert (root.converged, root.n_rejected) == (False, 0)


@pytest.mark.parametrize("name", ["plain", "newton"])
def test_no_stream_of_messages_makes_a_table_grow(name, rng):
    team = Team(name)
    team.delivery[3, 0] = 0
    team.run(25)
    node, whole, part = team.nodes[0], team.nodes[1].send(), team.nodes[1].datagrams(64)[0]

    def flood(count):
        """With ever new senders, rounds, lives, eras, roots and names of parts."""
        for _ in range(count):
            for message, places in (whole, [2, 3, 5, 6, 8, 9]), (part, [1, 2]), (part, [1, 2]):
                words = np.frombuffer(message, "<u4")[:-1].copy()
                words[rng.choice(places)] = rng.integers(2**31)
                node.receive([sealed(words.tobytes())])
        gc.collect()  # It empties the lists of spare tuples, which hold up to 2,000 of each size.
        return tracemalloc.get_traced_memory()[0]

    node._radio.room = 20_000
    tracemalloc.start()
    try:
        early, late = flood(150), flood(5000 if THOROUGH else 400)
    finally:
        tracemalloc.stop()
    assert late - early < 50_000
