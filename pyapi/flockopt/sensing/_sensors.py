"""Sensor models: how much a measurement tells, given where it is taken from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.callbacks import is_jitted
from flockopt._stored import Given, Stored, Table
from flockopt.sensing._inputs import information_matrices, places
from flockopt_core.sensing import models
from flockopt_core.sensing.jitted import looped
from flockopt_core.support.arrays import Floats

# Products of a few parameters and a squared distance stay in range within these.
_QUALITIES, _DEVIATIONS = (1e-50, 1e50), (1e-25, 1e25)
_ANISOTROPIES = 1e-9, 1e9  # Beyond these, the filter would take the matrices for singular.
_DIFFERENCE = 1e-3  # Of the longest step. The error, about its square, is far below a plan's.


class Sensor(Stored, ABC):
    """A measurement is a landmark's position plus noise of covariance ``inv(information)``.

    Examples
    --------
    >>> import flockopt as fo
    >>> sensor = fo.sensing.RangeBearingSensor(0.5, 0.1, max_range=20)
    >>> sensor.information([[0, 0]], [[10, 0], [30, 0]])[0]
    array([[[4., 0.],
            [0., 1.]],
    <BLANKLINE>
           [[0., 0.],
            [0., 0.]]])
    """

    _kernel: models.SensorModel

    _table = Table(
        max_range=Given(lambda self: self._max_range if self._max_range < math.inf else None)
    )

    def __init__(self, max_range: float | None) -> None:
        self._max_range = math.inf if max_range is None else checks.positive("max_range", max_range)

    @property
    def max_range(self) -> float:
        """Nothing farther than this is seen; it may be infinite."""
        return self._max_range

    @abstractmethod
    def _model(
        self, positions: Floats, points: Floats, max_step: float = 0
    ) -> tuple[Floats, Floats]:
        """Q (n, k, p, p) for points (n or 1, k, p), ignoring the range; zero for a NaN point.

        With a `max_step`, also its derivative in the position, (n, k, p, p, p).
        """

    def information(self, positions: ArrayLike, landmarks: ArrayLike) -> Floats:
        """The information matrix of each landmark (m, dim) from each position (n, dim).

        Returns
        -------
        ndarray, shape (n, m, dim, dim)
            Zero beyond `max_range`.
        """
        here = places("positions", positions)
        landmarks = labels.matched("landmarks", landmarks, [None, labels.columns_of(positions)])
        there = checks.coordinates("landmarks", landmarks, ("m", here.shape[1]))
        checks.fits_in_memory(8 * here.size * there.size, "the information matrices")
        return self._within_range(self._model(here, there[None])[0], here, there)

    def _within_range(self, matrices: Floats, positions: Floats, points: Floats) -> Floats:
        if self._max_range < math.inf:
            matrices[np.linalg.norm(points - positions[:, None], axis=2) > self._max_range] = 0.0
        return matrices


def _parameter(name: str) -> Given:
    return Given(lambda sensor: sensor._parameters[name])


class _Radial(Sensor):
    _kernel: models.Radial

    def _set_up(self, kind: models.Kind, **parameters: float) -> None:
        self._parameters, self._kernel = parameters, models.Radial(kind, *parameters.values())

    def _model(
        self, positions: Floats, points: Floats, max_step: float = 0
    ) -> tuple[Floats, Floats]:
        return self._kernel.matrices(positions, points, max_step)


class FalloffSensor(_Radial):
    """The model of Freundlich, Lee and Zavlanos, whose values are the defaults.

    At distance d, the information is ``quality / (1 + falloff * d)`` along the line of sight, and
    `anisotropy` times that across it.

    Parameters
    ----------
    quality, falloff, anisotropy : float
        The c0, c1 and rho of Freundlich, Lee and Zavlanos.
    max_range : float, optional

    Examples
    --------
    >>> FalloffSensor().information([[0, 0]], [[0.9, 0]])[0, 0].round(3)
    array([[0.05, 0.  ],
           [0.  , 1.5 ]])
    """

    _table = Sensor._table | Table(
        quality=_parameter("quality"),
        falloff=_parameter("falloff"),
        anisotropy=_parameter("anisotropy"),
    )

    def __init__(
        self,
        quality: float = 0.5,
        falloff: float = 10.0,
        anisotropy: float = 30.0,
        *,
        max_range: float | None = None,
    ) -> None:
        super().__init__(max_range)
        self._set_up(
            models.Kind.FALLOFF,
            quality=checks.between("quality", quality, *_QUALITIES),
            falloff=checks.between("falloff", falloff, 0, _QUALITIES[1]),
            anisotropy=checks.between("anisotropy", anisotropy, *_ANISOTROPIES),
        )


class RangeBearingSensor(_Radial):
    """A sensor with independent errors in range and in bearing.

    Parameters
    ----------
    range_sd : float
        The standard deviation of the range.
    bearing_sd : float
        That of each angle, in radians.
    max_range : float, optional

    Examples
    --------
    >>> RangeBearingSensor(0.1, 0.01).information([[0, 0]], [[0, 20]])[0, 0].round(3)
    array([[ 25.,   0.],
           [  0., 100.]])
    """

    _table = Sensor._table | Table(
        range_sd=_parameter("range_sd"), bearing_sd=_parameter("bearing_sd")
    )

    def __init__(
        self, range_sd: float, bearing_sd: float, *, max_range: float | None = None
    ) -> None:
        super().__init__(max_range)
        self._set_up(
            models.Kind.RANGE_BEARING,
            range_sd=checks.between("range_sd", range_sd, *_DEVIATIONS),
            bearing_sd=checks.between("bearing_sd", bearing_sd, *_DEVIATIONS),
        )


class CustomSensor(Sensor):
    """Your own model. A function under ``numba.njit`` runs compiled, and any other as Python.

    Parameters
    ----------
    information : callable
        ``information(position, landmark, *args)`` returns a positive semidefinite (dim, dim) array.
        Keep it smooth, and leave any cut-off to `max_range`.
    derivative : callable, optional
        With the same arguments, returns a (dim, dim, dim) array: item k is the derivative in
        ``position[k]``. By default it is found by central differences.
    args : tuple, optional
    max_range : float, optional

    Examples
    --------
    >>> import numpy as np
    >>> sensor = CustomSensor(lambda r, x: np.eye(2) / (1 + np.sum((x - r) ** 2)))
    >>> sensor.information([[0, 0]], [[1, 0]])[0, 0]
    array([[0.5, 0. ],
           [0. , 0.5]])
    """

    _table = Sensor._table | Table(
        information=Given(lambda self: self._functions["information"]),
        derivative=Given(lambda self: self._functions["derivative"]),
        args=Given("_args"),
    )

    def __init__(
        self,
        information: Callable[..., Any],
        derivative: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
        *,
        max_range: float | None = None,
    ) -> None:
        super().__init__(max_range)
        checks.function("information", information)
        if derivative is not None:
            checks.function("derivative", derivative)
        self._functions = {"information": information, "derivative": derivative}
        self._args = checks.instance("args", args, tuple, "a tuple, such as (data,)")
        self._kernel = models.Callback(self._model)

    def _call(self, name: str, positions: Floats, points: Floats) -> Floats:
        function, (n, p) = self._functions[name], positions.shape
        out = np.zeros((n, points.shape[1], *[p] * (2 if name == "information" else 3)))
        if not looped(function, is_jitted(function))(positions, points, self._args, out):
            raise ValueError(f"{name} must return an array of shape {out.shape[2:]}")
        checks.all_finite(f"the result of {name}", out)
        return out

    def _model(
        self, positions: Floats, points: Floats, max_step: float = 0
    ) -> tuple[Floats, Floats]:
        Q = self._call("information", positions, points)
        Q = information_matrices("the result of information", Q, Q.shape, None)
        if not max_step:
            return Q, np.empty(0)
        if self._functions["derivative"] is not None:
            return Q, self._call("derivative", positions, points)
        slopes = [
            self._call("information", positions + move, points)
            - self._call("information", positions - move, points)
            for move in _DIFFERENCE * max_step * np.eye(positions.shape[1])
        ]
        return Q, np.stack(slopes, axis=2) / (2 * _DIFFERENCE * max_step)


def as_sensor(sensor: object) -> Sensor:
    if sensor is None:
        return _DEFAULT
    return checks.instance("sensor", sensor, Sensor, "from flockopt.sensing")


_DEFAULT = FalloffSensor()
