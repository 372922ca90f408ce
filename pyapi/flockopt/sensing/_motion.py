"""Motion models."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt_core.support.arrays import Floats

# Within these, every entry of the model is in the filter's range.
_LONGEST_STEP, _LARGEST_DEVIATION = 1e15, 1e20


def constant_velocity(dt: float, velocity_sd: ArrayLike, *, dim: int = 2) -> tuple[Floats, Floats]:
    """The model of a target whose velocity is a random walk, for `InformationFilter.predict`.

    A state is `dim` positions and then `dim` velocities. The acceleration is continuous white
    noise, so two steps of ``dt / 2`` predict what one of `dt` does.

    Parameters
    ----------
    dt : float
        The time step.
    velocity_sd : float or array_like, shape (dim,)
        The standard deviation of the change in velocity over one unit of time, for all axes or for
        each. Its square is the spectral density of the acceleration.
    dim : int, default 2
        The dimension of space.

    Returns
    -------
    transition, process_noise : ndarray, shape (2 * dim, 2 * dim)

    Examples
    --------
    >>> transition, process_noise = constant_velocity(3.0, 1.0, dim=1)
    >>> transition
    array([[1., 3.],
           [0., 1.]])
    >>> process_noise
    array([[9. , 4.5],
           [4.5, 3. ]])
    """
    dt, dim = checks.between("dt", dt, 0, _LONGEST_STEP), checks.count("dim", dim, at_least=1)
    deviations = checks.number_or_vector("velocity_sd", velocity_sd)
    if deviations.ndim:
        checks.has_shape("velocity_sd", deviations, (dim,))
    for extreme in deviations.min(), deviations.max():
        checks.between("velocity_sd", extreme, 0, _LARGEST_DEVIATION)
    checks.fits_in_memory(96 * dim**2, "this model")
    transition = np.eye(2 * dim) + dt * np.eye(2 * dim, k=dim)
    moments = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return transition, np.kron(moments, np.eye(dim) * deviations**2)
