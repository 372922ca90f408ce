"""Run under mpiexec by test_mpi.py. Each rank checks its block against a run in one process."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt.decentralized._minimize import METHODS

RANK, SIZE, N = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size, 11
OWN, rng = fo.mpi.share(N), np.random.default_rng(0)
VALUES, A, B = (rng.standard_normal((N, *tail)) for tail in [(2,), (4, 3), (4,)])
COST = fo.costs.LeastSquares(A, B + A.sum(axis=2))
TWO_WAY = fo.Network.random_geometric(N, 0.5, seed=1)
RING = fo.Network.ring(N, directed=True)
ONE_WAY = RING.with_edges([(0, 5), (9, 2), (7, 3)])


def same(split, whole):
    assert_allclose(split, whole, atol=1e-12, rtol=0)


def block_of(network, **options):
    return fo.mpi.Network(network.adjacency[OWN], **options)


def networks():
    rules = [(TWO_WAY, None), (TWO_WAY, "max_degree"), (TWO_WAY, "out_degree")]
    for network, rule in [*rules, (RING, None), (ONE_WAY, None)]:
        expected = fo.Network(network.adjacency, weights=rule).weights.toarray()
        same(block_of(network, weights=rule)._mixing.dense(), expected)
    block = fo.mpi.Network.from_positions(TWO_WAY.positions[OWN], 0.5)
    same(block._mixing.dense(), TWO_WAY.weights.toarray())
    assert (block.agents, block.n_agents) == (OWN, N)
    assert block.n_boundary == len(np.setdiff1d(TWO_WAY.adjacency[OWN].indices, OWN))
    for broken in fo.Network.path(N).without_edges([(6, 7)]), RING.without_edges([(6, 7)]):
        with pytest.raises(ValueError, match="connected"):
            fo.average(VALUES[OWN], fo.mpi.Network.split(broken))


def consensus():
    for method in "plain", "chebyshev", "push_sum", "robust", "gossip", "max":
        network = ONE_WAY if method in ("push_sum", "robust") else TWO_WAY
        split = fo.Consensus(VALUES[OWN], block_of(network), method=method)
        whole = fo.Consensus(VALUES, network, method=method)
        same(split.step(9), whole.step(9)[OWN])
        split.update(values=2 * VALUES[OWN], network=block_of(fo.Network.ring(N)))
        whole.update(values=2 * VALUES, network=fo.Network.ring(N))
        same(split.step(9), whole.step(9)[OWN])
        assert (split.n_messages, split.n_bytes) == (whole.n_messages, whole.n_bytes)
    for function in fo.average, fo.maximum:
        split, whole = function(VALUES[OWN], block_of(TWO_WAY)), function(VALUES, TWO_WAY)
        assert (split.success, split.nit) == (True, whole.nit)
        same(split.x, whole.x)
    timed = fo.average(VALUES[OWN], block_of(RING), tol=0, max_iter=10**12, max_time=0.1)
    assert len(set(MPI.COMM_WORLD.allgather(timed.nit))) == 1


def solvers():
    for name, kind in list(METHODS.items())[3:]:
        network = ONE_WAY if name == "push_pull" else TWO_WAY
        options = {"step_size": 0.02, "constraint": fo.sets.Ball(0, 1)}
        options["regularizer"] = fo.regularizers.L1(2) if kind._takes_regularizer else None
        split, whole = (
            kind(COST.subset(OWN), block_of(network), **options),
            kind(COST, network, **options),
        )
        same(split.step(30), whole.step(30)[OWN])
        split.update(cost=2 * COST.subset(OWN), network=block_of(fo.Network.star(N)))
        whole.update(cost=2 * COST, network=fo.Network.star(N))
        same(split.step(30), whole.step(30)[OWN])

        whole = fo.minimize(COST, network, method=name, max_iter=300)
        split = fo.minimize(COST.subset(OWN), block_of(network), method=name, max_iter=300)
        assert (split.status, split.nit) == (whole.status, whole.nit)
        assert_allclose([split.fun, *split.x], [whole.fun, *whole.x], rtol=1e-7)
    own = COST.subset(OWN)
    if RANK == SIZE - 1:  # Only this rank's cost has no bound on its curvature.
        own = fo.costs.Custom(lambda i, x, cost: cost.gradient(x)[i], len(OWN), 3, args=(own,))
    result = fo.minimize(own, block_of(TWO_WAY), method="nids")
    assert (result.success, result.fun) == (True, None)
    assert_allclose(result.x, fo.minimize(COST, TWO_WAY).x, rtol=1e-6)


def sweeps():
    time = 1.7e9 + np.arange(4.0 * N).reshape(N, 4)
    trend = fo.costs.LeastSquares(np.stack([0 * time + 1, time], 2), 1.5 * (time - 1.7e9) + B)
    logistic, lasso = fo.costs.Logistic(A, B > 0, l2=0.1), {"regularizer": fo.regularizers.L1(0.5)}
    for cost, network, options, method in [
        (COST, TWO_WAY, {}, "newton"),
        (trend, TWO_WAY, {"tol": 1e-6}, "newton"),
        (logistic, TWO_WAY, lasso, "newton"),
        (logistic, TWO_WAY, {"method": "lbfgs"}, "lbfgs"),
        (logistic, ONE_WAY, lasso, "newton_tracking"),
    ]:
        split = fo.minimize(cost.subset(OWN), block_of(network), **options)
        whole = fo.minimize(cost, network, **options)
        assert (split.success, split.method) == (True, method)
        assert cost is trend or (split.nit, split.n_bytes) == (whole.nit, whole.n_bytes)
        assert_allclose(split.x, whole.x, rtol=1e-6, atol=1e-12)
    for cost in COST, logistic:
        x = fo.minimize(cost, TWO_WAY).x
        for kind in "model", "sandwich", "cluster":
            split = fo.covariance(cost.subset(OWN), block_of(TWO_WAY), x, kind)
            assert_allclose(split, fo.covariance(cost, TWO_WAY, x, kind), rtol=1e-9)
    grid, own = (
        fo.Network.grid(9, 60).without_edges([(k, k + 60) for k in range(240, 299)]),
        fo.mpi.share(540),
    )
    split = fo.average(np.array(own), fo.mpi.Network.split(grid), method="tree")
    whole = fo.average(np.arange(540), grid, method="tree")
    assert (split.x, split.nit, split.n_bytes) == (pytest.approx(269.5), whole.nit, whole.n_bytes)
    labels = np.full((len(OWN), 4), 1) if RANK == 0 else np.tile([1, 2], (len(OWN), 2))
    if SIZE > 1:
        with pytest.raises(ValueError, match="classes="):
            fo.minimize(fo.costs.Logistic(A[OWN], labels), block_of(TWO_WAY))


def sharing():
    for cost, upper in (COST, 1.0), (fo.costs.Linear(A[:, 0]), 0.01):
        options = {"lower": -1, "upper": upper, "at_most": [False, True]}
        whole = fo.allocate(cost, TWO_WAY, VALUES / 4, coupling=A[:, 1:3], **options)
        own = cost.subset(OWN), block_of(TWO_WAY), VALUES[OWN] / 4
        split = fo.allocate(*own, coupling=A[OWN, 1:3], **options)
        assert (split.success, whole.success, split.fun) == (True, True, pytest.approx(whole.fun))
        assert_allclose(split.x, whole.x[OWN], atol=1e-6)
        assert_allclose(split.prices, whole.prices, atol=1e-6)


def own_method():
    if SIZE != 2:  # Reading the manual and compiling take each rank some seconds.
        return
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.manual import EXTRA, FastEXTRA, extra_twin

    for kind in EXTRA, FastEXTRA:
        solver = kind(COST.subset(OWN), block_of(TWO_WAY), step_size=0.02)
        for expected in extra_twin(A, B + A.sum(axis=2), TWO_WAY, 0.02, 20):
            same(solver.step(), expected[OWN])


def large():
    n = 2 * 20_500  # Enough for one or two ranks to renumber their agents.
    points, values, own = rng.random((n, 2)), rng.standard_normal((n, 1)), fo.mpi.share(n)
    points = points[np.argsort((4 * points[:, 0]).astype(int), kind="stable")]
    whole, split = (
        fo.Network.from_positions(points, 0.012),
        fo.mpi.Network.from_positions(points[own], 0.012),
    )
    runs = [
        fo.Consensus(v, net, method="chebyshev")
        for v, net in [(values, whole), (values[own], split)]
    ]
    same(runs[1].step(20), runs[0].step(20)[own])
    cost = fo.costs.Quadratic([[1.0]], values)
    expected = fo.GradientTracking(cost, whole, step_size=0.1).step(5)
    same(fo.GradientTracking(cost.subset(own), split, step_size=0.1).step(5), expected[own])


def ensembles():
    options = {
        "gamma": 3.0,
        "noise": 0.2,
        "dt": 0.01,
        "t_final": 1.0,
        "n_paths": 70,
        "history": True,
    }
    split, whole = (f(*fo.sde.example(), **options) for f in (fo.mpi.simulate, fo.sde.simulate))
    assert_array_equal(split.x_final, whole.x_final[fo.mpi.share(70)])
    same([split.mean, split.variance], [whole.mean, whole.variance])
    same(split.history.variance, whole.history.variance)


def failures():
    armed = []
    cost = fo.costs.Custom(lambda i, x: 1 / 0 if armed and RANK == 0 else x, len(OWN), 1)
    solver = fo.GradientTracking(cost, block_of(TWO_WAY), step_size=0.1)
    armed.append(True)
    with pytest.raises(RuntimeError if RANK else ZeroDivisionError):
        solver.step(100)
    with pytest.raises(RuntimeError if RANK else ZeroDivisionError):
        fo.minimize(cost, block_of(TWO_WAY))
    consensus = fo.Consensus(VALUES[OWN], block_of(TWO_WAY))
    with pytest.raises(RuntimeError if RANK else ValueError):
        consensus.update(values=VALUES[OWN] * (1 if RANK else np.nan))
    same(consensus.step(3), fo.Consensus(VALUES, TWO_WAY).step(3)[OWN])
    if SIZE > 1:
        with pytest.raises(ValueError, match="the same on all ranks"):
            fo.Consensus(np.ones((len(OWN), 1 + RANK)), block_of(TWO_WAY))
    wild = fo.minimize(COST.subset(OWN), block_of(TWO_WAY), step_size=50)
    assert wild.status == fo.Status.DIVERGED


def labels():
    names, columns = [f"robot {i}" for i in range(N)], ["u", "v"][:: -1 if RANK else 1]
    graph = pd.DataFrame(TWO_WAY.adjacency.toarray(), names, names)
    values = pd.DataFrame(VALUES, names, ["u", "v"]).iloc[OWN][::-1][columns]
    places = pd.DataFrame(TWO_WAY.positions, names, ["u", "v"]).iloc[OWN][columns]
    expected = fo.NIDS(fo.costs.Linear(VALUES), TWO_WAY, step_size=0.1).step(3)[OWN]
    for block in (
        fo.mpi.Network.split(fo.Network(graph)),
        fo.mpi.Network(graph.iloc[OWN, ::-1]),
        fo.mpi.Network.from_positions(places, 0.5),
    ):
        same(fo.Consensus(values, block).step(3), fo.Consensus(VALUES, TWO_WAY).step(3)[OWN])
        same(fo.NIDS(fo.costs.Linear(values), block, step_size=0.1).step(3), expected)


METHOD_CHECKS = consensus, solvers, sweeps, sharing, own_method
for check in networks, *METHOD_CHECKS, large, ensembles, failures, labels:
    check()
passed = MPI.COMM_WORLD.allgather(RANK)
if RANK == 0:
    print("passed on", passed)
