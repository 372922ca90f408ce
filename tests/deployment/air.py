"""A simulated radio for nodes, and messages made by hand."""

import struct
from collections import defaultdict
from zlib import crc32

import numpy as np


def sealed(head, *frames):
    body = bytes(head) + b"".join(struct.pack("<I", np.size(f)) + f.tobytes() for f in frames)
    return body + struct.pack("<I", crc32(body))


class Air:
    """`delivery[i, j]` is the share of i's messages that reach j. A dead agent's node is None."""

    def __init__(self, nodes, delivery, rng=None, *, delay=0, repeats=0.0, datagram=None):
        self.nodes, self.delivery = list(nodes), np.array(delivery, float)
        self.rng, self.now = rng or np.random.default_rng(0), 0
        self.delay, self.repeats, self.datagram = delay, repeats, datagram
        self.under_way, self.n_bytes = defaultdict(list), 0

    @classmethod
    def of(cls, network, nodes, *args, **options):
        return cls(nodes, network._adjacency.toarray() != 0, *args, **options)

    @property
    def alive(self):
        return [node for node in self.nodes if node is not None]

    @property
    def diagnoses(self):
        return {node.diagnosis for node in self.alive} - {""}

    def broadcast(self, i, message):
        rng, chances = self.rng, self.delivery[i]
        for _ in range(1 + (self.repeats > 0 and rng.random() < self.repeats)):
            for j in np.flatnonzero(rng.random(len(chances)) < chances).tolist():
                late = self.delay and int(rng.integers(self.delay + 1))
                self.under_way[self.now + late, j].append(message)

    def tick(self):
        for i, node in enumerate(self.nodes):
            if node is not None:
                for part in node.datagrams(self.datagram) if self.datagram else [node.send()]:
                    assert len(part) <= (self.datagram or node.message_size)
                    self.n_bytes += len(part)
                    self.broadcast(i, part)
        for j, node in enumerate(self.nodes):
            inbox = self.under_way.pop((self.now, j), [])
            if self.delay:
                self.rng.shuffle(inbox)
            if node is not None:
                node.receive(inbox)
        self.now += 1

    def run(self, ticks, until=lambda: False):
        """The ticks that it took for `until` to hold, or None."""
        for done in range(1, ticks + 1):
            self.tick()
            if until():
                return done
        return None
