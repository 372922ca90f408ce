"""Two groups of robots cross, around a pillar."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

import flockopt as fo
from flockopt._demo import Scenario, timed
from flockopt.plot._discs import discs
from flockopt_core.support.arrays import Floats

SEPARATION, MAX_STEP, N_TICKS = 0.6, 0.05, 400
PILLAR_RADIUS = 0.6


def groups(side: int, spacing: float, ways: ArrayLike) -> tuple[Floats, Floats]:
    """Starts and goals of square formations, each of which goes from -way to way."""
    square = spacing * (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2)
    offsets = np.asarray(ways)[:, None]
    return (square - offsets).reshape(-1, 2), (square + offsets).reshape(-1, 2)


def _cross(start: Floats, goals: Floats) -> Floats:
    pillar = fo.sets.Ball([0, 0], PILLAR_RADIUS)
    guard = fo.CollisionFilter(
        len(start), separation=SEPARATION, max_step=MAX_STEP, obstacles=[pillar]
    )
    paths = [start]
    for _ in range(N_TICKS):
        paths.append(paths[-1] + guard.step(paths[-1], goals - paths[-1]))
    return np.array(paths)


def _draw(paths: Floats, straight: Floats, left: Any, right: Any) -> None:
    discs(left, 2 * PILLAR_RADIUS, offsets=[(0, 0)], facecolor="0.3")
    tick = int(np.linalg.norm(paths, axis=2).mean(axis=1).argmin())
    for group, colour in zip(np.split(paths, 2, axis=1), ("C0", "C1"), strict=True):
        left.plot(*group.transpose(2, 0, 1), color=colour, linewidth=0.6, alpha=0.6)
        discs(left, SEPARATION, offsets=group[tick], facecolor=colour, edgecolor="k", zorder=3)
    left.set(aspect="equal", title=f"the paths, and the robots at tick {tick}")
    right.plot([pdist(x).min() for x in paths], color="C2", label="filtered")
    right.plot([pdist(x).min() for x in straight], color="C3", label="straight lines")
    right.axhline(SEPARATION, color="k", linestyle="--", label="separation")
    right.set(xlabel="tick", ylabel="distance between the nearest two", ylim=(0, None))
    right.legend(loc="lower right")


def scenarios() -> Iterator[Scenario]:
    start, goals = groups(4, 0.9, [(6.0, 0.0), (0.0, 6.0)])
    paths, seconds = timed(partial(_cross, start, goals))
    share = np.minimum(MAX_STEP * np.arange(N_TICKS + 1) / np.linalg.norm(goals[0] - start[0]), 1)
    collisions = sum(int((pdist(x) < SEPARATION).sum()) for x in paths)
    late = int((np.linalg.norm(paths[-1] - goals, axis=1) > MAX_STEP).sum())
    yield Scenario(
        name="crossing",
        story=f"how many of {len(start)} crossing robots collide, and how many fail to arrive",
        answer=[collisions, late],
        seconds=seconds,
        effort=f"{N_TICKS} ticks",
        reference_name="the requirement",
        reference=[0, 0],
        tolerance=0,
        draw=partial(_draw, paths, start + share[:, None, None] * (goals - start)),
    )
