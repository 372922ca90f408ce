"""Solve one program: try the ways in a table, until our own check of an answer is satisfied."""

import math
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt._result import Status
from flockopt.lmi._exact import by_clarabel, by_subspaces, certificates, effort, views
from flockopt.lmi._exact.accuracy import accuracy_of
from flockopt.lmi._exact.goal import NEARLY, Answer, Goal
from flockopt.lmi._exact.program import Program
from flockopt.lmi._exact.views import View
from flockopt_core.lmi import interior
from flockopt_core.support.arrays import Floats


class Solver(Enum):
    KERNEL = "our kernel"
    SUBSPACES = "subspaces"
    CLARABEL = "Clarabel"


class Attempt(NamedTuple):
    solver: Solver
    view: View
    reluctance: float  # Attempts go in the order of their estimated time, times this.
    careful: bool = True  # See `by_clarabel.solve`.
    split: bool = True
    tightened: bool = False  # If the best point is just outside the inequalities, aim inside.


ATTEMPTS = (
    Attempt(Solver.KERNEL, View.BALANCED, 1),
    Attempt(Solver.SUBSPACES, View.AS_GIVEN, 1),
    Attempt(Solver.CLARABEL, View.AS_GIVEN, 1, careful=False),
    Attempt(Solver.KERNEL, View.NO_LOOSE_BOUNDS, 2),
    Attempt(Solver.CLARABEL, View.NO_LOOSE_BOUNDS, 2),
    Attempt(Solver.CLARABEL, View.RECENTRED, 2, tightened=True),
    Attempt(Solver.KERNEL, View.NO_CONSTANTS, 2),
    Attempt(Solver.KERNEL, View.NO_OBJECTIVE, 2),
    Attempt(Solver.KERNEL, View.FAR, 2),
    Attempt(Solver.CLARABEL, View.NO_CONSTANTS, 3),
    Attempt(Solver.CLARABEL, View.NO_OBJECTIVE, 3),
    Attempt(Solver.CLARABEL, View.MAGNIFIED, 4, split=False),
    Attempt(Solver.CLARABEL, View.AS_GIVEN, 5),
    Attempt(Solver.CLARABEL, View.BALANCED, 6, split=False),
    Attempt(Solver.CLARABEL, View.FAR, 6),
    Attempt(Solver.CLARABEL, View.MAGNIFIED, 7, split=False, tightened=True),
)

_MOST_FRUITLESS = 2  # After so many attempts in a row that gain nothing, the rest are skipped.
_WITHIN_REACH, _QUICK = 30, 0.01  # Unless it misses `tol` by this factor, and takes these seconds.
_SHARPER = 0.01  # Our kernel aims at this share of `tol`, to pass the check at once.
_RUNAWAY = 1e6  # In balanced units, an objective beyond this may belong to a certificate.
_BYTES_PER_PAIR = 40  # A solver keeps several dense matrices with an entry for each pair of rows.

# See `_patience`.
_FOR_MORE_DIGITS, _FOR_THE_LAST_DIGITS = 10, 1000


def solve(program: Program, goal: Goal) -> Answer:
    *_, best = answers(program, goal, np.zeros(program.width))
    return best


def answers(program: Program, goal: Goal, start: Floats) -> Iterator[Answer]:
    """The best answer after each attempt, until the goal is met. There is at least one."""
    shape, best, fruitless = effort.shape_of(program), None, 0
    plan = _plan(shape)
    for k, (seconds, attempt) in enumerate(plan):
        if not attempt.view.can_improve(best, program, goal):
            continue
        if best is not None and seconds > _patience(best, goal) * plan[0][0]:
            continue
        found: Iterable[Answer]
        before = best
        goal.spend(effort.PASS + seconds)
        if attempt.solver == Solver.SUBSPACES:
            allowed = max(plan[k + 1][0], 3 * seconds)
            found = by_subspaces.answers(program, goal, start, allowed, solve)
        else:
            _require_memory(attempt, shape)
            found = _in_view(attempt, program, goal, best, seconds)
        for claimed in found:
            answer = _checked(claimed, program, goal)
            if goal.verbose:
                print(_described(attempt, answer))
            yield (best := answer if best is None else goal.better(best, answer))
            if goal.is_met(best):
                return
        fruitless = fruitless + 1 if _is_stalled(before, best, goal, seconds) else 0
        if fruitless == _MOST_FRUITLESS or goal.is_late():
            break
    if best is None:
        yield _no_answer(program)


