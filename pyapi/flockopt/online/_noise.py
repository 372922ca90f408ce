"""Models of the error in a gradient."""

import numpy as np

from flockopt._input import checks
from flockopt._stored import Given, Stored, Table
from flockopt_core.support.arrays import Floats


class GradientNoise(Stored):
    """At tick k, an error of squared size ``(size / k**decay)**2 + (relative * |gradient|)**2``.

    This is the base of the models. Give one to `OnlineGradientDescent` to simulate the error, and
    to the bounds to describe it.

    Parameters
    ----------
    size : float
        The part that does not depend on the gradient: epsilon in Bedi et al.
    relative : float, default 0
        The part in proportion to it: their nu.
    decay : float, default 0
        Above zero, the cumulative error grows more slowly than the ticks.

    Examples
    --------
    >>> WhiteNoise(6.0, decay=1).sizes(3)
    array([6., 3., 2.])
    """

    _white = False

    _table = Table(size=Given("_size"), relative=Given("_relative"), decay=Given("_decay"))

    def __init__(self, size: float, *, relative: float = 0.0, decay: float = 0.0) -> None:
        self._size = checks.number("size", size, at_least=0)
        self._relative = checks.number("relative", relative, at_least=0)
        self._decay = checks.number("decay", decay, at_least=0)

    def sizes(self, n_ticks: int) -> Floats:
        """The part that does not depend on the gradient, at ticks 1 to `n_ticks`."""
        checks.fits_in_memory(16 * checks.count("n_ticks", n_ticks), f"{n_ticks} ticks")
        return self._size * np.arange(1.0, n_ticks + 1) ** -self._decay

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self._size}, relative={self._relative}, decay={self._decay})"
        )


class WhiteNoise(GradientNoise):
    """Independent normal errors with the mean square of `GradientNoise`, summed over coordinates.

    Examples
    --------
    >>> WhiteNoise(0.1, relative=0.05)
    WhiteNoise(0.1, relative=0.05, decay=0.0)
    """

    _white = True


class AdversarialNoise(GradientNoise):
    """An error of the full size that `GradientNoise` allows, straight against the gradient.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.OnlineGradientDescent([0.0], step_size=1, noise=AdversarialNoise(0.5)).step([2.0])
    array([-1.5])
    """


class ProportionalNoise(AdversarialNoise):
    """The gradient falls short by the fraction `relative`.

    For an error of that size in a random direction, use ``WhiteNoise(0, relative=relative)``.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.OnlineGradientDescent([0.0], step_size=1, noise=ProportionalNoise(0.1)).step([2.0])
    array([-1.8])
    """

    _table = Table(relative=Given("_relative"))

    def __init__(self, relative: float) -> None:
        super().__init__(0.0, relative=relative)

    def __repr__(self) -> str:
        return f"ProportionalNoise({self._relative})"


def as_noise(noise: object) -> GradientNoise:
    """A `noise` argument. No error at all counts as white, which gives the better bounds."""
    if noise is None:
        return WhiteNoise(0.0)
    return checks.instance("noise", noise, GradientNoise, "a noise model from flockopt.online")
