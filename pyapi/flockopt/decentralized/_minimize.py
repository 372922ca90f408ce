"""Decentralized minimisation in one call."""

import inspect
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._result import Result
from flockopt._running.run import Judgement, Run
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._admm import ADMM
from flockopt.decentralized._dual_averaging import DualAveraging
from flockopt.decentralized._gradient_descent import GradientDescent
from flockopt.decentralized._gradient_tracking import GradientTracking
from flockopt.decentralized._nids import NIDS
from flockopt.decentralized._push_pull import PushPull
from flockopt.decentralized._solver import Solver
from flockopt.decentralized._survey import Curvature
from flockopt.network._links import Links, checked_links
from flockopt.network._network import AnyNetwork, mixing_of
from flockopt.regularizers import Regularizer
from flockopt.sets import ConvexSet
from flockopt_core.arrays import Floats

METHODS: dict[str, type[Solver]] = {
    "gradient_tracking": GradientTracking,
    "nids": NIDS,
    "admm": ADMM,
    "push_pull": PushPull,
    "dual_averaging": DualAveraging,
    "gradient_descent": GradientDescent,
}


def minimize(
    cost: Cost,
    network: AnyNetwork,
    *,
    method: str | None = None,
    constraint: ConvexSet | None = None,
    regularizer: Regularizer | None = None,
    x0: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    links: Links | None = None,
    tol: float | None = None,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise the sum of the agents' costs, with messages between neighbours only.

    Parameters
    ----------
    cost : Cost
        The agents' costs.
    network : Network
        It must be connected.
    method : str, optional
        "gradient_tracking", "nids", "admm" or "push_pull" for smooth costs; "dual_averaging" or
        "gradient_descent" for costs with kinks. The default is "push_pull" on an unbalanced
        network. On an undirected one it is "admm" with `links`, or else "nids" with a regulariser.
        Otherwise it is "gradient_tracking".
    constraint : ConvexSet, optional
        A set that the answer must lie in.
    regularizer : Regularizer, optional
        A penalty that is added once to the sum of the costs.
    x0 : array_like, shape (dim,) or (n, dim), optional
        The start.
    step_size : float or array_like, shape (dim,), optional
        By default the method tunes its own.
    links : Links, optional
        Faults to simulate.
    tol : float, optional
        A bound on the agents' disagreement and on the estimated distance to the minimiser, both
        relative to the size of the solution or, for a solution near zero, to a fraction of the
        agents' own gradient steps. The default is 5e-3 for dual averaging and gradient descent, and
        1e-8 for the others.
    max_iter : int, default 1_000_000
        The most rounds.
    max_time : float, optional
        The most seconds.
    history : bool, default False
        Record the run in ``Result.history``.
    progress : bool, default False
        Show a progress bar (needs the ``progress`` extra).
    **options
        The method's own, such as the `penalty` of `ADMM` or the `decay` of `GradientDescent`.

    Returns
    -------
    Result
        ``x`` has shape (dim,), ``x_agents`` has shape (n, dim), and ``fun`` is the sum of the
        agents' costs at ``x``, plus the regulariser.

    Examples
    --------
    >>> import flockopt as fo
    >>> readings = [[[1.0], [1.2]], [[0.8]], [[50.0], [1.1]]]
    >>> result = fo.minimize(fo.costs.Huber(readings, delta=0.5), fo.Network.ring(3))
    >>> result.success, result.x.round(6)
    (True, array([1.15]))
    """
    if method is None:
        mixing = mixing_of(network, as_cost("cost", cost).n_agents, "cost", split=True)
        method = "gradient_tracking" if mixing.balanced else "push_pull"
        if mixing.symmetric and checked_links(links):
            method = "admm"
        elif mixing.symmetric and regularizer is not None:
            method = "nids"
    kind = solver_class(method)
    known = list(inspect.signature(kind).parameters) if options else []
    for name in options:
        checks.option(f"an option of method={method!r}", name, known[2:])
    run = Run(kind._default_tol if tol is None else tol, max_iter, max_time, history, progress)
    solver = kind(
        cost,
        network,
        constraint=constraint,
        regularizer=regularizer,
        x0=x0,
        step_size=step_size,
        links=links,
        **options,
    )
    return solve(solver, run)


def solver_class(method: str) -> type[Solver]:
    return METHODS[checks.option("method", method, METHODS)]


def solve(solver: Solver, run: Run) -> Result:
    cost, regularizer, group = solver.cost, solver._survey.regularizer, solver._group

    def objective(x: Floats) -> float:
        if not np.isfinite(x).all():
            return math.nan
        return float(group.total(group.all_or_none(cost.value, x))) + (
            regularizer.value(x) if regularizer else 0.0
        )

    valued = group.all(cost._has_value and (regularizer is None or regularizer._has_value))
    return run.to_the_end(
        solver,
        _StoppingTest(solver, run.tol),
        objective=objective if valued else None,
        min_interval=32,
        advice=lambda: solver._wiring.advice or solver._advice,
    )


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
