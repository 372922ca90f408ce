"""How well a learner did, and how hard its task was. Each gives the total up to every tick."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt_core.support.arrays import Floats


def discounted_sums(terms: Floats, factor: float) -> Floats:
    """The sequence with ``sums[k] = factor * sums[k - 1] + terms[k]``."""
    if factor == 1:
        return np.cumsum(terms)
    from scipy.signal import lfilter

    return np.asarray(lfilter([1.0], [1.0, -factor], terms), float)


def _rows(name: str, value: ArrayLike) -> Floats:
    array = checks.floats(name, value)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must have shape (ticks, ...), got {array.shape}")
    return array.reshape(len(array), -1)


def dynamic_regret(losses: ArrayLike, least_losses: ArrayLike, *, discount: float = 1.0) -> Floats:
    """The running sum of what the learner lost beyond each tick's minimum.

    Parameters
    ----------
    losses, least_losses : array_like, shape (ticks,)
        Each tick's cost at the point played, and at its own minimiser.
    discount : float, default 1
        Below 1, the regret is exponentially weighted: a tick that is j old counts ``discount**j``.

    Examples
    --------
    >>> dynamic_regret([5, 3, 1], [1, 1, 1]), dynamic_regret([5, 3, 1], [1, 1, 1], discount=0.5)
    (array([4., 6., 6.]), array([4., 4., 2.]))
    """
    played = checks.floats("losses", losses, ("ticks",))
    least_losses = labels.matched("least_losses", least_losses, labels.of(losses))
    least = checks.floats("least_losses", least_losses, played.shape)
    return discounted_sums(played - least, checks.between("discount", discount, 0, 1))


def path_length(optima: ArrayLike) -> Floats:
    """The distance that the minimiser has travelled; `optima` has shape (ticks, ...).

    Examples
    --------
    >>> path_length([[0, 0], [3, 4], [3, 3]])
    array([0., 5., 6.])
    """
    points = _rows("optima", optima)
    return cumulative_error(np.diff(points, axis=0, prepend=points[:1]))


def cumulative_error(errors: ArrayLike) -> Floats:
    """The running sum of the lengths of the gradient errors, which have shape (ticks, ...).

    Examples
    --------
    >>> cumulative_error([[3, 4], [0, -1]])
    array([5., 6.])
    """
    return np.cumsum(np.hypot.reduce(_rows("errors", errors), axis=1, initial=0.0))
