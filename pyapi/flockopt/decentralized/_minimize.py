"""Decentralized minimisation in one call."""

import dataclasses
import inspect
from typing import Any

from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._result import Result
from flockopt._running.run import Run
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._admm import ADMM
from flockopt.decentralized._choice import first_order_default, least_traffic
from flockopt.decentralized._dual_averaging import DualAveraging
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._gradient_descent import GradientDescent
from flockopt.decentralized._gradient_tracking import GradientTracking
from flockopt.decentralized._lbfgs import LBFGS, DefaultLBFGS
from flockopt.decentralized._newton import Newton
from flockopt.decentralized._newton_tracking import NewtonTracking
from flockopt.decentralized._nids import NIDS
from flockopt.decentralized._push_pull import PushPull
from flockopt.decentralized._solver import Solver, posed
from flockopt.network._links import Links, checked_links
from flockopt.network._network import AnyNetwork, mixing_of
from flockopt.regularizers import Regularizer
from flockopt.sets import ConvexSet

METHODS: dict[str, Any] = {
    "newton": Newton,
    "lbfgs": LBFGS,
    "newton_tracking": NewtonTracking,
    "gradient_tracking": GradientTracking,
    "nids": NIDS,
    "admm": ADMM,
    "push_pull": PushPull,
    "dual_averaging": DualAveraging,
    "gradient_descent": GradientDescent,
}
# Options that `minimize` names, with the reason why a method that is not first-order may lack one.
_SHARED = {
    "step_size": "it finds its own steps",
    "links": "a tree needs every message, so leave method out, for 'newton_tracking' or the like",
}


def minimize(
    cost: Cost,
    network: AnyNetwork,
    *,
    method: str | type[FirstOrderMethod] | None = None,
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
    method : str or subclass of FirstOrderMethod, optional
        "newton", "lbfgs", "newton_tracking", "gradient_tracking", "nids", "admm" or "push_pull" for
        smooth costs; "dual_averaging" or "gradient_descent" for costs with kinks. The default is
        what should need the least traffic, and ``Result.method`` names it. If that is "lbfgs" and
        it makes slow progress, "newton" takes over where it can. With `step_size` or
        a method's option it is "push_pull" on an unbalanced network; on an undirected one "admm"
        with `links`, or else "nids" with a regulariser; and otherwise "gradient_tracking".
    constraint : ConvexSet, optional
        A set that the answer must lie in.
    regularizer : Regularizer, optional
        A penalty that is added once to the sum of the costs.
    x0 : array_like, shape (dim,) or (n, dim), optional
        The start.
    step_size : float or array_like, shape (dim,), optional
        For a first-order method. By default it tunes its own.
    links : Links, optional
        Faults to simulate.
    tol : float, optional
        A bound on each coordinate's disagreement and distance from the minimiser, relative to its
        own size. That size counts as at most 100 times the spread of the data, so an offset does
        not loosen the test, and as at least a fraction of it. The default is 5e-3 for dual
        averaging and gradient descent, 1e-7 for Newton tracking, and 1e-8 for the others.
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
    >>> result.success, result.method, result.x.round(6)
    (True, 'newton', array([1.15]))
    """
    run = Run(0.0 if tol is None else tol, max_iter, max_time, history, progress)
    is_default = method is None
    if method is None:
        mixing = mixing_of(network, as_cost("cost", cost).n_agents, "cost", split=True)
        if step_size is None and not options:
            problem = posed(cost, mixing, constraint, regularizer)
            method = least_traffic(problem, mixing, checked_links(links), x0)
        else:
            method = first_order_default(mixing, checked_links(links), regularizer is not None)
    kind = DefaultLBFGS if is_default and method == "lbfgs" else solver_class(method)
    run.tol = kind._default_tol if tol is None else run.tol
    given = {"constraint": constraint, "regularizer": regularizer, "x0": x0}
    solver = built(kind, cost, network, given, step_size=step_size, links=links, **options)
    result = solve(solver, run)
    if type(solver) is DefaultLBFGS:
        return dataclasses.replace(result, method="newton" if solver.has_handed_over else "lbfgs")
    return result


def solver_class(method: Any) -> type[Solver]:
    if isinstance(method, type) and issubclass(method, FirstOrderMethod):
        return method
    return METHODS[checks.option("method", method, METHODS)]


def name_of(kind: type[Solver]) -> str:
    return next((name for name, known in METHODS.items() if known is kind), kind.__name__)


def built(
    kind: type[Solver], cost: Cost, network: AnyNetwork, given: dict[str, Any], **options: Any
) -> Solver:
    """A stepper, with the `given` arguments that all take, and `options` that this one may not."""
    options = {name: it for name, it in options.items() if it is not None or name not in _SHARED}
    if options:
        named = inspect.signature(kind).parameters.values()
        known = [p.name for p in named if p.kind == p.KEYWORD_ONLY]
        known += getattr(kind, "parameters", ())
        for name in options:
            if name in _SHARED and name not in known and not issubclass(kind, FirstOrderMethod):
                raise ValueError(f"method={name_of(kind)!r} takes no {name}; {_SHARED[name]}")
            if name not in _SHARED:
                checks.option(f"an option of method={name_of(kind)!r}", name, dict.fromkeys(known))
    return kind(cost, network, **given, **options)  # type: ignore[call-arg]


def solve(solver: Solver, run: Run) -> Result:
    problem = solver._problem
    return run.to_the_end(
        solver,
        solver._stopping_test(run.tol),
        objective=problem.value if problem.has_value else None,
        min_interval=solver._rounds_between_tests,
        method=name_of(type(solver)),
        advice=solver._advice,
    )