def _plan(shape: effort.Shape) -> list[tuple[float, Attempt]]:
    """The attempts that apply, in order, each with its estimated seconds."""
    by_kernel, by_subspaces = shape.by_kernel(), shape.by_subspaces()
    by_clarabel, unsplit = shape.by_clarabel(), shape.by_clarabel(split=False)
    plan = []
    for attempt in ATTEMPTS:
        if attempt.solver is Solver.CLARABEL:
            seconds = by_clarabel if attempt.split else unsplit
        else:
            seconds = by_kernel if attempt.solver is Solver.KERNEL else by_subspaces
        if seconds < math.inf:
            plan.append((seconds, attempt))
    return sorted(plan, key=lambda step: step[0] * step[1].reluctance)


def _patience(best: Answer, goal: Goal) -> float:
    """How many times longer than the first attempt another may take."""
    if goal.accepts(best) or best.error <= certificates.SHARP:
        return _FOR_MORE_DIGITS
    return _FOR_THE_LAST_DIGITS if best.error <= NEARLY else math.inf


def _is_stalled(before: Answer | None, after: Answer | None, goal: Goal, seconds: float) -> bool:
    """Whether an attempt left a nearly good point much as it was, as at the limit of precision."""
    if before is None or after is None or after.accuracy is None:
        return False
    is_feasible = after.inside and after.accuracy.strict_primal <= goal.tol
    is_within_reach = goal.tol < after.error <= _WITHIN_REACH * goal.tol
    if not is_feasible or (is_within_reach and seconds < _QUICK) or after.error > NEARLY:
        return False
    return goal.shortfall(after) > goal.shortfall(before) / 3


def _require_memory(attempt: Attempt, shape: effort.Shape) -> None:
    pairs = float(shape.width**2)
    if attempt.solver == Solver.CLARABEL:
        pairs = 0.0
        for group in shape.groups:
            sizes = (attempt.split and group.cliques) or [max(group.kind, 0)]
            pairs += group.number * sum((p * (p + 1) / 2) ** 2 for p in sizes)
    checks.fits_in_memory(_BYTES_PER_PAIR * pairs, "solving these constraints exactly")


def _in_view(
    attempt: Attempt, program: Program, goal: Goal, best: Answer | None, seconds: float
) -> Iterator[Answer]:
    """What the kernel or Clarabel claims, if anything, in the program's own variables."""
    seen = views.seen(attempt.view, program, goal, best, tightened=attempt.tightened)
    if attempt.solver == Solver.KERNEL:
        answer = _by_kernel(seen.program, seen.goal)
    else:
        answer = by_clarabel.solve(
            seen.program, seen.goal, seconds, careful=attempt.careful, split=attempt.split
        )
    if answer is not None and attempt.view.can_show(answer.claim):
        yield seen.back(answer)


def _by_kernel(program: Program, goal: Goal) -> Answer | None:
    near_zero = (goal.atol or 0.0) / (goal.tol or 1.0)
    data = program.kinds, program.A[:3], program.b, program.c
    found = interior.solve(*data, _SHARPER * goal.tol, near_zero, goal.deadline)
    if found is None:
        return None
    w, z, s = found
    rise, fall = -float(program.b @ z), -float(program.c @ w)  # At a solution, these cancel.
    claim = Status.CONVERGED
    if rise + fall > max(_RUNAWAY, NEARLY * max(rise, fall)):
        claim = Status.INFEASIBLE if rise > fall else Status.UNBOUNDED
    return Answer(claim, w, z, s)


def _checked(answer: Answer, program: Program, goal: Goal) -> Answer:
    claim, x, z, s, *_ = answer
    if not (checks.is_finite(x) and checks.is_finite(z)):
        return _no_answer(program)
    if claim == Status.INFEASIBLE:
        z, error = certificates.farkas_certificate(program, z)
        return Answer(claim, np.zeros(len(x)), z, s, error)
    if claim == Status.UNBOUNDED:
        x, error = certificates.unbounded_ray(program, x, s)
        return Answer(claim, x, np.zeros(len(z)), s, error)
    if not program.has_objective:
        z = np.zeros(len(z))

    def at(point: Floats, inside: bool) -> Answer:
        accuracy = accuracy_of(program, point, z, s)
        residual = accuracy.residual(accuracy.scale(goal.tol, goal.atol))
        return Answer(claim, point, z, s, residual, accuracy, inside)

    is_lenient = goal.max_violation is None
    polished = goal.polish(x) if goal.polish else None
    if polished is None:
        return at(x, is_lenient)
    answer = at(polished, True)
    return answer if goal.accepts(answer) else goal.better(answer, at(x, is_lenient))


def _no_answer(program: Program) -> Answer:
    zeros = np.zeros(len(program.b))
    return Answer(Status.CONVERGED, np.zeros(program.width), zeros, zeros)


def _described(attempt: Attempt, answer: Answer) -> str:
    claim = "solved" if answer.claim == Status.CONVERGED else answer.claim.name.lower()
    return f"{attempt.solver.value}, {attempt.view.value}: {claim}, with error {answer.error:.1e}"
