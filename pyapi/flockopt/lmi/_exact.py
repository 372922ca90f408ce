"""The active-set method from end to end, and its outcome as a result."""

import math
from time import perf_counter

import numpy as np

from flockopt._result import History, Status
from flockopt._running.run import Run
from flockopt.lmi._active_set import Solution, Terms
from flockopt.lmi._goal import Goal
from flockopt.lmi._program import Problem
from flockopt.lmi._result import LMIResult
from flockopt.lmi._subspaces import solve_in_subspaces
from flockopt.sets import ConvexSet
from flockopt_core.arrays import Floats

EXACT_TOL = 1e-7
_LOOSENING = 0.99  # The share of `max_violation` that is spent to give a problem an interior.

MESSAGES = {
    Status.INFEASIBLE: "The problem is infeasible: `duals` holds the certificate.",
    Status.UNBOUNDED: "The problem is unbounded: the objective falls without end along `ray`.",
    Status.PRECISION_LIMIT: (
        "x is within tol of feasible, but not inside. The feasible set has no interior, or is only "
        "just empty: set max_violation."
    ),
}


def solve_exactly(problem: Problem, terms: Terms, x0: Floats) -> Solution:
    """If no point is found, and a violation is allowed, the problem is loosened by that."""
    solution = solve_in_subspaces(problem, terms, x0, 0)
    stuck = solution.status in (Status.INFEASIBLE, Status.PRECISION_LIMIT)
    if stuck and terms.max_violation and not solution.feasible:
        looser = problem.constraints.loosened(_LOOSENING * terms.max_violation)
        terms = terms._replace(max_violation=(1 - _LOOSENING) * terms.max_violation)
        return solve_in_subspaces(problem._replace(constraints=looser), terms, x0, solution.nit)
    return solution


def run_exactly(
    problem: Problem,
    run: Run,
    x0: Floats,
    atol: float | None,
    max_violation: float | None,
    convex_set: ConvexSet | None = None,
) -> tuple[LMIResult, Solution]:
    """The result has no duals yet, since their form is the caller's to choose."""
    records = [(0, 0.0, 1.0, x0)]
    with run.bar() as show:

        def report(nit: int, x: Floats, error: float) -> None:
            show(nit, f"residual {error:.1e}, tol {run.tol:g}")
            if run.history:
                records.append((nit, perf_counter() - run.began, error, x))

        goal = Goal(run.tol, atol, run.deadline)
        terms = Terms(goal, run.max_iter, max_violation, convex_set, report)
        found = solve_exactly(problem, terms, x0)

    history = None
    if run.history:
        nit, time, residual, x = map(np.array, zip(*records, strict=True))
        fun = np.array([problem.value(point) for point in x])
        history = History(nit=nit, time=time, residual=residual, x=x, fun=fun)
    value, violation = problem.value(found.x), problem.constraints.violation(found.x)
    result = LMIResult(
        success=found.status == Status.CONVERGED,
        status=found.status,
        message=_message(found, run.tol, problem.has_objective),
        x=found.x,
        fun=value,
        nit=found.nit,
        residual=min(found.error, 1.0) if found.claim == Status.CONVERGED else 1.0,
        x_agents=found.x[None].copy(),
        history=history,
        feasible=found.feasible or (max_violation is not None and violation <= max_violation),
        violation=violation,
        lower_bound=min(found.lower_bound, value) if found.feasible else found.lower_bound,
        ray=found.ray,
    )
    return result, found


def _message(found: Solution, tol: float, has_objective: bool) -> str:
    status, passes = found.status, f"{found.nit} pass{'es' * (found.nit != 1)}"
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return MESSAGES[status]
    if status == Status.CONVERGED:
        if not has_objective:
            return f"Found a feasible point in {passes}."
        return f"Converged in {passes}: residual {found.error:.1e} meets tol={tol:g}."
    if status != Status.PRECISION_LIMIT:
        limit = "max_iter" if status == Status.ITERATION_LIMIT else "max_time"
        return f"Reached {limit} after {passes}. Raise {limit}."
    if found.claim != Status.CONVERGED and found.error < math.inf:
        return (
            f"The problem seems {found.claim.name.lower()}, but the certificate has an error of "
            f"{found.error:.1e}. It is at or near the boundary between such problems and others."
        )
    if found.claim == Status.CONVERGED and found.error <= tol:
        return MESSAGES[status]
    return (
        f"The residual stays at {min(found.error, 1):.1e}, above tol={tol:g}. Raise tol, or atol "
        "if the optimum is near zero. The feasible set may have no interior, or the optimum not be "
        "attained."
    )
