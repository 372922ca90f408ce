"""Compiling and loading ahead of a control loop."""

import importlib
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from flockopt._input import checks

if TYPE_CHECKING:
    from flockopt.costs import Cost

# The parts of SciPy that a family may load only once it is running.
_LATE_IMPORTS = {
    "network": ["linalg", "sparse.csgraph", "sparse.linalg", "spatial"],
    "costs": [],
    "consensus": ["linalg"],
    "decentralized": ["linalg", "optimize", "sparse.linalg"],
    "allocation": [],
    "tracking": [],
    "online": [],
    "completion": [],
    "lmi": ["linalg"],
    "sensing": ["special"],
    "sde": ["linalg"],
    "feasibility": [],
}


def warm_up(*families: str) -> None:
    """Compile the kernels, or load them from the cache, so that the first real call is quick.

    On a new machine, all of them together take about half a minute. Later processes take seconds.
    Your own jitted functions compile when they are first used, so do a round with those yourself.

    Parameters
    ----------
    *families : str
        Any of "network", "costs", "consensus", "decentralized", "allocation", "tracking",
        "online", "completion", "lmi", "sensing", "sde" and "feasibility"; by default, all. "costs"
        are those that any solver, learner or sublevel set uses. "completion" is for ranks from 17
        to 20.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.warm_up("costs", "decentralized")
    """
    chosen = [checks.option("families", family, _LATE_IMPORTS) for family in families]
    for family in chosen or _LATE_IMPORTS:
        for module in f"flockopt.{family}", *(f"scipy.{part}" for part in _LATE_IMPORTS[family]):
            importlib.import_module(module)
        if family in _COMPILE:
            _COMPILE[family]()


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
        + costs.Poisson(rows, targets)
        + costs.HuberRegression(rows, targets, 1.0)
        + costs.Logistic(rows, targets, trials=2)
    )


def _custom_cost() -> "Cost":
    from flockopt.costs import Custom

    return Custom(lambda i, x: x - 1, 2, 1)


def _costs() -> None:
    from scipy import sparse

    from flockopt import costs
    from flockopt.sets import Sublevel

    _custom_cost().subset([1])._widened(2).gradient(np.zeros(2))
    cost = _every_cost()
    Sublevel(cost, cost.value(np.zeros(3)) + 1).project(np.ones(3))
    others = partial(costs.HuberRegression, delta=1.0), partial(costs.Logistic, trials=2)
    for kind in costs.LeastSquares, costs.Logistic, costs.Poisson, *others:
        cost = kind([sparse.csr_array(np.eye(2))], [[0, 1]])
        cost.value(np.zeros(2))
        cost.gradient(np.zeros(2))


def _decentralized() -> None:
    from flockopt import costs
    from flockopt.decentralized._minimize import METHODS
    from flockopt.network import Network
    from flockopt_core.costs.adapters import renumber

    renumber(_custom_cost()._c_gradient, np.arange(2), 1)  # For large networks.
    for method in METHODS.values():
        for cost in _custom_cost(), _every_cost():
            method(cost, Network.path(2)).step()
    fitted = costs.LeastSquares(np.ones((2, 1, 3)), np.ones((2, 1))) + costs.Huber(
        np.ones((2, 1, 3)), 1.0
    )
    METHODS["nids"](fitted, Network.path(2)).step()  # This one has a bound on its curvature.


def _allocation() -> None:
    from flockopt import costs
    from flockopt.allocation import allocate
    from flockopt.network import Network

    for cost in costs.Linear([[1.0]]), costs.Quadratic([[1.0]], [[1.0]]):
        allocate(cost, Network.path(1), [1.0])


def _completion() -> None:
    from flockopt.completion import MatrixCompletion

    MatrixCompletion().partial_fit([0, 1], [0, 1], [1.0, 2.0])


def _lmi() -> None:
    from flockopt.lmi import solve

    for signs in [-1, -1], [-1, 1]:  # The second is infeasible, and so loads Clarabel.
        solve(np.eye(2), [np.diag(signs)], [1.0])


def _sde() -> None:
    from flockopt.network import Network
    from flockopt.sde import Dynamics

    for cost in _every_cost(), _custom_cost():
        Dynamics(cost, Network.path(2), noise=0.1).step()


_COMPILE = {
    "costs": _costs,
    "decentralized": _decentralized,
    "allocation": _allocation,
    "completion": _completion,
    "lmi": _lmi,
    "sde": _sde,
}
