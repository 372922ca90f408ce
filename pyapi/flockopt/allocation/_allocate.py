"""`allocate`: an `Allocation` run to its verdict."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._result import Result
from flockopt._running.run import Run
from flockopt.allocation._allocation import Allocation
from flockopt.costs._cost import Cost
from flockopt.network._network import AnyNetwork
from flockopt_core.support.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class AllocationResult(Result):
    """A `Result` whose ``x`` has each agent's share, shape (n, dim).

    Attributes
    ----------
    prices : ndarray, shape (r,)
        The change in cost for one more unit of each demand. That of a limit is at most zero.
    shortfall : ndarray, shape (r,)
        The demand less the supply at ``x``, or for a limit, minus any excess over it. If the status
        is ``INFEASIBLE``, no shares come nearer in every resource.
    n_sweeps : int

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.allocate(fo.costs.Linear([[1], [2]]), fo.Network.path(2), [5, 5], 0, 4)
    >>> result.status.name, result.shortfall.round(6)
    ('INFEASIBLE', array([2.]))
    """

    prices: Floats
    shortfall: Floats
    n_sweeps: int


def allocate(
    cost: Cost,
    network: AnyNetwork,
    demand: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    coupling: ArrayLike | None = None,
    *,
    at_most: ArrayLike = False,
    tol: float = 1e-8,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
) -> AllocationResult:
    """Give each agent its own x[i], so that together they meet a demand at the least cost.

    It minimises ``sum(cost_i(x[i]))`` with ``sum(coupling[i] @ x[i]) == sum(demand[i])`` and
    ``lower <= x <= upper``. Only prices and sums travel.

    Parameters
    ----------
    cost : Cost
        The agents' costs, which may be linear, and must be differentiable within the bounds.
    network : Network
        Its links that go both ways must connect all agents.
    demand : array_like, shape (n, r), or (n,) for one resource
        Each agent's part of the demand for r resources. Only the sum matters.
    lower, upper : array_like, shape (n, dim) or (dim,), or (n,) if dim is 1, or float, optional
        They may be infinite. An agent with ``lower == upper`` only passes messages on.
    coupling : array_like, shape (n, r, dim) or (r, dim), optional
        What a unit of each variable supplies; the identity by default.
    at_most : bool or array_like of bool, shape (r,), default False
        Which demands are upper limits, and not equalities.
    tol : float, default 1e-8
        A bound on each imbalance, relative to the gross supply and demand, and on the duality gap,
        relative to the marginal cost of the shares.
    max_iter, max_time, history, progress
        As for `minimize`.

    Returns
    -------
    AllocationResult

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[[2.0]], [[1.0]], [[0.0]]], [[0.0], [0.0], [5.0]])
    >>> result = fo.allocate(cost, fo.Network.path(3), demand=[1, 1, 7], lower=0)
    >>> result.x.round(6).ravel(), result.prices.round(6), result.success
    (array([2.5, 5. , 1.5]), array([5.]), True)
    """
    run = Run(tol, max_iter, max_time, history, progress)
    solver = Allocation(cost, network, demand, lower, upper, coupling, at_most=at_most, tol=tol)
    result, shortfall = solver._solve(run)
    fields: dict[str, Any] = vars(result) | {"x": np.array(result.x), "shortfall": shortfall}
    return AllocationResult(**fields, prices=solver.prices, n_sweeps=solver.n_sweeps)
