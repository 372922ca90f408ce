"""Guarantees for a constant step without prediction, after Bedi, Sarma and Rajawat (2018).

Every cost has an L-Lipschitz gradient that vanishes at its minimisers, and grows at least like
mu / 2 times the squared distance from them. With a the step and nu the relative error, one tick
takes the distance d from the minimisers to at most l d + zeta epsilon, where::

    l^2 = 1 - mu a (1 - a L (1 + nu)^2) + 2 nu a L,   zeta = a (1 + a L) / l    for any errors
    l^2 = 1 - mu a (1 - a L (1 + nu^2)),              zeta = a                  for white ones

and the optimum's drift then takes it to (d + drift) / chi, with chi = 1 / condition.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, rounding
from flockopt.online._measures import discounted_sums
from flockopt.online._noise import GradientNoise, as_noise
from flockopt_core.support.arrays import Floats


class _Setting(NamedTuple):
    mu: float
    L: float
    chi: float
    noise: GradientNoise

    @property
    def bias(self) -> float:
        """The part of nu that can work against the step."""
        return 0.0 if self.noise._white else self.noise._relative

    @property
    def gain(self) -> float:
        """How much the errors can raise the gradient's square, times L."""
        return self.L * (1 + self.noise._relative**2 + 2 * self.bias)

    def interval(self) -> tuple[float, float]:
        if self.mu == 0:
            if self.bias:
                raise ValueError("with no least curvature, only white noise may be relative")
            return 0.0, 1 / self.gain if self.noise._white else 1 / (2 * self.L)
        # l < chi is a quadratic inequality in a, here divided by mu.
        slope = 1 - 2 * self.bias * self.L / self.mu
        square = slope**2 - 4 * self.gain / self.mu * (1 - self.chi**2)
        if slope <= 0 or square <= 0:
            raise ValueError(
                f"the interval of proven step sizes is empty for curvature ({self.mu:g}, "
                f"{self.L:g}), condition {1 / self.chi:g} and {self.noise}. It nearly always is if "
                "condition exceeds 1.118; for least squares use least_squares_bound"
            )
        root = math.sqrt(square)
        return (slope - root) / (2 * self.gain), (slope + root) / (2 * self.gain)

    def step(self, step_size: float) -> float:
        (low, high), a = self.interval(), checks.positive("step_size", step_size)
        if not low < a < high:
            raise ValueError(f"step_size must be between {low:g} and {high:g}, got {a:g}")
        return a

    def contraction(self, a: float) -> tuple[float, float]:
        """l and zeta."""
        rate = math.sqrt(1 - self.mu * a * (1 - a * self.gain) + 2 * self.bias * a * self.L)
        return rate, a if self.noise._white else a * (1 + a * self.L) / rate


def _setting(curvature: ArrayLike, condition: float, noise: object) -> _Setting:
    mu, L = checks.floats("curvature", curvature, (2,)).tolist()
    if not (0 <= mu <= L and L > 0):
        raise ValueError(f"curvature must be (least, greatest) and positive, got ({mu:g}, {L:g})")
    return _Setting(mu, L, 1 / checks.number("condition", condition, at_least=1), as_noise(noise))


def _task(distance: float, drift: ArrayLike, setting: _Setting) -> tuple[float, Floats, Floats]:
    """The first distance, the drift between ticks, and the size of the error at every tick."""
    moves = checks.floats("drift", drift)
    checks.has_shape("drift", moves, ("ticks - 1" if moves.size else 0,))
    checks.number("drift", moves.min(initial=0.0), at_least=0)
    errors = setting.noise.sizes(len(moves) + 1)
    return checks.number("distance", distance, at_least=0), moves, errors


def _curved(setting: _Setting) -> _Setting:
    checks.positive("the least curvature", setting.mu)
    return setting


def least_squares_curvature(A: ArrayLike) -> tuple[float, float]:
    """The least non-zero and the greatest curvature of ``sum((A @ x - b) ** 2) / 2``.

    Examples
    --------
    >>> np.round(least_squares_curvature([[3, 0, 0], [0, 2, 0]]), 6)
    array([4., 9.])
    """
    given = checks.real_array("A", A)
    matrix = checks.floats("A", given, ("m", "dim"))
    if not matrix.any():
        raise ValueError("A must have a non-zero entry, got all zeros")
    values = np.linalg.svd(matrix, compute_uv=False)
    return float(values[rounding.rank(matrix, values, given.dtype) - 1] ** 2), float(values[0] ** 2)


