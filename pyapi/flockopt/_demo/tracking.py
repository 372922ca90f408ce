"""The two scenes of Bedi et al.: targets fan out, and the team splits to follow them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import flockopt as fo
from flockopt._demo import Scenario, timed
from flockopt_core.support.arrays import Floats

MAX_STEP, RADIUS = 0.2, 0.54


def pursuit(
    positions: Floats, targets: Floats, max_step: float = MAX_STEP
) -> Iterator[tuple[Floats, Floats]]:
    """The plain alternative: assign, and go straight for the target. Yields (agents, targets)."""
    x = positions.copy()
    for y in targets:
        y = y[np.isfinite(y[:, 0])]
        distances = cdist(x, y)
        agents, chosen = linear_sum_assignment(distances**2)
        fraction = max_step / np.maximum(distances[agents, chosen], max_step)
        x[agents] += fraction[:, None] * (y[chosen] - x[agents])
        yield x.copy(), y


def _draw(result: fo.TrackingResult, left: Any, right: Any) -> None:
    fo.plot.tracking(result, ax=left)
    right.plot([cdist(x, y).min(axis=0) for x, y in zip(result.paths, result.targets, strict=True)])
    right.axhline(RADIUS, color="k", linestyle="--", label="cover radius")
    right.set(xlabel="tick", ylabel="each target's distance to its nearest agent")
    right.legend(loc="lower right")


def scenarios() -> Iterator[Scenario]:
    for n, m in (3, 3), (50, 10):
        start, targets = fo.tracking.diverging_targets(n, m, seed=0)
        result, seconds = timed(partial(fo.track, start, targets, max_step=MAX_STEP, radius=RADIUS))
        reached = [cdist(x, y).min(axis=0) <= RADIUS for x, y in pursuit(start, targets)]
        yield Scenario(
            name=f"tracking_{n}_agents",
            story=f"the share of the time that {n} agents keep {m} targets covered",
            answer=result.coverage,
            seconds=seconds,
            effort=f"{result.nit} ticks",
            reference_name="SciPy, direct pursuit",
            reference=np.mean(reached),
            tolerance=0.01,
            draw=partial(_draw, result),
        )
