"""50 agents and 10 targets."""

import itertools
import statistics

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import flockopt as fo
from bench import loops
from bench.jobs import RADIUS, STEP, endless_run, one_lap
from tests.support import tracking_problem

WORK = "tracker tick, 50 agents, 10 targets"
RHO = (RADIUS - STEP) / 2


def tracker_tick():
    (tracker, frames), out = endless_run(50, 10), np.empty((50, 2))
    targets = itertools.cycle(frames)
    return lambda: tracker.step(next(targets), out=out)


def test_tick_against_clarabel(race):
    """Clarabel solves the tick's problem exactly, and is given the assignment for free."""
    tracker, frames = endless_run(50, 10)
    problems, error = [], 0.0
    for tick, y in enumerate(frames):
        x, moved = tracker.positions, tracker.step(y)
        if tick % 100 == 50:
            weights = np.arange(50)[:, None] == tracker.assignment
            problem, moves = tracking_problem(x, y, weights.astype(float), STEP, RHO)
            problem.solve("CLARABEL")
            if problem.status == "optimal":
                problems.append(problem)
                error = max(error, abs(moved - x - moves.value).max())
    assert problems
    assert error < 0.02 * STEP

    def theirs():
        for problem in problems:
            problem.solve("CLARABEL")
        return statistics.median(problem.solver_stats.solve_time for problem in problems)

    race(
        WORK,
        "Clarabel's own time",
        lambda: one_lap(tracker, frames),
        theirs,
        error=error,
        caveat="exact; ours is one dual step",
        units=(len(frames), 1),
        self_timed=True,
    )


@pytest.mark.row(WORK)
@pytest.mark.parametrize("baseline", ["NumPy and SciPy", "a Numba loop"])
def test_tick(race, baseline):
    tracker, frames = endless_run(50, 10)
    frames = frames[100:-100]  # Away from the start, where the targets tie for their agents.
    start = np.vstack([frames[0], tracker.positions[10:]])

    def compiled():
        x, nu, mean_move = start.copy(), np.zeros(10), 0j
        points = x.view(complex)[:, 0]
        for y in frames:
            agent = linear_sum_assignment(loops.squared_distances(y, x))[1]
            mean_move = loops.tracker_moves(points, y, agent, nu, mean_move, STEP, RHO)
        return x

    def vectorised():
        x, nu, mean_move = start, np.zeros(10), np.zeros(2)
        for y in frames:
            _, agent = linear_sum_assignment(cdist(y, x, "sqeuclidean"))
            a, b = np.full(50, 2.0), x.mean(axis=0) - x
            a[agent] += nu
            b[agent] += nu[:, None] * (y - x[agent])
            inverse = 1 / np.maximum(a, np.hypot(*(b + mean_move).T) / STEP)
            u = (b + inverse @ b / (50 - inverse.sum())) * inverse[:, None]
            u *= (STEP / np.maximum(np.hypot(*u.T), STEP))[:, None]
            x, mean_move = x + u, u.mean(axis=0)
            ratio = np.hypot(*(x[agent] - y).T) / RHO
            nu = np.clip((nu + 2) * np.clip(ratio, 0.5, 2) - 2, 0, 2e8)
        return x

    def ours():
        tracker = fo.Tracker(start, 10, max_step=STEP, radius=RADIUS)
        one_lap(tracker, frames)
        return tracker.positions

    theirs = compiled if "Numba" in baseline else vectorised
    error = cdist(ours(), theirs()).min(axis=1).max()
    assert error < 1e-6
    race(WORK, baseline, ours, theirs, error=error, units=(len(frames), len(frames)))
