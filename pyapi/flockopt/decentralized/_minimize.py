"""Decentralized minimisation in one call."""

import math

import numpy as np
from numpy.typing import ArrayLike

from flockopt import _checks
from flockopt._result import Result
from flockopt._run import Judgement, Run
from flockopt.costs._cost import Cost
from flockopt.decentralized._dual_averaging import DualAveraging
from flockopt.decentralized._gradient_tracking import GradientTracking
from flockopt.decentralized._solver import Solver
from flockopt.decentralized._survey import Curvature
from flockopt.network._network import Network
from flockopt.sets import ConvexSet
from flockopt_core.arrays import Floats

_METHODS: dict[str, type[Solver]] = {
    "gradient_tracking": GradientTracking,
    "dual_averaging": DualAveraging,
}


def minimize(
    cost: Cost,
    network: Network,
    *,
    method: str | None = None,
    constraint: ConvexSet | None = None,
    x0: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimise the sum of the agents' costs, with messages between neighbours only.

    Parameters
    ----------
    cost : Cost
        The agents' costs.
    network : Network
        It must be connected and balanced.
    method : {"gradient_tracking", "dual_averaging"}, optional
        `GradientTracking`, the default, for smooth costs; `DualAveraging` for costs with kinks.
    constraint : ConvexSet, optional
        A set that the answer must lie in.
    x0 : array_like, shape (dim,) or (n, dim), optional
        The start.
    step_size : float or array_like, shape (dim,), optional
        By default the method tunes its own.
    tol : float, optional
        A bound on the agents' disagreement and on the estimated distance to the minimiser, both
        relative to the size of the solution or, for a solution near zero, to a fraction of the
        agents' own gradient steps. The default is 1e-8 for gradient tracking and 5e-3
        for dual averaging.
    max_iter : int, default 1_000_000
        The most rounds.
    max_time : float, optional
        The most seconds.
    history : bool, default False
        Record the run in ``Result.history``.
    progress : bool, default False
        Show a progress bar (needs the ``progress`` extra).

    Returns
    -------
    Result
        ``x`` has shape (dim,), ``x_agents`` has shape (n, dim), and ``fun`` is the sum of the
        agents' costs at ``x``.

    Examples
    --------
    >>> import flockopt as fo
    >>> readings = [[[1.0], [1.2]], [[0.8]], [[50.0], [1.1]]]
    >>> result = fo.minimize(fo.costs.Huber(readings, delta=0.5), fo.Network.ring(3))
    >>> result.success, result.x.round(6)
    (True, array([1.15]))
    """
    method = "gradient_tracking" if method is None else method
    kind = solver_class(method)
    run = Run(kind._default_tol if tol is None else tol, max_iter, max_time, history, progress)
    return solve(kind(cost, network, constraint=constraint, x0=x0, step_size=step_size), run)


def solver_class(method: str) -> type[Solver]:
    return _METHODS[_checks.option("method", method, _METHODS)]


def solve(solver: Solver, run: Run) -> Result:
    cost = solver.cost
    return run.to_the_end(
        solver,
        _StoppingTest(solver, run.tol),
        objective=(lambda x: _total(cost, x)) if cost._has_value else None,
        min_interval=32,
        advice=lambda: solver._advice,
    )


def _total(cost: Cost, x: Floats) -> float:
    return cost.value(x) if np.isfinite(x).all() else math.nan


class _StoppingTest:
    """Measures curvature, which is the costly part, only now and then and before a success."""

    def __init__(self, solver: Solver, tol: float) -> None:
        self._solver, self._tol = solver, tol
        self._curvature: Curvature | None = None
        self._measured_at = 0

    def __call__(self, x_agents: Floats) -> Judgement:
        if self._curvature is not None and self._solver.nit < 4 * self._measured_at:
            residual = np.max(self._solver._errors(x_agents, self._curvature)[0])
            if residual > self._tol:
                return Judgement(float(residual))
        errors, self._curvature = self._solver._errors(x_agents, None)
        self._measured_at = self._solver.nit
        return Judgement(float(np.max(errors)))
