"""The example of Mateos-Núñez and Cortés."""

import numpy as np

from flockopt import costs
from flockopt.network import Network
from flockopt_core.support.arrays import Floats


def example() -> tuple[costs.Cost, Network, Floats]:
    """Four agents on a directed ring, whose minimiser is (1.09877539, -2.74549444).

    They are those of Mateos-Núñez and Cortés, up to a constant in the costs. Their runs start
    from ``z0=1``.

    Returns
    -------
    cost : Cost
    network : Network
    x0 : ndarray, shape (4, 2)

    Examples
    --------
    >>> example()[:2]
    (Cost(n_agents=4, dim=2), Network(4 agents, 4 directed edges))
    """
    cost = costs.stack(
        [
            costs.LeastSquares([np.eye(2)], [[4, 3]]),
            costs.Linear([[1, 3]]),
            costs.LogSumExp([np.eye(2)], [[3, 1]]),
            2 * costs.LeastSquares([[[1, 2], [1, -1]]], [[-5, 4]]),
        ]
    )
    links = np.zeros((4, 4))
    links[[2, 1, 3, 0], [0, 2, 1, 3]] = 1  # Agent 0 hears 2, 2 hears 1, 1 hears 3, and 3 hears 0.
    return cost, Network(links), np.repeat([[-3.0], [-1.0], [1.0], [3.0]], 2, axis=1)
