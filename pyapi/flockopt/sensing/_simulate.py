"""A whole mission in one call."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._result import Status
from flockopt._running.run import Run
from flockopt._stored import StoredResult
from flockopt.sensing._inputs import places
from flockopt.sensing._team import Team
from flockopt.sets._set import in_columns
from flockopt_core.linalg.jacobi import eigen, least_eigenvalues
from flockopt_core.support.arrays import Floats

_ROUNDING = 1e-13  # An eigenvalue below this fraction of the largest is no information.


@dataclass(frozen=True, kw_only=True, eq=False)
class SensingHistory(StoredResult):
    """A mission's progress, with a row for each step.

    Attributes
    ----------
    least_eigenvalues : ndarray, shape (steps, m)
        Of each landmark's information.
    errors : ndarray, shape (steps, m)
        From each estimate to its landmark; NaN until it is seen.
    linearization_error : ndarray, shape (steps,)
        By how much the linearised sensor model overstates the next least eigenvalue, summed over
        the unfinished landmarks.

    Examples
    --------
    >>> simulate([[3, 4]], [[0, 0]], history=True, max_iter=5).history.errors.shape
    (5, 1)
    """

    least_eigenvalues: Floats
    errors: Floats
    linearization_error: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class SensingResult(StoredResult):
    """What `simulate` returns.

    Attributes
    ----------
    success : bool
        Whether every landmark's information reached its `tau`.
    status : Status
    message : str
    nit : int
        The number of steps.
    estimates : ndarray, shape (m, dim)
        NaN for a landmark that was never seen.
    information : ndarray, shape (m, dim, dim)
    paths : ndarray, shape (steps, n, dim)
        Where each step's measurements were taken.
    landmarks : ndarray, shape (m, dim)
        The truth, as given.
    tau : ndarray, shape (m,)
    separation : float or None
        How far apart the sensors were kept.
    history : SensingHistory or None
        Present if ``history=True`` was passed.

    Examples
    --------
    >>> simulate([[3, 4]], [[0, 0]], max_iter=5).paths.shape
    (5, 1, 2)
    """

    success: bool
    status: Status
    message: str
    nit: int
    estimates: Floats = field(repr=False)
    information: Floats = field(repr=False)
    paths: Floats = field(repr=False)
    landmarks: Floats = field(repr=False)
    tau: Floats = field(repr=False)
    separation: float | None = field(default=None, repr=False)
    history: SensingHistory | None = field(default=None, repr=False)


def simulate(
    landmarks: ArrayLike,
    positions: ArrayLike,
    *,
    max_iter: int = 10_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
    seed: int | np.random.Generator | None = 0,
    **options: Any,
) -> SensingResult:
    """Run a `Team` on simulated measurements until it is done. It never sees the true landmarks.

    Parameters
    ----------
    landmarks : array_like, shape (m, dim)
    positions : array_like, shape (n, dim)
        Where the sensors start.
    max_iter : int, default 10_000
        The most steps.
    max_time : float, optional
        The most seconds.
    history : bool, default False
        Record the mission in ``SensingResult.history``.
    progress : bool, default False
        Show a progress bar (needs the ``progress`` extra).
    seed : int or numpy.random.Generator, default 0
    **options
        `tau`, `accuracy`, `confidence`, `max_step`, `sensor`, `planner`, `radio_range`,
        `workspace`, `separation` and `rounds`, as for `Team`.

    Returns
    -------
    SensingResult

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.sensing.simulate([[10, 0], [0, 10]], [[0, 0], [1, 0]], tau=9.0, max_step=1.0)
    >>> result.success
    True
    """
    run, rng = Run(0.0, max_iter, max_time, history, progress), checks.generator(seed)
    start = places("positions", positions)
    columns = labels.first(map(labels.columns_of, (positions, landmarks)))
    landmarks = labels.matched("landmarks", landmarks, [None, columns])
    options["workspace"] = in_columns("workspace", options.get("workspace"), columns)
    for name in {"tau", "accuracy"} & options.keys():
        options[name] = labels.matched(name, options[name], [labels.of(landmarks).rows])
    truth = checks.coordinates("landmarks", landmarks, ("m", start.shape[1]))
    team = Team(start, len(truth), seed=rng, **options)
    sensor, paths, records, left = team._mission.sensor, [], [], len(truth)
    with run.bar() as show:
        while left and not run.is_over(team.nit):
            paths.append(here := team.positions)
            values, axes = eigen(
                sensor._within_range(sensor._model(here, truth[None])[0], here, truth)
            )
            informative = values > _ROUNDING * values.max(axis=-1, keepdims=True)
            noise = rng.standard_normal(values.shape) / np.sqrt(
                np.where(informative, values, np.inf)
            )
            moves = team.step(
                truth + np.einsum("sik,sikc->sic", noise, axes), informative.any(axis=-1)
            )
            left = int((~team.finished).sum())
            show(team.nit, f"{left} landmarks left")
            if run.history:
                errors = np.linalg.norm(team.estimates - truth, axis=1)
                overstated = _linearization_error(team, here, moves)
                records.append((least_eigenvalues(team.information), errors, overstated))

    status, message = Status.CONVERGED, f"Every landmark reached its accuracy in {team.nit} steps."
    if left:
        status, limit = run.limit_reached(team.nit)
        unseen = int(np.isnan(team.estimates[:, 0]).sum())
        message = (
            f"Reached {limit} after {team.nit} steps with {left} landmarks unfinished, of which "
            f"{unseen} are not located at all. Raise {limit}, or ask for less accuracy."
        )
        if unseen and team._search is not None:
            message += " Landmarks out of range of the workspace are never found."
    recorded = SensingHistory(
        least_eigenvalues=np.reshape([record[0] for record in records], (-1, len(truth))),
        errors=np.reshape([record[1] for record in records], (-1, len(truth))),
        linearization_error=np.array([record[2] for record in records]),
    )
    return SensingResult(
        success=not left,
        status=status,
        message=message,
        nit=team.nit,
        estimates=team.estimates,
        information=team.information,
        paths=np.reshape(paths, (-1, *start.shape)),
        landmarks=truth,
        tau=team.tau,
        separation=team._guard._separation if team._guard else None,
        history=recorded if run.history else None,
    )


def _linearization_error(team: Team, here: Floats, moves: Floats) -> float:
    sensor, known = team._mission.sensor, team.information
    goals = team._kernel.goals(central=True, in_view=False)
    Q, dQ = sensor._model(here, goals, team._mission.max_step)
    linear = known + Q.sum(axis=0) + np.einsum("sc,sicab->iab", moves, dQ)
    true = known + sensor._model(here + moves, goals)[0].sum(axis=0)
    return float(np.maximum(least_eigenvalues(linear) - least_eigenvalues(true), 0).sum())
