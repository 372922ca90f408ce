"""The building blocks of the method, for use in algorithms of your own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt.lmi._constraints import Constraints, read
from flockopt_core.support.arrays import Floats


def _at(F0: Any, F: Any, z: ArrayLike) -> tuple[Constraints, Floats]:
    constraints = read(F0, F)
    return constraints, checks.floats("z", z, (constraints.dim,))


def check_relaxation(relaxation: float) -> float:
    value = checks.positive("relaxation", relaxation)
    if value >= 2:
        raise ValueError(f"relaxation must be below 2, got {value:g}")
    return value


def violation(F0: Any, F: Any, z: ArrayLike) -> Floats:
    """The measure h+ of each constraint: the Frobenius norm of its positive part at `z`.

    Parameters
    ----------
    F0, F
        The m constraints, as for `solve`.
    z : array_like, shape (dim,)

    Returns
    -------
    ndarray, shape (m,)
        Zero where the constraint holds.

    Examples
    --------
    >>> violation([[3, 0], [0, -1]], [[[0, 0], [0, 1]]], [5])
    array([5.])
    """
    constraints, point = _at(F0, F, z)
    return constraints.system.violations(point)[0]


def violation_gradient(F0: Any, F: Any, z: ArrayLike) -> Floats:
    """The gradient in `z` of each constraint's `violation`.

    Parameters
    ----------
    F0, F
        The m constraints, as for `solve`.
    z : array_like, shape (dim,)

    Returns
    -------
    ndarray, shape (m, dim)
        Zero where the constraint holds.

    Examples
    --------
    >>> violation_gradient([[3, 0], [0, -1]], [[[0, 0], [0, 1]]], [5])
    array([[0.8]])
    """
    constraints, point = _at(F0, F, z)
    checks.fits_in_memory(8 * constraints.count * constraints.dim, "the gradients")
    return constraints.system.gradients(point, np.arange(constraints.count))


def polyak_step(
    F0: Any, F: Any, z: ArrayLike, *, relaxation: float = 1.0, margin: float = 0.0
) -> Floats:
    """Take one Polyak step on each violated constraint in turn.

    With h the `violation` and g its gradient, the plain step is ``z - h * g / (g @ g)``.

    Parameters
    ----------
    F0, F
        The constraints, as for `solve`.
    z : array_like, shape (dim,)
    relaxation : float, default 1
        Multiplies the step. It must be below 2.
    margin : float, default 0
        A further distance to go, in order to land strictly inside.

    Returns
    -------
    ndarray, shape (dim,)

    Examples
    --------
    >>> polyak_step([[-1]], [[[1]], [[1]]], [2, 2]).round(6)
    array([0.5, 0.5])
    """
    constraints, point = _at(F0, F, z)
    rule = check_relaxation(relaxation), checks.number("margin", margin, at_least=0)
    every = np.arange(constraints.count)
    constraints.system.sweep(point, every, np.ones(constraints.dim), *rule, (0, 0), 1)
    return point
