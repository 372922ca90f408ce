"""The simulated scenes of Bedi, Sarma and Rajawat."""

import numpy as np

from flockopt._input import checks
from flockopt_core.support.arrays import Floats


def diverging_targets(
    n_agents: int,
    n_targets: int,
    *,
    n_ticks: int = 300,
    speed: float = 0.15,
    seed: "int | np.random.Generator | None" = 0,
) -> tuple[Floats, Floats]:
    """Targets that start together in the plane and fan out along winding paths.

    Bedi et al. have 3 agents with 3 targets, and 50 with 10, and use ``max_step=0.2`` and
    ``radius=0.54``. It does not give its paths, so these are random.

    Parameters
    ----------
    n_agents, n_targets : int
    n_ticks : int, default 300
    speed : float, default 0.15
        How far each target moves in a tick.
    seed : int or numpy.random.Generator, default 0

    Returns
    -------
    positions : ndarray, shape (n_agents, 2)
        The agents, scattered within 0.25 of the origin in each coordinate.
    targets : ndarray, shape (n_ticks, n_targets, 2)
        The targets, which start at the origin.

    Examples
    --------
    >>> positions, targets = diverging_targets(50, 10, seed=0)
    >>> positions.shape, targets.shape
    ((50, 2), (300, 10, 2))
    """
    n, m = checks.count("n_agents", n_agents, at_least=1), checks.count("n_targets", n_targets)
    n_ticks = checks.count("n_ticks", n_ticks, at_least=1)
    speed = checks.number("speed", speed, at_least=0)
    checks.fits_in_memory(64 * n_ticks * m + 16 * n, "this scene")
    rng = checks.generator(seed)

    fan = 2 * np.pi * (np.arange(m) / max(m, 1) + rng.random())
    turn = 2 * np.pi * (np.arange(n_ticks)[:, None] / rng.uniform(60, 200, m) + rng.random(m))
    heading = fan + rng.uniform(0.5, 1.5, m) * np.sin(turn)
    moves = speed * np.stack([np.cos(heading), np.sin(heading)], axis=-1)
    moves[0] = 0.0
    return rng.uniform(-0.25, 0.25, (n, 2)), moves.cumsum(axis=0)
