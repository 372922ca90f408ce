import statistics

import numpy as np
import pytest

import flockopt as fo
from tests.support import planning_problem, planning_scene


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
            problem.solve("CLARABEL")
        return statistics.mean(problem.solver_stats.solve_time for problem in problems)

    work, units = f"sensing plan, {side} m square", (len(scenes), 1)
    race(work, "Clarabel's own time", ours, theirs, error=max(errors), units=units, self_timed=True)
