"""Matrix inequalities in one call."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._result import Status
from flockopt._running.run import Run
from flockopt.lmi import _cones, _constraints, _random_projections
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.report import EXACT_TOL, run_exactly
from flockopt.lmi._exact.search import Solution
from flockopt.lmi._judge import ROUGH_TOL, run_randomly
from flockopt.lmi._objective import is_cost
from flockopt.lmi._result import LMIResult
from flockopt.network._network import Network
from flockopt.sets._set import ConvexSet, checked_constraint

METHODS = ("active_set", *_random_projections.METHODS)


def solve(
    F0: Any,
    F: Any,
    c: Any = None,
    network: Network | None = None,
    *,
    owners: ArrayLike | None = None,
    constraint: ConvexSet | None = None,
    x0: ArrayLike | None = None,
    method: str | None = None,
    step_size: float | None = None,
    relaxation: float | None = None,
    tol: float | None = None,
    atol: float | None = None,
    max_violation: float = 0.0,
    max_iter: int = 5_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
    seed: int | np.random.Generator | None = 0,
) -> LMIResult:
    """Find z with ``F0[i] + sum_j z[j] F[i][j]`` negative semidefinite for every i.

    Parameters
    ----------
    F0 : array_like, shape (m, p, p), or a list of symmetric matrices of any sizes
        The constant terms. One (p, p) matrix is one constraint.
    F : array_like, shape (m, dim, p, p), or a list
        The coefficients. An item of the list is a (dim, p, p) array, a list of dim SciPy sparse
        matrices, or one sparse (dim, p * p) matrix with a flattened coefficient in each row.
    c : array_like, shape (dim,), or Cost, optional
        Minimise ``c @ z``, or the sum of a cost over the agents.
    network : Network, optional
        Let each of its agents hold some of the constraints. By default one agent holds all.
    owners : array_like of int, shape (m,), optional
        The agent that holds each constraint. By default they are shared out in order.
    constraint : ConvexSet, optional
        A simple set that z must also lie in.
    x0 : array_like, shape (dim,) or (n, dim), optional
        A warm start; the origin by default. An earlier solution brings back its working set.
    method : {"active_set", "adaptive", "plain"}, optional
        "active_set" is exact, and the default for a vector `c`. "adaptive" is random projections,
        and the default if an argument calls for them: a cost, a network, `step_size`,
        `relaxation`, or a set that is given by a function. Otherwise, without `c`, they run first
        and hand over if they stall. "plain" is the method as published.
    step_size : float, optional
        Round k steps ``step_size / k`` along the objective's gradient. By default it is tuned.
    relaxation : float, optional
        Multiplies each Polyak step. The default is 1.8 for adaptive feasibility, and otherwise 1.
    tol : float, optional
        A bound on the relative gap to the optimum, and on the relative residuals or the agents'
        disagreement. The default is 1e-7 for "active_set", and otherwise 2e-3.
    atol : float, optional
        An absolute gap that is also enough, for an optimum near zero. For "active_set" the default
        is ``tol / 10`` of the objective's terms; otherwise 1e-6, or less if its range is under 1.
    max_violation : float, default 0
        The largest eigenvalue that still counts as feasible. A feasible set with no interior needs
        more than 0.
    max_iter : int, default 5_000_000
        The most rounds, or passes over the constraints for "active_set".
    max_time : float, optional
        The most seconds.
    history : bool, default False
        Record the run in ``Result.history``.
    progress : bool, default False
        Show a progress bar (needs the ``progress`` extra).
    seed : int or numpy.random.Generator, default 0
        For the order of the constraints.

    Returns
    -------
    LMIResult
        From random projections with an objective, ``x`` is the best feasible point found: near the
        agents' mean, or near the solution behind ``lower_bound``.

    Examples
    --------
    The least t for which ``A - t I <= 0`` is the largest eigenvalue of A:

    >>> import flockopt as fo
    >>> result = fo.lmi.solve([[2, 1], [1, 2]], [[[-1, 0], [0, -1]]], c=[1])
    >>> result.success, result.x.round(6), result.duals.round(6).tolist()
    (True, array([3.]), [[[0.5, 0.5], [0.5, 0.5]]])
    """
    for_projections = {
        "network": network is not None,
        "owners": owners is not None,
        "step_size": step_size is not None,
        "relaxation": relaxation is not None,
        "a cost as c": is_cost(c),
        "a constraint that is given by a function": not _cones.has_cones(constraint),
    }
    needed = [name for name, given in for_projections.items() if given]
    unnamed = method is None and not needed
    if method is None:
        method = "active_set" if unnamed and c is not None else "adaptive"
    exact = checks.option("method", method, METHODS) == "active_set"
    if exact and needed:
        raise ValueError(f"method 'active_set' cannot take {needed[0]}: use method='adaptive'")
    tol = (EXACT_TOL if exact else ROUGH_TOL) if tol is None else tol
    run = Run(tol, max_iter, max_time, history, progress)
    allowed = checks.number("max_violation", max_violation, at_least=0)
    atol = None if atol is None else checks.number("atol", atol, at_least=0)
    constraints, found = _constraints.read(F0, F), None

    if exact:
        dim, columns = constraints.dim, labels.first(map(labels.columns_of, (c, constraint, x0)))
        convex_set, axes = checked_constraint(constraint, dim, columns), labels.Axes([columns])
        checks.random_seed(seed)
        start = np.zeros(dim) if x0 is None else checks.points("x0", x0, (1, dim), axes)[0]
        vector = np.zeros(dim) if c is None else checks.floats("c", c, (dim,))
        problem = Problem(constraints, vector, _cones.of_set(convex_set, dim))
        result, found = run_exactly(
            problem, run, start, atol, max_violation=allowed, convex_set=convex_set
        )
        if c is None:
            record = result.history and replace(result.history, fun=None)
            result = replace(result, fun=None, lower_bound=None, history=record)
    else:
        solver = _random_projections.RandomProjections(
            constraints,
            None,
            c,
            network,
            owners=owners,
            constraint=constraint,
            x0=x0,
            method=method,
            step_size=step_size,
            relaxation=relaxation,
            seed=seed,
        )
        result, found = run_randomly(solver, run, atol, allowed, hand_over=unnamed)
    return replace(result, duals=_duals(constraints, result, found))


def _duals(constraints: _constraints.Constraints, result: LMIResult, found: Solution | None) -> Any:
    n_rows = len(constraints.constant)
    if result.success and result.fun is None:
        return constraints.as_matrices(np.zeros(n_rows))
    if found is None or result.status == Status.UNBOUNDED:
        return None
    return constraints.as_matrices(found.duals[-n_rows:])
