"""Solve a working set, and believe only what our own checks confirm."""

import math
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from flockopt._input import checks
from flockopt._result import Status
from flockopt.lmi._clarabel import Attempt, call
from flockopt.lmi._goal import CERTAIN, Answer, Goal
from flockopt.lmi._program import Program
from flockopt_core.arrays import Floats
from flockopt_core.lmi import interior

_ZOOM = 1e-3  # Magnifying the surroundings of a solution gains about these digits.
_LEAST_MARGIN = 1e-4  # Of `tol`.
_BYTES_PER_PAIR = 40  # Clarabel keeps several dense matrices with a row for each row of a block.
_DENSE = 2e7  # The most operations in an iteration of our own kernel.
_USUAL_ITERATIONS = 15
_SHARPER = 0.01  # Our kernel aims at this share of `tol`, to pass the check at once.


def answers(program: Program, goal: Goal) -> Iterator[Answer]:
    """The best answer after each of some ever more laborious attempts, until the goal is met."""
    if (quick := _solve_densely(program, goal)) and goal.is_met(quick):
        yield quick
        return
    dense = float((program.rows[program.kinds > 0].astype(float) ** 2).sum())
    checks.fits_in_memory(_BYTES_PER_PAIR * dense, "solving these constraints exactly")
    zero = np.zeros(program.width)
    yield (best := _solve(program, goal, Attempt(zero, careful=False)))
    for stage in "tightened", "magnified", "as given", "magnified and tightened":
        if goal.is_met(best) or perf_counter() > goal.deadline:
            return
        if stage == "as given":
            attempt = Attempt(zero, as_given=True)
        elif best.accuracy is not None and best.accuracy.primal < 1:
            w, outside = best.x / program.units, "tightened" in stage and not best.inside
            zoom = program.length(w) * (_ZOOM if "magnified" in stage else 1.0)
            margin = max(3 * best.accuracy.primal, _LEAST_MARGIN * goal.tol) * outside
            attempt = Attempt(w, zoom, margin, split=stage == "tightened")
        elif stage == "tightened":
            attempt = Attempt(zero)
        else:
            continue
        yield (best := goal.better(best, _solve(program, goal, attempt)))


def _solve_densely(program: Program, goal: Goal) -> Answer | None:
    """By our own kernel, if the program is small, and has only matrices and a linear objective."""
    sizes, width = program.kinds, program.width
    if program.P is not None or not (program.has_objective and len(sizes) and sizes.min() > 0):
        return None
    operations = sizes**2 @ (width + 4.0 * sizes) * width + width**3
    if operations > min(_DENSE, program.work() / _USUAL_ITERATIONS):  # Clarabel skips zeros.
        return None
    A = np.zeros((len(program.b), width))
    A[program.row, program.column] = program.values
    found = interior.solve(sizes, A, program.b, program.c, _SHARPER * goal.tol)
    return found and _judged(program, goal, *found)


def _solve(program: Program, goal: Goal, attempt: Attempt) -> Answer:
    status, v, z, s = call(program, goal, attempt)
    start, w = attempt.origin * program.units, attempt.origin + v
    if not (checks.is_finite(w) and checks.is_finite(z)):
        return Answer(Status.CONVERGED, math.inf, start, np.zeros(len(z)))
    # A run that breaks down may have been on its way to a certificate.
    stuck = status in ("NumericalError", "InsufficientProgress", "MaxIterations")
    if status.endswith("PrimalInfeasible") or (stuck and program.infeasibility_error(z) <= CERTAIN):
        z = z / (program.worth * abs(program.b @ z) or 1.0)
        return Answer(Status.INFEASIBLE, program.infeasibility_error(z), start, program.duals(z))
    if status.endswith("DualInfeasible") or (stuck and program.ray_error(v, s) <= CERTAIN):
        ray = v * program.units / (program.worth * abs(program.c @ v) or 1.0)
        return Answer(Status.UNBOUNDED, program.ray_error(v, s), ray, 0 * z)
    return _judged(program, goal, w, z, s)


def _judged(program: Program, goal: Goal, w: Floats, z: Floats, s: Floats) -> Answer:
    x, z = w * program.units, z * program.has_objective

    def judged(point: Floats, inside: bool) -> Answer:
        accuracy = program.accuracy(point / program.units, z, s)
        residual = accuracy.residual(accuracy.scale(goal.tol, goal.atol))
        return Answer(Status.CONVERGED, residual, point, program.duals(z), accuracy, inside)

    polished = goal.polish(x) if goal.polish else None
    if polished is None:
        return judged(x, not goal.strict)
    answer = judged(polished, True)
    return answer if goal.accepts(answer) else goal.better(answer, judged(x, not goal.strict))
