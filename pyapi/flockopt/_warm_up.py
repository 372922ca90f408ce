"""Compiling ahead of a control loop."""

from typing import TYPE_CHECKING

import numpy as np

from flockopt import _checks

if TYPE_CHECKING:
    from flockopt.costs import Cost


def warm_up(*families: str) -> None:
    """Compile the kernels, or load them from the cache, so that the first real call is quick.

    On a new machine, all of them together take a minute or so. Later processes take seconds. Your
    own jitted functions compile when they are first used, so do a round with those yourself.

    Parameters
    ----------
    *families : {"costs", "decentralized", "completion", "sde"}
        By default, all. "costs" are those that any solver, learner or sublevel set uses.
        "completion" is for ranks from 17 to 20. What is not listed needs no compiling.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.warm_up("costs", "decentralized")
    """
    chosen = [_checks.option("families", family, _WORK) for family in families]
    for family in chosen or _WORK:
        _WORK[family]()


def _every_cost() -> "Cost":
    from flockopt import costs

    one, rows, targets = np.ones((2, 3)), np.ones((2, 1, 3)), np.ones((2, 1))
    return (
        costs.Linear(one)
        + costs.Quadratic(np.eye(3), one)
        + costs.Huber(rows, 1.0)
        + costs.LeastSquares(rows, targets)
        + costs.Logistic(rows, targets)
        + costs.LogSumExp(rows, targets)
    )


def _costs() -> None:
    from flockopt.sets import Sublevel

    cost = _every_cost()
    Sublevel(cost, cost.value(np.zeros(3)) + 1).project(np.ones(3))


def _decentralized() -> None:
    from flockopt.costs import Custom
    from flockopt.decentralized._minimize import METHODS
    from flockopt.network import Network

    for method in METHODS.values():
        method(Custom(lambda i, x: x - 1, 2, 1), Network.path(2)).step()


def _completion() -> None:
    from flockopt.completion import MatrixCompletion

    MatrixCompletion().partial_fit([0, 1], [0, 1], [1.0, 2.0])


def _sde() -> None:
    from flockopt.network import Network
    from flockopt.sde import Dynamics

    Dynamics(_every_cost(), Network.path(2), noise=0.1).step()


_WORK = {
    "costs": _costs,
    "decentralized": _decentralized,
    "completion": _completion,
    "sde": _sde,
}
