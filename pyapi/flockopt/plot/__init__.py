"""Pictures of networks and runs. They need Matplotlib, from the ``plot`` extra.

Each function draws on the axes `ax`, or on new ones, and returns the axes or an animation.
"""

from flockopt.plot._convergence import convergence
from flockopt.plot._estimates import animate_estimates, estimates
from flockopt.plot._feasibility import contraction, sensor_study
from flockopt.plot._network import network
from flockopt.plot._online import estimation_study
from flockopt.plot._sde import sde_error, sde_noise_gain, sde_path
from flockopt.plot._sensing import landmark_errors, least_eigenvalues, linearization_error, sensing
from flockopt.plot._tracking import animate_tracking, tracking

__all__ = [
    "animate_estimates",
    "animate_tracking",
    "contraction",
    "convergence",
    "estimates",
    "estimation_study",
    "landmark_errors",
    "least_eigenvalues",
    "linearization_error",
    "network",
    "sde_error",
    "sde_noise_gain",
    "sde_path",
    "sensing",
    "sensor_study",
    "tracking",
]
