"""Tracking over a recorded trajectory in one call."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import Flags, coordinates, flags
from flockopt._stored import StoredResult
from flockopt.tracking._tracker import Tracker
from flockopt_core.support.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class TrackingResult(StoredResult):
    """What `track` returns.

    Attributes
    ----------
    coverage : float
        The fraction of active target-ticks that were covered; 1 if there were none.
    spread : float
        The agents' RMS distance from their centre, averaged over the ticks.
    nit : int
        The number of ticks.
    radius : float
        The cover radius.
    separation : float or None
        How far apart the agents were kept.
    paths : ndarray, shape (ticks, n, dim)
        The agents' positions after each tick.
    targets : ndarray, shape (ticks, m, dim)
        The targets, with NaN where they were not active.
    covered : ndarray of bool, shape (ticks, m)
        Whether ``targets[k, j]`` is within the radius of one of ``paths[k]``.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.track([[0.0]], [[[2.0]], [[2.0]]], max_step=0.6, radius=1.0).covered
    array([[False],
           [ True]])
    """

    coverage: float
    spread: float
    nit: int
    radius: float
    separation: float | None = None
    paths: Floats = field(repr=False)
    targets: Floats = field(repr=False)
    covered: Flags = field(repr=False)


def track(
    positions: ArrayLike,
    targets: ArrayLike,
    *,
    active: ArrayLike | None = None,
    max_step: float,
    radius: float,
    separation: float | None = None,
    **options: Any,
) -> TrackingResult:
    """Run a `Tracker` over recorded targets.

    Parameters
    ----------
    positions : array_like, shape (n, dim)
        Where the agents start.
    targets : array_like, shape (ticks, m, dim)
        Where the targets are at each tick.
    active : array_like of bool, shape (ticks, m), optional
        When each target is present; always by default. Absent ones may hold NaN.
    max_step, radius, separation, **options
        As for `Tracker`.

    Returns
    -------
    TrackingResult

    Examples
    --------
    >>> import flockopt as fo
    >>> start, targets = fo.tracking.diverging_targets(3, 3, seed=0)
    >>> fo.track(start, targets, max_step=0.2, radius=0.54).coverage
    1.0
    """
    start = coordinates("positions", positions, ("n", "dim"))
    targets, axes = labels.followed("targets", targets, [None, None, labels.columns_of(positions)])
    active = labels.matched("active", active, axes)
    recorded = checks.real_array("targets", targets)
    ticks, m = recorded.shape[:2] if recorded.ndim == 3 else (1, 1)
    checks.has_shape("targets", recorded, ("ticks", "m" if m else 0, start.shape[1]))
    checks.fits_in_memory(16 * (ticks * start.size + recorded.size), f"a run of {ticks:,} ticks")
    present = np.ones((ticks, m), bool) if active is None else flags("active", active, (ticks, m))
    points = coordinates("targets", recorded, recorded.shape, present, "active")
    points[~present] = np.nan
    tracker = Tracker(start, m, max_step=max_step, radius=radius, separation=separation, **options)

    paths, covered = np.empty((ticks, *start.shape)), np.empty((ticks, m), bool)
    for k in range(ticks):
        tracker.step(points[k], present[k], paths[k])
        covered[k] = tracker.covered
    return TrackingResult(
        coverage=float(covered[present].mean()) if present.any() else 1.0,
        spread=float(np.sqrt(paths.var(axis=1).sum(axis=1)).mean()),
        nit=ticks,
        radius=float(radius),
        separation=None if separation is None else float(separation),
        paths=paths,
        targets=points,
        covered=covered,
    )
