import numba
import numpy as np
import pytest

import flockopt as fo


def scene(n, radius):
    network = fo.Network.random_geometric(n, radius, seed=0)
    return network, np.random.default_rng(0).standard_normal((n, 2))


def scipy_rounds(weights, x, rounds):
    for _ in range(rounds):
        x = weights @ x
    return x


@pytest.mark.parametrize(
    ("work", "baseline", "n", "radius", "rounds", "workers"),
    [
        ("consensus round, 100 agents", "SciPy CSR", 100, 0.145, 1000, 1),
        ("consensus round, 100 agents", "NumPy dense", 100, 0.145, 1000, 1),
        ("consensus round, one a call", "SciPy CSR", 100, 0.145, 1, 1),
        ("consensus round, 100,000 agents", "SciPy CSR", 100_000, None, 20, 1),
        ("the same on two threads", "SciPy CSR, one thread", 100_000, None, 20, 2),
    ],
)
def test_round_against_scipy(race, work, baseline, n, radius, rounds, workers):
    network, values = scene(n, radius)
    weights = network.weights.toarray() if "dense" in baseline else network.weights
    consensus = fo.Consensus(values, network, workers=workers)
    error = abs(consensus.step(rounds) - scipy_rounds(weights, values, rounds)).max()
    assert error < 1e-13
    race(
        work,
        baseline,
        lambda: consensus.step(rounds),
        lambda: scipy_rounds(weights, values, rounds),
        error=error,
        units=(rounds, rounds),
    )


@numba.njit
def mixing_loop(indptr, indices, weights, x, rounds):
    x, mixed = x.copy(), x.copy()
    for _ in range(rounds):
        for i in range(len(x)):
            for c in range(x.shape[1]):
                total = 0.0
                for k in range(indptr[i], indptr[i + 1]):
                    total += weights[k] * x[indices[k], c]
                mixed[i, c] = total
        x, mixed = mixed, x
    return x


def test_round_against_a_numba_loop(race):
    network, values = scene(100, 0.145)
    W, consensus = network.weights, fo.Consensus(values, network)

    def theirs():
        return mixing_loop(W.indptr, W.indices, W.data, values, 1000)

    error = abs(consensus.step(1000) - theirs()).max()
    assert error < 1e-13
    work, units = "consensus round, 100 agents", (1000, 1000)
    race(work, "a Numba loop", lambda: consensus.step(1000), theirs, error=error, units=units)


def test_round_against_tvopt(race):
    solvers = pytest.importorskip("tvopt.distributed_solvers")
    networks = pytest.importorskip("tvopt.networks")
    network, values = scene(100, 0.145)
    peer = networks.Network(network.adjacency.toarray(), network.weights.toarray())
    consensus = fo.Consensus(values, network)

    def theirs():
        return solvers.average_consensus(peer, values.T, num_iter=20).T

    error = abs(consensus.step(20) - theirs()).max()
    assert error < 1e-13
    work = "consensus round, 100 agents"
    race(work, "tvopt", lambda: consensus.step(1000), theirs, error=error, units=(1000, 20))


def test_average_against_numpy(race):
    network, values = scene(100, 0.145)
    weights, mean = network.weights.toarray(), values.mean(axis=0)
    lowest, *_, highest, _ = np.linalg.eigvalsh(weights)
    centre, rho = (highest + lowest) / 2, (highest - lowest) / (2 - highest - lowest)
    shifted = (weights - centre * np.eye(100)) / (1 - centre)
    allowed = 1e-9 * abs(values - mean).max(axis=0)

    def theirs():
        previous, x, omega = values, shifted @ values, 2.0
        while (abs(x - mean) > allowed).any():
            for _ in range(8):
                omega = 1 / (1 - omega * rho**2 / 4)
                previous, x = x, omega * (shifted @ x) + (1 - omega) * previous
        return x

    def ours():
        return fo.average(values, network).x_agents

    error = abs(ours() - theirs()).max()
    assert error < 1e-8
    race("average to 1e-9, 100 agents", "NumPy dense, Chebyshev", ours, theirs, error=error)
