"""Work of any size through the public API, for the rows on growth and on the machine's limits.

Each job takes a size, and returns a function that does the work and how many units that is.
"""

import itertools

import numpy as np

import flockopt as fo
from tests.support import random_halfspaces, random_lmis, synthetic_ratings

STEP, RADIUS = 0.2, 0.54


def generator():
    return np.random.default_rng(0)


def consensus(n):
    """Two numbers an agent. A link is an entry of the mixing matrix."""
    network = fo.Network.random_geometric(n, 0.145 if n == 100 else None)
    stepper = fo.Consensus(generator().standard_normal((n, 2)), network)
    rounds, out = max(20, 100_000 // n), np.empty((n, 2))
    return lambda: stepper.step(rounds, out=out), rounds * network.weights.nnz


def two_solvers(n):
    """From positions to 20 rounds each of accelerated consensus and self-tuned optimisation."""

    def job():
        network, b = fo.Network.random_geometric(n), generator().standard_normal((n, 2))
        mixed = fo.Consensus(b, network, method="chebyshev").step(20)
        fo.GradientTracking(fo.costs.Quadratic(np.eye(2), b), network).step(20)
        assert abs(mixed.mean(axis=0) - b.mean(axis=0)).max() < 1e-12
        return network.weights.nnz

    return job, job()


def projections(count, p=3):
    A = generator().standard_normal((count, p, p))
    A += A.swapaxes(-1, -2).copy()
    return lambda: fo.project_psd(A), count


def polyak_steps(m):
    """Constraints of 3 by 3 in 10 variables that cannot hold, so that each draw takes a step."""
    F0, F = random_lmis(generator(), m, 10, 3, slack=-1)
    stepper = fo.lmi.RandomProjections(F0, F, method="plain")
    assert (fo.lmi.violation(F0, F, stepper.step(1000)[0]) > 0).mean() > 0.8
    return lambda: stepper.step(10_000), 10_000


def endless_run(n, m):
    """A tracker, and frames in which the targets fan out and come back, again and again."""
    start, targets = fo.tracking.diverging_targets(n, m, seed=0)
    return fo.Tracker(start, m, max_step=STEP, radius=RADIUS), [*targets, *targets[::-1]]


def one_lap(tracker, frames, out=None):
    for targets in frames:
        tracker.step(targets, out=out)


def ticks(n):
    """Ten targets, well apart, that move to and fro."""
    (tracker, frames), out = endless_run(n, 10), np.empty((n, 2))
    one_lap(tracker, frames[:60], out)
    frames = frames[60:65] + frames[60:65][::-1]
    return lambda: one_lap(tracker, frames, out), len(frames) * n


def online_ticks(dim):
    learner = fo.OnlineGradientDescent(np.zeros(dim), step_size=0.1, constraint=fo.sets.Ball(0, 1))
    gradient, out = generator().standard_normal(dim), np.empty(dim)
    return lambda: learner.step(gradient, out=out), dim


def completion_steps(count):
    ratings = synthetic_ratings(generator(), count // 100, count // 200, count)
    model = fo.MatrixCompletion().partial_fit(*ratings)
    return lambda: model.partial_fit([], [], []), model.n_ratings


def sensing_steps(m):
    rng = generator()
    landmarks = rng.uniform(0, 1000, (m, 2))
    team = fo.sensing.Team(rng.uniform(0, 5, (16, 2)), m, tau=1e9)
    frames = itertools.cycle(landmarks + rng.standard_normal((3, 16, m, 2)))
    return lambda: team.step(next(frames)), m


def sde_steps(n):
    """32 paths on a directed ring, with quadratic costs of two variables."""
    cost = fo.costs.Quadratic(np.eye(2), generator().standard_normal((n, 2)))
    options = {"gamma": 3.0, "noise": 0.2, "dt": 1e-4, "n_paths": 32}
    dynamics = fo.sde.Dynamics(cost, fo.Network.ring(n, directed=True), **options)
    steps = max(20, 20_000 // n)
    return lambda: dynamics.step(steps), 32 * n * steps


def subset_search(m):
    sets = list(map(fo.sets.Halfspace, *random_halfspaces(generator(), m, 5)))
    return lambda: fo.max_feasible_subset(sets), m
