"""Pictures of networks and runs. They need Matplotlib, from the ``plot`` extra.

Each function draws on the axes `ax`, or on new ones, and returns the axes.
"""

from flockopt.plot._convergence import convergence
from flockopt.plot._network import network

__all__ = ["convergence", "network"]
