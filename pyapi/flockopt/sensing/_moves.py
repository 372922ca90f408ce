"""The parts of a step that each sensor does for itself, in a `Team` or on a node."""

import numpy as np

from flockopt._input.checks import Flags
from flockopt.sensing._filter import InformationFilter
from flockopt.sensing._sensors import Sensor, least_eigenvalues
from flockopt_core.arrays import Floats

CROWDED = 0.01  # Sensors closer than this many steps would get the same plan for ever.
INSIDE = 1 - 1e-12  # Keeps a move within its limit in spite of rounding.


def weigh(
    sensor: Sensor, fusion: InformationFilter, here: Floats, values: Floats, seen: Flags
) -> Floats:
    """Each measurement's information, by the model and that sensor's estimate."""
    estimates, known = fusion.x_agents, fusion.information_agents
    first = seen & np.isnan(estimates[..., 0])
    if first.any():  # Only now may the measurement stand in, or its noise would set its weight.
        estimates[first] = values[first]
        known[first] = sensor._model(here, np.where(first[..., None], values, np.nan))[0][first]
    estimates[~seen] = np.nan
    return sensor._cautious_information(here, estimates, known)


def unfinished(estimates: Floats, known: Floats, tau: Floats) -> Floats:
    """The estimates, with NaN for the landmarks that have reached their accuracy."""
    return np.where((least_eigenvalues(known) < tau)[..., None], estimates, np.nan)


def shortened(
    moves: Floats, crowded: dict[int, int], max_step: float, key: tuple[int, int]
) -> Floats:
    """The moves within their limit, after a nudge for each row: sensor that is `crowded`."""
    moves = moves.copy()
    for row, sensor in crowded.items():
        nudge = np.random.default_rng([*key, sensor]).standard_normal(moves.shape[1])
        moves[row] += 0.3 * max_step * nudge
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    return moves * (INSIDE * max_step / np.maximum(lengths, max_step))
