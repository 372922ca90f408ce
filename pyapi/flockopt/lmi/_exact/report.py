"""The exact method from end to end, with its outcome as a result."""

import math
from time import perf_counter
from typing import Any

import numpy as np

from flockopt._result import History, Status
from flockopt._running.run import Run
from flockopt.lmi._exact.goal import Goal
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.program import Program
from flockopt.lmi._exact.search import Solution, solve_exactly
from flockopt.lmi._result import LMIResult
from flockopt_core.support.arrays import Floats

EXACT_TOL = 1e-7

MESSAGES = {
    Status.INFEASIBLE: "The problem is infeasible: `duals` holds the certificate.",
    Status.UNBOUNDED: "The problem is unbounded: the objective falls without end along `ray`.",
    Status.PRECISION_LIMIT: (
        "x is within tol of feasible, but not inside. The feasible set has no interior, or is only "
        "just empty: set max_violation."
    ),
}


def run_exactly(
    problem: Problem | Program, run: Run, x0: Floats, atol: float | None, **more: Any
) -> tuple[LMIResult, Solution]:
    """`more` is the rest of the `Goal`. The result has no duals: their form is the caller's."""
    records = [(0, 0.0, 1.0, x0)]
    with run.bar() as show:

        def report(nit: int, x: Floats, error: float) -> None:
            show(nit, f"residual {error:.1e}, tol {run.tol:g}")
            if run.history:
                records.append((nit, perf_counter() - run.began, error, x))

        goal = Goal(run.tol, atol, run.deadline, run.max_iter, report=report, **more)
        found = solve_exactly(problem, goal, x0)

    history = None
    if run.history:
        nit, time, residual, x = map(np.array, zip(*records, strict=True))
        fun = np.array([problem.value(point) for point in x])
        history = History(nit=nit, time=time, residual=residual, x=x, fun=fun)
    value, violation = problem.value(found.x), problem.violation(found.x)
    is_inside = goal.max_violation is not None and violation <= goal.max_violation
    result = LMIResult(
        success=found.status == Status.CONVERGED,
        status=found.status,
        message=_message(found, goal, value if problem.has_objective else None),
        x=found.x,
        fun=value,
        nit=found.nit,
        residual=min(found.error, 1.0) if found.claim == Status.CONVERGED else 1.0,
        x_agents=found.x[None].copy(),
        history=history,
        feasible=found.feasible or is_inside,
        violation=violation,
        lower_bound=min(found.lower_bound, value) if found.feasible else found.lower_bound,
        ray=found.ray,
    )
    return result, found


def _message(found: Solution, goal: Goal, value: float | None) -> str:
    status, passes = found.status, f"{found.nit} pass{'es' * (found.nit != 1)}"
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return MESSAGES[status]
    if status == Status.PRECISION_LIMIT:
        return _why_undecided(found, goal.tol)
    if status != Status.CONVERGED:
        limit = "max_iter" if status == Status.ITERATION_LIMIT else "max_time"
        return f"Reached {limit} after {passes}. Raise {limit}."
    if value is None:
        return f"Found a feasible point in {passes}."
    if found.gap <= goal.tol * abs(value):
        return f"Converged in {passes}: residual {found.error:.1e} meets tol={goal.tol:g}."
    atol = "the default atol" if goal.atol is None else f"atol={goal.atol:g}"
    return (
        f"Converged in {passes}: the gap of {found.gap:.1e} meets {atol}, though it is more than "
        f"tol={goal.tol:g} of the objective."
    )


def _why_undecided(found: Solution, tol: float) -> str:
    if found.error == math.inf:
        return (
            "No solver gave an answer that could be checked, so it is not known whether the "
            "problem has a solution. Its numbers may span too many decades."
        )
    if found.claim != Status.CONVERGED:
        return (
            f"The problem seems {found.claim.name.lower()}, but that is not proven: the "
            f"certificate has an error of {found.error:.1e}. It may be at or near the boundary "
            "between such problems and others."
        )
    if found.error <= tol:
        return MESSAGES[found.status]
    return (
        f"The residual stays at {min(found.error, 1):.1e}, above tol={tol:g}. Raise tol, or atol "
        "if the optimum is near zero. The feasible set may have no interior, or the optimum not be "
        "attained."
    )
