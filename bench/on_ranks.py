"""Run under mpiexec by test_mpi.py. Rank 0 prints two figures: mostly seconds, and a checksum."""

import sys
from time import perf_counter

import numpy as np
from mpi4py import MPI

import flockopt as fo

COMM = MPI.COMM_WORLD


def timed(work, rounds):
    """The median seconds of one round, from five runs of `work`."""
    laps = []
    for _ in range(5):
        COMM.Barrier()
        began = perf_counter()
        work()
        COMM.Barrier()
        laps.append(perf_counter() - began)
    return np.median(laps) / rounds


def many(n, rounds=10):
    """Gradient tracking on a random geometric graph, in one strip for each rank."""
    strips = range(2 * COMM.rank // COMM.size, 2 * (COMM.rank + 1) // COMM.size)
    draws = [np.random.default_rng(k).random((n // 2, 4)) + k * np.eye(4)[0] for k in strips]
    points, b = np.hsplit(np.vstack(draws) / [2, 1, 1, 1], 2)
    network = fo.mpi.Network.from_positions(points, np.sqrt(22 / (np.pi * n)))
    solver = fo.GradientTracking(fo.costs.Quadratic(np.eye(2), b), network, step_size=0.1)
    out = solver.step(2 * rounds)
    seconds = timed(lambda: solver.step(rounds, out=out), rounds)
    return seconds, COMM.allreduce((out**2).sum()) / n


def one_each(rounds):
    path = fo.mpi.Network.split(fo.Network.path(COMM.size))
    consensus = fo.Consensus([[COMM.rank, 1.0]], path)
    return timed(lambda: consensus.step(rounds), rounds), consensus.x_agents[0, 0]


def disropt(rounds):
    from disropt.agents import Agent
    from disropt.algorithms import Consensus

    near = fo.Network.path(COMM.size).neighborhood(COMM.rank)
    weights = [near.weights.get(j, 0.0) for j in range(COMM.size)]
    agent = Agent(in_neighbors=near.neighbors, out_neighbors=near.neighbors, in_weights=weights)
    consensus = Consensus(agent, np.array([COMM.rank, 1.0]))
    return timed(lambda: consensus.run(iterations=rounds), rounds), consensus.get_result()[0]


def sharing(most):
    """Our rounds to 1e-4, and those of DISROPT's dual subgradient method with its best step."""
    from disropt.agents import Agent
    from disropt.algorithms import DualSubgradientMethod
    from disropt.functions import QuadraticForm, Variable
    from disropt.problems import ConstraintCoupledProblem

    i, n, limit = COMM.rank, COMM.size, 2.0
    H, b = 1.0 + np.arange(n), -4.0 - 3 * np.arange(n)
    cost, path = fo.costs.Quadratic(H[:, None, None], b[:, None]), fo.Network.path(n)
    ours = fo.allocate(cost, path, np.full(n, limit), 0, 5, at_most=True, tol=1e-4)
    exact = fo.allocate(cost, path, np.full(n, limit), 0, 5, at_most=True).x[i, 0]
    near, x, best = path.neighborhood(i), Variable(1), np.inf
    for size in (1, 2, 4) if most > 100 else (1,):
        agent = Agent(near.neighbors, near.neighbors, in_weights=path.weights.toarray()[i].tolist())
        own = QuadraticForm(x, np.array([[H[i] / 2]]), np.array([[b[i]]]))
        agent.set_problem(ConstraintCoupledProblem(own, [x >= 0, x <= 5], x - limit))
        method = DualSubgradientMethod(agent, np.zeros((1, 1)), enable_log=True)
        prices = method.run(most, lambda k, size=size: size / (k + 1))[0].ravel()
        shares = np.clip(-(b[i] + prices) / H[i], 0, 5)  # Better than its own running mean.
        wrong = np.flatnonzero(COMM.allreduce(1 * (abs(shares - exact) > 1e-4 * n * limit)))
        best = min(best, wrong[-1] + 2 if wrong[-1] < most - 1 else np.inf)
    return ours.nit, best


def boundary(rows, rounds=200):
    """A ladder whose two sides are the two ranks, less the same agents with one rung."""
    seconds = []
    for rungs in rows, 1:
        sides = fo.Network.grid(2, rows).without_edges([(k, rows + k) for k in range(rungs, rows)])
        consensus = fo.Consensus(np.ones((rows, 4)), fo.mpi.Network.split(sides))
        seconds.append(timed(lambda consensus=consensus: consensus.step(rounds), rounds))
    return seconds[0] - seconds[1], 0.0


figures = globals()[sys.argv[1]](int(sys.argv[2]))
if COMM.rank == 0:
    print(*figures)
