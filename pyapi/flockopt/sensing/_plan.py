"""One centralised plan, for a map that you keep yourself."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt.sensing._inputs import information_matrices, places, thresholds
from flockopt.sensing._sensors import Sensor, as_sensor
from flockopt_core.arrays import Floats
from flockopt_core.scan import is_within
from flockopt_core.sensing import centralized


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
    here = places("positions", positions)
    n, p = here.shape
    given = checks.real_array("estimates", estimates)
    complete = given.ndim != 2 or is_within(given, checks.LARGEST)
    located = None if complete else (given == given).any(axis=1)
    there = checks.coordinates("estimates", given, ("m", p), located)
    m = len(there)
    checks.fits_in_memory(8 * p**3 * n * (3 * m + n), "this plan")
    known = information_matrices("information", information, (m, p, p), None)
    caps, model = thresholds(tau, None, None, m, p), as_sensor(sensor)
    step, tol = checks.length("max_step", max_step), checks.number("tol", tol, at_least=0)
    Q, dQ = model._model(here, there[None], step)
    Q = model._within_range(Q, here, there)
    return Plan(*centralized.plan(known, Q, dQ, caps, step, tol))
