"""Whole ticks as the manual writes them, each with a NumPy twin that was tuned for speed.

Each set-up returns our tick and the twin's. They take the same data, and return their estimates.
"""

import itertools
import struct
from functools import partial
from zlib import crc32

import numpy as np

import flockopt as fo

N, STEP, LIFE = 20, 0.02, 7


def regressions(n, count=64):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, n, 5, 3))
    return list(
        zip(A, A @ [1.0, -2.0, 0.5] + 0.01 * rng.standard_normal((count, n, 5)), strict=True)
    )


def solver_tick(step_size):
    data, network, out = regressions(N), fo.Network.ring(N), np.empty((N, 3))
    solver = fo.GradientTracking(fo.costs.LeastSquares(*data[0]), network, step_size=step_size)
    mine, its = itertools.cycle(data), itertools.cycle(data)

    def ours():
        A, b = next(mine)
        solver.update(cost=fo.costs.LeastSquares(A, b))
        return solver.step(5, out=out)

    W, state = network.weights.toarray(), list(np.zeros((3, N, 3)))

    def theirs():
        """It forms the normal equations once, leaves the constant out of g, and checks nothing."""
        (A, b), (x, y, g) = next(its), state
        transposed = A.transpose(0, 2, 1)
        H, c = transposed @ A, (transposed @ b[:, :, None])[:, :, 0]
        product = np.einsum("ijk,ik->ij", H, x)
        y = y + (product - c - g)
        for _ in range(5):
            x = W.dot(x - STEP * y)
            new = np.einsum("ijk,ik->ij", H, x)
            y = W.dot(y)
            y += new
            y -= product
            product = new
        state[:] = x, y, product - c
        return x

    return ours, theirs


def consensus_tick():
    data, network = list(np.random.default_rng(0).standard_normal((64, N, 3))), fo.Network.ring(N)
    consensus, out = fo.Consensus(data[-1], network), np.empty((N, 3))
    mine, its = itertools.cycle(data), itertools.cycle(data)

    def ours():
        consensus.update(values=next(mine))
        return consensus.step(out=out)

    W, state = network.weights.toarray(), [data[-1], data[-1]]

    def theirs():
        values, (x, last) = next(its), state
        x = x + values
        x -= last
        state[:] = x, _ = W.dot(x), values
        return x

    return ours, theirs


class Radio:
    """The bytes of a node's messages, by hand, and four neighbours that are always in step."""

    def __init__(self, node, size):
        self.subject, self.size = struct.unpack_from("<I", node.send(), 4)[0], size
        self.head, self.word = struct.Struct("<4sIIQIIII"), struct.Struct("<I")
        self.frames = np.random.default_rng(1).standard_normal((5, size))

    def encode(self, sender, nit, numbers):
        head = self.head.pack(b"flk\x02", self.subject, sender, nit, LIFE, 0, 0, self.size)
        body = head + numbers.tobytes()
        return body + self.word.pack(crc32(body))

    def decode(self, messages, nit):
        """The neighbours' numbers, a row each, after the checks that a node makes."""
        for sender, data in enumerate(messages, 1):
            expected = b"flk\x02", self.subject, sender, nit, LIFE, 0, 0, self.size
            if crc32(data) != 0x2144DF1C or self.head.unpack_from(data) != expected:
                raise ValueError
        rows = np.frombuffer(b"".join([data[36:-4] for data in messages])).reshape(4, -1)
        if not np.isfinite(rows).all():
            raise ValueError
        return rows

    def inboxes(self, prepared):
        """What comes in each round. The first rounds' are made beforehand, and so not timed."""
        rounds = (
            [self.encode(j, k, self.frames[j]) for j in range(1, 5)] for k in itertools.count()
        )
        return itertools.chain(list(itertools.islice(rounds, prepared)), rounds)


NEAR = fo.Neighborhood(0, dict.fromkeys(range(1, 5), 0.2), n_agents=5)
FIFTHS = np.full(4, 0.2)


def consensus_node_tick(prepared=0):
    data = list(np.random.default_rng(0).standard_normal((64, 3)))
    node, mine, its = (
        fo.nodes.ConsensusNode(data[-1], NEAR),
        itertools.cycle(data),
        itertools.cycle(data),
    )
    radio = Radio(fo.nodes.ConsensusNode(data[-1], NEAR), 3)
    ours_inbox, their_inbox = radio.inboxes(prepared), enumerate(radio.inboxes(prepared))

    def ours():
        node.update(next(mine))
        message = node.send()
        node.receive(next(ours_inbox))
        return message

    state = [data[-1], data[-1]]

    def theirs():
        (nit, messages), value, (x, last) = next(their_inbox), next(its), state
        x = x + (value - last)
        message = radio.encode(0, nit, x)
        state[:] = 0.2 * x + FIFTHS.dot(radio.decode(messages, nit)), value
        return message

    return ours, theirs


def solver_node_tick(prepared=0):
    data = regressions(1)
    first, mine, its = fo.costs.LeastSquares(*data[0]), itertools.cycle(data), itertools.cycle(data)
    node, other = (fo.nodes.SolverNode(first, NEAR, step_size=STEP) for _ in "ab")
    radio = Radio(other, 6)
    ours_inbox, their_inbox = radio.inboxes(prepared), enumerate(radio.inboxes(prepared))

    def ours():
        node.update(fo.costs.LeastSquares(*next(mine)))
        message = node.send()
        node.receive(next(ours_inbox))
        return message

    state = list(np.zeros((3, 3)))

    def theirs():
        (nit, messages), (A, b), (x, y, g) = next(their_inbox), next(its), state
        A, b = A[0], b[0]
        here = (A.dot(x) - b).dot(A)
        y = y + (here - g)
        sent = np.concatenate([x - STEP * y, y])
        message = radio.encode(0, nit, sent)
        mixed = 0.2 * sent + FIFTHS.dot(radio.decode(messages, nit))
        g = (A.dot(mixed[:3]) - b).dot(A)
        state[:] = mixed[:3], mixed[3:] + (g - here), g
        return message

    return ours, theirs


TICKS = {
    "new cost, update, 5 rounds, step given": partial(solver_tick, STEP),
    "the same with the default step": partial(solver_tick, None),
    "consensus with new values, one round": consensus_tick,
    "consensus node with four neighbours": consensus_node_tick,
    "solver node with four neighbours": solver_node_tick,
}
