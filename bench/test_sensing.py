import itertools
import statistics

import numpy as np
import pytest

import flockopt as fo
from bench.sensing_twins import FilterLoop, FilterTwin, TeamLoop, TeamTwin
from tests.support import planning_problem, planning_scene

FRAMES = 8
OUT_OF_REACH = 1e9  # As a tau, so that every landmark stays in the plan however long the run.


def filter_tick(twin=None):
    """The manual's filter: 4 agents on a ring, 20 states, one matrix for all, and one round."""
    network, Q, out = fo.Network.ring(4), np.array([[2.0, 0.5], [0.5, 1.0]]), np.empty((4, 20, 2))
    frames = itertools.cycle(np.random.default_rng(0).standard_normal((FRAMES, *out.shape)))
    fusion = twin(20, network) if twin else fo.sensing.InformationFilter(20, 2, network)

    def ours():
        fusion.observe(next(frames), information=Q)
        return fusion.step(1, out)

    def theirs():
        fusion.observe_alike(next(frames), Q)
        return fusion.step(out)

    return theirs if twin else ours


def camera_tick(twin=None):
    """16 agents on a grid each see most of 10 states, with a matrix for each; and one round."""
    rng, network, out = np.random.default_rng(0), fo.Network.grid(4, 4), np.empty((16, 10, 2))
    y, roots = rng.standard_normal((FRAMES, 16, 10, 2)), rng.standard_normal((FRAMES, 16, 10, 2, 2))
    seen = rng.random((FRAMES, 16, 10)) < 0.7
    seen[0] = True
    frames = itertools.cycle(
        zip(y, seen, roots @ roots.swapaxes(-1, -2) + 0.1 * np.eye(2), strict=True)
    )
    fusion = twin(10, network) if twin else fo.sensing.InformationFilter(10, 2, network)

    def ours():
        y, seen, Q = next(frames)
        fusion.observe(y, seen, information=Q)
        return fusion.step(1, out)

    def theirs():
        fusion.observe(*next(frames))
        return fusion.step(out)

    return theirs if twin else ours


def team_tick(twin=None):
    """4 sensors, 100 landmarks in a 100 m square, and 30 rounds."""
    rng, out = np.random.default_rng(0), np.empty((4, 2))
    landmarks = rng.uniform(0, 100, (100, 2))
    team = fo.sensing.Team(rng.uniform(0, 100, (4, 2)), 100, tau=OUT_OF_REACH)
    frames = itertools.cycle(landmarks + rng.standard_normal((FRAMES, 4, 100, 2)))
    team.step(next(frames))
    other = twin and twin(team, OUT_OF_REACH)
    return (lambda: other.step(next(frames))) if twin else lambda: team.step(next(frames), out=out)


TICKS = {
    "filter tick, 4 agents, 20 states": filter_tick,
    "filter tick, 16 agents, 10 states": camera_tick,
    "sensing step, 4 sensors, 100 landmarks": team_tick,
}


TWINS = {"NumPy": (FilterTwin, TeamTwin), "a Numba loop": (FilterLoop, TeamLoop)}


@pytest.mark.parametrize("baseline", TWINS)
@pytest.mark.parametrize("work", TICKS)
def test_tick(race, work, baseline):
    ours, theirs = TICKS[work](), TICKS[work](TWINS[baseline]["sensing" in work])
    error = max(abs(ours() - theirs()).max() for _ in range(FRAMES))
    assert error < 1e-8
    race(work, baseline, ours, theirs, error=error)


@pytest.mark.parametrize("side", [100, 10])
def test_plan_against_clarabel(race, side):
    scenes = [planning_scene(np.random.default_rng(seed), side) for seed in range(9)]
    problems, errors = [], []
    for scene in scenes:
        problem, gain_of = planning_problem(*scene)
        problem.solve("CLARABEL")
        problems.append(problem)
        errors.append(1 - gain_of(fo.sensing.plan(*scene).moves) / problem.value)
    assert max(errors) < 1e-3

    def ours():
        for scene in scenes:
            fo.sensing.plan(*scene)

    def theirs():
        for problem in problems:
            problem.solve("CLARABEL", tol_gap_rel=1e-3, tol_gap_abs=1e-12, tol_feas=1e-3)
        return statistics.mean(problem.solver_stats.solve_time for problem in problems)

    work, units = f"sensing plan, {side} m square", (len(scenes), 1)
    race(work, "Clarabel's own time", ours, theirs, error=max(errors), units=units, self_timed=True)
