"""The Hessian of a cost that gives only gradients, in whatever units its variables have."""

import numpy as np

from flockopt.costs._cost import Cost
from flockopt_core.support.arrays import Floats

# A central difference is best near the cube root of the rounding error, on the scale over which
# the curvature changes. Its eigenvalues, relative to the diagonal, are then good to `RESOLUTION`.
_PROBE = 1e-5
RESOLUTION = 1e-8
_LOST, _BENT = 1e-7, 1e-4  # A change this small is mostly rounding; one this uneven is too long.
_ATTEMPTS = 12


def hessian_by_differences(cost: Cost, x: Floats) -> Floats:
    """That of the sum over the agents."""
    points = np.full((cost.n_agents, cost.dim), x)
    here = cost._gradients(points)
    columns = np.array([_column(cost, points, here, j) for j in range(cost.dim)])
    return (columns + columns.T) / 2


def _column(cost: Cost, points: Floats, here: Floats, j: int) -> Floats:
    """Search for a probe that shows above rounding, and is yet short enough to be local."""
    x, size, middle = points[0, j], abs(here[:, j]).sum(), here.sum(axis=0)
    probe, short, long = _PROBE * (abs(x) or 1.0), 0.0, np.inf
    for _ in range(_ATTEMPTS):
        ends = x + probe, x - probe
        totals = []
        for points[:, j] in ends:
            totals.append(cost._gradients(points).sum(axis=0))
        above, below = totals
        change = above[j] - below[j]
        if abs(change) < _LOST * size:
            short = probe
        elif not abs(above[j] - 2 * middle[j] + below[j]) <= _BENT * abs(change) < np.inf:
            long = probe
        else:
            break
        if long < 10 * max(short, 1e3 * np.spacing(abs(x))):
            break
        # Blind steps are a factor of 1,000, so that the attempts span all likely units.
        probe = 1e3 * short if long == np.inf else np.sqrt(short * long) or long / 1e3
        probe = max(probe, 1e3 * np.spacing(abs(x)))
    points[:, j] = x
    return (above - below) / (ends[0] - ends[1])