def step_size_interval(
    curvature: ArrayLike, *, condition: float = 1.0, noise: GradientNoise | None = None
) -> tuple[float, float]:
    """The open interval of step sizes for which `tracking_bound` and `regret_bound` hold.

    Raises ValueError if it is empty.

    Parameters
    ----------
    curvature : (float, float)
        The costs grow at least like the first, over two, times the squared distance from their
        minimisers, and the second bounds their Hessians. A first of 0 admits any convex costs on a
        bounded set. Their gradients must vanish at their minimisers.
    condition : float, default 1
        For costs ``g(E @ x)``, the ratio of E's extreme non-zero singular values. 1 is
        right if the minimiser is unique, or if there is no constraint.
    noise : GradientNoise, optional

    Examples
    --------
    >>> step_size_interval((1, 4))
    (0.0, 0.25)
    """
    return _setting(curvature, condition, noise).interval()


def tracking_bound(
    step_size: float,
    curvature: ArrayLike,
    distance: float,
    drift: ArrayLike,
    *,
    condition: float = 1.0,
    noise: GradientNoise | None = None,
) -> Floats:
    """The bound of Bedi et al. on the expected distance from the minimisers, at every tick.

    Parameters
    ----------
    step_size : float
        Within `step_size_interval`.
    curvature, condition, noise
        As for `step_size_interval`, with a positive least curvature.
    distance : float
        From the first point to the first minimiser.
    drift : array_like, shape (ticks - 1,)
        How far the minimiser moves from each tick to the next.

    Returns
    -------
    ndarray, shape (ticks,)

    Examples
    --------
    >>> tracking_bound(0.5, (1, 1), 2.0, [0.1, 0.1]).round(3)
    array([2.   , 1.832, 1.687])
    """
    setting = _curved(_setting(curvature, condition, noise))
    rate, zeta = setting.contraction(setting.step(step_size))
    first, moves, errors = _task(distance, drift, setting)
    pushes = (moves + zeta * errors[:-1]) / setting.chi
    return discounted_sums(np.r_[first, pushes], rate / setting.chi)


def regret_bound(
    step_size: float,
    curvature: ArrayLike,
    distance: float,
    drift: ArrayLike,
    *,
    condition: float = 1.0,
    noise: GradientNoise | None = None,
    diameter: float | None = None,
) -> Floats:
    """The bound of Bedi et al. on the expected dynamic regret, up to every tick.

    Parameters
    ----------
    step_size, curvature, distance, drift, condition, noise
        As for `tracking_bound`, but the least curvature may be zero.
    diameter : float, optional
        That of the constraint. It is needed, and used, only if the least curvature is zero.

    Returns
    -------
    ndarray, shape (ticks,)

    Examples
    --------
    >>> regret_bound(0.5, (0, 1), 2.0, [0.1, 0.1], diameter=5)
    array([40., 42., 44.])
    """
    setting = _setting(curvature, condition, noise)
    a, (first, moves, errors) = setting.step(step_size), _task(distance, drift, setting)
    travelled = first + np.r_[0, np.cumsum(moves)]
    R = None if diameter is None else checks.positive("diameter", diameter)
    if setting.mu == 0:
        if R is None:
            raise ValueError("diameter must be given when the least curvature is 0, got None")
        _, longest = setting.interval()
        pushes = a * errors
        if not setting.noise._white:
            pushes = np.sqrt(2 * pushes**2 + 2 * pushes * R)
        return R / (a * (1 - a / longest)) * (travelled + np.cumsum(pushes))
    rate, zeta = setting.contraction(a)
    room = setting.chi - rate
    steepest = setting.L * (first + (zeta * errors[0] + moves.max(initial=0.0)) / room)
    return steepest * (travelled + zeta * np.cumsum(errors)) / room


def least_squares_bound(
    step_size: float,
    curvature: ArrayLike,
    distance: float,
    drift: ArrayLike,
    *,
    noise: GradientNoise | None = None,
) -> Floats:
    """A tight `tracking_bound` for least squares with a fixed matrix and no constraint.

    Each tick shrinks the distance by ``q = max(|1 - a mu|, |1 - a L|) + a nu L``, where a is the
    step size. It holds for any step size, and stays bounded if q is below 1.

    Parameters
    ----------
    step_size, distance, drift, noise
        As for `tracking_bound`.
    curvature : (float, float)
        From `least_squares_curvature`.

    Examples
    --------
    >>> least_squares_bound(0.5, (1, 1), 2.0, [0.1, 0.1])
    array([2.  , 1.1 , 0.65])
    """
    setting, a = _curved(_setting(curvature, 1.0, noise)), checks.positive("step_size", step_size)
    first, moves, errors = _task(distance, drift, setting)
    mu, L = setting[:2]
    q = max(abs(1 - a * mu), abs(1 - a * L)) + a * setting.noise._relative * L
    return discounted_sums(np.r_[first, moves + a * errors[:-1]], q)
