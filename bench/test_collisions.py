"""A crowd finds its goals, with our filter and with ORCA. Only the solver's own step is timed."""

from time import perf_counter

import numpy as np
import pytest
from scipy.spatial import KDTree

import flockopt as fo
from tests.collisions import scenes
from tests.collisions.scenes import ARRIVED, SEPARATION, STEP

PATIENCE = 3  # Times the ticks of a straight line.
# Of five settings that were tried, this is the quickest, both in a tick and to the goals.
ORCA = {"neighbours within": 4.5, "at most": 6, "horizon": 1.0}


def tiles(side):
    """Random scenes of 100 agents, side by side."""
    corners = (75 + SEPARATION) * np.indices((side, side)).reshape(2, -1).T
    return np.hstack([np.add(scenes.random_scene(k), at) for k, at in enumerate(corners)])


SCENES = {
    "collision filter, 250 agents": lambda timed: scenes.circle(250 if timed else 9, 200),
    "collision filter, 10,000 agents": lambda timed: tiles(10 if timed else 1),
}


def with_flockopt(start):
    guard, out = fo.CollisionFilter(len(start), separation=SEPARATION, max_step=STEP), 0 * start

    def tick(x, wishes):
        began = perf_counter()
        guard.step(x, wishes, out)
        return perf_counter() - began, out

    return tick


def with_orca(start):
    pyrvo, agents = pytest.importorskip("pyrvo"), range(len(start))
    crowd = pyrvo.RVOSimulator(STEP, *ORCA.values(), 1.0, SEPARATION / 2, 1.0)
    for point in start.tolist():
        crowd.add_agent(point)
    rng = np.random.default_rng(0)

    def tick(x, wishes):
        velocities = wishes / np.maximum(np.hypot(*wishes.T), STEP)[:, None]
        velocities += 1e-3 * rng.standard_normal(x.shape)  # Or a symmetric scene deadlocks.
        for agent, velocity in enumerate(velocities.tolist()):
            crowd.set_agent_pref_velocity(agent, velocity)
        began = perf_counter()
        crowd.do_step()
        seconds = perf_counter() - began
        return seconds, [crowd.get_agent_position(agent).to_tuple() for agent in agents] - x

    return tick


class Crossing:
    """A run that goes on by `count` ticks a call, and returns their mean time."""

    def __init__(self, method, start, goals, count):
        self.tick, self.x, self.goals, self.count = method(start), start, goals, count
        self.nit, self.closest = 0, np.inf

    @property
    def late(self):
        return np.count_nonzero(np.hypot(*(self.goals - self.x).T) > ARRIVED)

    def step(self):
        seconds, moves = self.tick(self.x, self.goals - self.x)
        near = KDTree(self.x).query_pairs(SEPARATION + 3 * STEP, output_type="ndarray")
        self.closest = scenes.closest_approaches(self.x, moves, near)[1].min(initial=self.closest)
        self.x, self.nit = self.x + moves, self.nit + 1
        return seconds

    def __call__(self):
        return np.mean([self.step() for _ in range(self.count)])


@pytest.mark.parametrize("work", SCENES)
def test_crowd_against_orca(race, tabulate, benchmark, work):
    """The laps together last as long as the longest straight line."""
    start, goals = SCENES[work](not benchmark.disabled)
    straight, laps = scenes.straight_ticks(start, goals), 9
    ours, theirs = (
        Crossing(method, start, goals, int(straight // (laps + 1)))
        for method in (with_flockopt, with_orca)
    )
    theirs()  # A race begins with one call of ours.
    race(work, "pyrvo's own time", ours, theirs, error=None, self_timed="both", laps=laps)
    for name, run in ("flockopt", ours), ("pyrvo", theirs):
        while run.late and run.nit < PATIENCE * straight:
            run.step()
        ticks = f"{run.late} late at {PATIENCE}" if run.late else f"{run.nit / straight:.2f}"
        row = {
            "Agents, method": f"{len(start):,}, {name}",
            "Closest approach": f"{run.closest / SEPARATION:.3f}",
            "Ticks to arrive": ticks,
        }
        tabulate("crowds", row)
    assert (ours.late, ours.closest >= SEPARATION) == (0, True)
