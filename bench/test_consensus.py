import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

import flockopt as fo
from bench import loops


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
        ("consensus round, 100,000 agents", "SciPy CSR", 100_000, None, 20, 1),
        (
            "consensus round, 100,000 agents, two threads",
            "SciPy CSR, one thread",
            100_000,
            None,
            20,
            2,
        ),
    ],
)
def test_round_against_scipy(race, work, baseline, n, radius, rounds, workers, benchmark):
    network, values = scene(min(n, 1000) if benchmark.disabled else n, radius)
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


@pytest.mark.parametrize(("n", "radius", "rounds"), [(100, 0.145, 1000), (100_000, None, 20)])
def test_round_against_a_numba_loop(race, benchmark, n, radius, rounds):
    network, values = scene(100 if benchmark.disabled else n, radius)
    if n > 100:  # A skilled user would number neighbours alike.
        order = reverse_cuthill_mckee(network.weights, symmetric_mode=True)
        network, values = network.subset(order), values[order]
    W, consensus = network.weights, fo.Consensus(values, network)

    def theirs():
        return loops.mixing(W.indptr, W.indices, W.data, values, rounds)

    error = abs(consensus.step(rounds) - theirs()).max()
    assert error < 1e-13
    work, units = f"consensus round, {n:,} agents", (rounds, rounds)
    race(work, "a Numba loop", lambda: consensus.step(rounds), theirs, error=error, units=units)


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


@pytest.mark.parametrize("baseline", ["NumPy", "a Numba loop"])
def test_average(race, baseline):
    network, values = scene(100, 0.145)
    weights, mean = network.weights.toarray(), values.mean(axis=0)
    lowest, *_, highest, _ = np.linalg.eigvalsh(weights)
    centre, rho = (highest + lowest) / 2, (highest - lowest) / (2 - highest - lowest)
    shifted = (weights - centre * np.eye(100)) / (1 - centre)
    allowed = 1e-9 * abs(values - mean).max(axis=0)

    S = sparse.csr_array(shifted)

    def theirs():
        if baseline != "NumPy":
            return loops.chebyshev(S.indptr, S.indices, S.data, values, rho, mean, allowed)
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
    race(
        "average to 1e-9, 100 agents",
        baseline,
        ours,
        theirs,
        error=error,
        caveat="given the mean and the spectrum",
    )
