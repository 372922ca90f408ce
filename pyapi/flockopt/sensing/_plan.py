"""One centralised plan, for a map that you keep yourself."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt.sensing._inputs import information_matrices, places, thresholds
from flockopt.sensing._sensors import Sensor, as_sensor
from flockopt_core.sensing import centralized
from flockopt_core.support.arrays import Floats


class Plan(NamedTuple):
    """What `plan` returns.

    Attributes
    ----------
    moves : ndarray, shape (n, dim)
    gain : float
        How much more the moves are predicted to achieve than standing still.
    upper_bound : float
        No moves gain more than this.

    Examples
    --------
    >>> moves, gain, upper_bound = plan([[0, 0]], [[5, 0]], [[0, 0], [0, 0]])
    >>> gain >= 0.999 * upper_bound
    True
    """

    moves: Floats
    gain: float
    upper_bound: float


def plan(
    positions: ArrayLike,
    estimates: ArrayLike,
    information: ArrayLike,
    *,
    tau: ArrayLike = 9.0,
    max_step: float = 1.0,
    sensor: Sensor | None = None,
    tol: float = 1e-3,
) -> Plan:
    """The moves that do most for the next measurements, with the sensor model linearised.

    They maximise the sum, over landmarks that have not reached `tau`, of the least eigenvalue of
    the predicted information, capped at `tau`.

    Parameters
    ----------
    positions : array_like, shape (n, dim)
        Where the sensors are, in two or three dimensions.
    estimates : array_like, shape (m, dim)
        Where the landmarks are thought to be. A row of NaN is one that is not located yet.
    information : array_like, shape (m, dim, dim) or (dim, dim)
        What is known of them so far.
    tau : float or array_like, shape (m,), default 9
    max_step : float, default 1
    sensor : Sensor, optional
        `FalloffSensor()` by default. Landmarks beyond its range still attract.
    tol : float, default 1e-3
        How far `Plan.upper_bound` may be above `Plan.gain`, relatively.

    Returns
    -------
    Plan

    Examples
    --------
    >>> plan([[0, 0]], [[5, 0]], [[0, 0], [0, 0]]).moves.round(3)
    array([[1., 0.]])
    """
    model = as_sensor(sensor)
    settings = checks.length("max_step", max_step), checks.number("tol", tol, at_least=0)
    kernel, reach = model._kernel, model._max_range
    found = centralized.plan(
        kernel, reach, positions, estimates, information, tau, *settings, _fits
    )
    if found is None:  # Convert the arguments, or find out what is wrong with them.
        arrays = _converted(positions, estimates, information, tau)
        found = centralized.plan(kernel, reach, *arrays, *settings, _fits)
        assert found is not None
    return Plan(*found)


def _fits(n: int, m: int, p: int) -> None:
    checks.fits_in_memory(8 * p**3 * n * (3 * m + n), "this plan")


def _converted(
    positions: ArrayLike, estimates: ArrayLike, information: ArrayLike, tau: ArrayLike
) -> tuple[Floats, Floats, Floats, Floats]:
    estimates, axes = labels.followed("estimates", estimates, [None, labels.columns_of(positions)])
    information = labels.matched(
        "information", information, [axes.rows, axes.columns, axes.columns]
    )
    tau = labels.matched("tau", tau, axes)
    here, given = places("positions", positions), checks.real_array("estimates", estimates)
    located = (given == given).any(axis=1) if given.ndim == 2 else None
    there = checks.coordinates("estimates", given, ("m", here.shape[1]), located)
    m, p = there.shape
    _fits(len(here), m, p)
    known = information_matrices("information", information, (m, p, p), None)
    return here, there, known, thresholds(tau, None, None, m, p)
