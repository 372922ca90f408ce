"""The tick of the filter for moving targets, against two forms of it in NumPy and a Numba loop.

The twins check no input, need every state to be determined, and do all the rounds as one product
with a power of the weights.
"""

import itertools

import numpy as np
import pytest

import flockopt as fo
from bench import loops

FRAMES, N, M, ROUNDS = 8, 16, 10, 5
F, Q = fo.sensing.constant_velocity(0.1, 1.0)
H, R = np.eye(2, 4), np.array([[30.0, 5.0], [5.0, 20.0]])
NETWORK = fo.Network.grid(4, 4)
POWER = np.linalg.matrix_power(NETWORK.weights.toarray(), ROUNDS)
BACK = np.linalg.inv(F)
# A belief is [Y y]. With B = inv(F).T @ [Y @ inv(F), y], it becomes solve(I + n B[:, :4] @ Q, B).
RIGHT = np.block([[BACK @ Q * N, BACK, np.zeros((4, 1))], [np.zeros((1, 8)), np.ones((1, 1))]])


def frames():
    """Each camera sees about a third of the targets."""
    rng = np.random.default_rng(0)
    z, seen = rng.standard_normal((FRAMES, N, M, 2)), rng.random((FRAMES, N, M)) < 0.3
    return itertools.cycle(zip(z, seen, strict=True))


def our_tick():
    fusion, data, out = fo.sensing.InformationFilter(M, 4, NETWORK), frames(), np.empty((N, M, 4))
    fusion.observe(np.zeros((N, M, 4)), information=np.eye(4))

    def tick():
        fusion.predict(F, Q)
        z, seen = next(data)
        fusion.observe(z, seen, information=R, matrix=H)
        return fusion.step(ROUNDS, out)

    return tick


def batched_tick():
    """Stacks of matrices, and LAPACK."""
    beliefs, data, identity = np.tile(np.eye(4, 5), (N * M, 1, 1)), frames(), np.eye(4, 9)
    gain, shift = R @ H, np.kron(BACK, RIGHT)
    news = H.T @ gain

    def tick():
        nonlocal beliefs
        table = (beliefs.reshape(-1, 20) @ shift).reshape(-1, 4, 9) + identity
        beliefs = np.linalg.solve(table[..., :4], table[..., 4:])
        z, seen = next(data)
        rows = np.flatnonzero(seen)
        beliefs[rows, :, :4] += news
        beliefs[rows, :, 4] += z.reshape(-1, 2)[rows] @ gain
        beliefs = (POWER @ beliefs.reshape(N, -1)).reshape(-1, 4, 5)
        return np.linalg.solve(beliefs[..., :4], beliefs[..., 4:]).reshape(N, M, 4)

    return tick


def gauss_jordan(table):
    """The solutions of (4, 4 + k, count) systems, without pivoting."""
    for k in range(4):
        row = table[k, 1:] / table[k, 0]
        table = table[:, 1:] - table[:, :1] * row
        table[k] = row
    return table


def entrywise_tick():
    """The beliefs on the last axis, so that elimination works on all at once."""
    beliefs, data = np.repeat(np.eye(4, 5).reshape(20, 1), N * M, axis=1), frames()
    shift, identity = np.kron(BACK, RIGHT).T.copy(), np.eye(4, 9).reshape(36, 1)
    gains, reading = np.zeros((4, 5, 3)), np.ones((3, M, N))
    gains[:, 4, :2], gains[:, :4, 2] = H.T @ R, H.T @ R @ H
    gains = gains.reshape(20, 3)

    def tick():
        nonlocal beliefs
        beliefs = gauss_jordan((shift @ beliefs + identity).reshape(4, 9, -1)).reshape(20, -1)
        z, seen = next(data)
        reading[:2] = z.T
        beliefs += gains @ (reading * seen.T).reshape(3, -1)
        beliefs = (beliefs.reshape(-1, N) @ POWER.T).reshape(20, -1)
        return gauss_jordan(beliefs.reshape(4, 5, -1)).reshape(4, M, N).T

    return tick


def compiled_tick():
    beliefs, data, out = np.tile(np.eye(4, 5), (N, M, 1, 1)), frames(), np.empty((N, M, 4))
    model = POWER, BACK, RIGHT, R @ H, H.T @ R @ H

    def tick():
        nonlocal beliefs
        beliefs = loops.kalman_tick(*model, *next(data), beliefs, out)
        return out

    return tick


WORK = "Kalman tick, 16 agents, 10 targets, 5 rounds"
TWINS = {
    "batched NumPy": batched_tick,
    "NumPy with its own elimination": entrywise_tick,
    "a Numba loop": compiled_tick,
}


@pytest.mark.row(WORK)
@pytest.mark.parametrize("baseline", TWINS)
def test_tick(race, baseline):
    ours, theirs = our_tick(), TWINS[baseline]()
    error = max(abs(ours() - theirs()).max() for _ in range(3 * FRAMES))
    assert error < 1e-10
    race(WORK, baseline, ours, theirs, error=error)


@pytest.mark.parametrize("m", [10, 30])
def test_nodes(race, m):
    """Nine nodes, each with a new `Neighborhood` in every tick, beside one process."""
    rng, grid, ticks = np.random.default_rng(0), fo.Network.grid(3, 3), itertools.count()
    z, seen = rng.standard_normal((9, m, 2)), rng.random((9, m)) < 0.3
    fusion = fo.sensing.InformationFilter(m, 4, grid)
    nears = [[grid.neighborhood(i) for i in range(9)] for _ in range(2)]
    nodes = [fo.nodes.FilterNode(m, 4, near, rounds=ROUNDS) for near in nears[0]]
    heard = [near.neighbors for near in nears[0]]

    def in_one_process():
        fusion.predict(F, Q)
        fusion.observe(z, seen, information=R, matrix=H)
        return fusion.step(ROUNDS)

    def on_nodes():
        tick = next(ticks)
        for node, own, mask, near in zip(nodes, z, seen, nears[tick % 2], strict=True):
            node.predict(F, Q)
            node.observe(own, mask, information=R, matrix=H)
            node.share(tick, neighborhood=near)
        for _ in range(ROUNDS):
            messages = [node.send() for node in nodes]
            for node, senders in zip(nodes, heard, strict=True):
                node.receive([messages[j] for j in senders])
        return [node.x for node in nodes]

    for _ in range(5):
        np.testing.assert_array_equal(on_nodes(), in_one_process())
    race(f"nine filter nodes, {m} targets", "our one process", on_nodes, in_one_process, error=0.0)
