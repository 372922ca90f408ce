"""The main loop of the exact method."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flockopt._result import Status
from flockopt.lmi._exact import attempts, effort
from flockopt.lmi._exact.certificates import CERTAIN
from flockopt.lmi._exact.goal import Answer, Goal
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.program import Program
from flockopt.lmi._exact.working_set import Screener, Whole, WorkingSet
from flockopt_core.support.arrays import Floats

_LOOSENING = 0.99  # The share of `max_violation` that is spent to give a problem an interior.


class Solution(NamedTuple):
    """`claim` is what the evidence points to. It becomes the `status` if it passes the check.

    The duals are by row, with a matrix as its plain lower triangle. They are the certificate if
    the problem is infeasible.
    """

    status: Status
    claim: Status
    error: float
    x: Floats
    gap: float  # To the dual objective; infinite if the duals prove nothing.
    lower_bound: float
    feasible: bool
    duals: Floats
    ray: Floats | None
    nit: int


def solve_exactly(problem: Problem | Program, goal: Goal, x0: Floats) -> Solution:
    """A program is solved whole, and a problem by working sets if that pays.

    The first working set is found from `x0`, so an earlier solution brings back its own. If no
    point is found, and a violation is allowed, the problem is loosened by that.
    """
    with np.errstate(all="ignore"):
        found = _Search(goal, 0).decide(problem, x0)
        is_stuck = found.status in (Status.INFEASIBLE, Status.PRECISION_LIMIT)
        if is_stuck and not found.feasible and goal.max_violation and isinstance(problem, Problem):
            looser = problem.constraints.loosened(_LOOSENING * goal.max_violation)
            goal = goal._replace(max_violation=(1 - _LOOSENING) * goal.max_violation)
            found = _Search(goal, found.nit).decide(replace(problem, constraints=looser), x0)
    return found


class _Outcome(NamedTuple):
    answer: Answer
    duals: Floats
    finished: bool  # Whether no limit cut the search short.


class _Search:
    """It counts its passes on from `nit`."""

    def __init__(self, goal: Goal, nit: int) -> None:
        self._goal, self._nit = goal._replace(spend=self._spend), nit
        self._seconds_left = 0.0  # Until working sets have taken as long as the whole would.

    def decide(self, problem: Problem | Program, x0: Floats) -> Solution:
        outcome, ray = self._search(problem, x0), None
        if outcome.finished and outcome.answer.claim == Status.UNBOUNDED:
            # It is unbounded if it is feasible at all.
            ray, outcome = outcome.answer, self._search(problem.without_objective(), x0)
        return self._solution(outcome, ray, len(x0))

    def _search(self, problem: Problem | Program, x: Floats) -> _Outcome:
        working, x = self._first_working_set(problem, x)
        outcome = _Outcome(Answer(Status.CONVERGED, x, x[:0], x[:0]), _no_duals(problem), False)
        while self._nit < self._goal.max_iter and not self._goal.is_late():
            # Solve, and screen. There is no need to refine an answer that fails the screening.
            start = np.append(x, np.zeros(working.program.width - len(x)))
            for answer in attempts.answers(working.program, working.goal, start):
                screening = working.screen(answer)
                if screening.violation:
                    break
            if answer.accuracy is not None:
                x = answer.x[: len(x)]
            self._count_pass(x, max(answer.error, screening.violation))
            if isinstance(working, Whole) or screening.is_clean(answer):
                finished = working.goal.accepts(answer) or not self._goal.is_late()
                return _Outcome(answer, working.duals(answer), finished)
            outcome = _Outcome(answer._replace(error=1.0), working.duals(answer), False)

            # Exchange, or else hand over.
            if self._seconds_left > 0:
                working.exchange(answer, screening)
            else:
                working = Whole(problem, self._goal)
        return outcome

    def _first_working_set(
        self, problem: Problem | Program, x: Floats
    ) -> tuple[Whole | WorkingSet, Floats]:
        """Also a point near the solution."""
        if isinstance(problem, Program) or not effort.screening_pays(problem):
            return Whole(problem, self._goal), x
        self._seconds_left = effort.shape_of(problem).whole()
        screener = Screener(problem)
        x, binding = screener.approach(x, self._goal, self._has_passes_to_spare, self._count_pass)
        if self._seconds_left <= 0:
            return Whole(problem, self._goal), x
        return WorkingSet(screener, self._goal, x, binding), x

    def _has_passes_to_spare(self) -> bool:
        has_time = self._seconds_left > 0 and not self._goal.is_late()
        return has_time and self._nit + 1 < self._goal.max_iter

    def _spend(self, seconds: float) -> None:
        self._seconds_left -= seconds

    def _count_pass(self, x: Floats, error: float) -> None:
        self._nit += 1
        self._goal.report(self._nit, x, min(error, 1.0))

    def _solution(self, outcome: _Outcome, ray: Answer | None, dim: int) -> Solution:
        goal, (answer, duals, finished) = self._goal, outcome
        claim, error, accepted = answer.claim, answer.error, goal.accepts(answer)
        direction = None
        if ray is not None and claim == Status.CONVERGED:
            claim, error, direction = ray.claim, max(error, ray.error), ray.x[:dim]
            accepted = accepted and goal.accepts(ray)
        if finished:
            status = claim if accepted else Status.PRECISION_LIMIT
        else:
            status = Status.ITERATION_LIMIT if self._nit >= goal.max_iter else Status.TIME_LIMIT

        x = np.zeros(dim) if answer.claim == Status.UNBOUNDED else answer.x[:dim]
        gap, bound, feasible = math.inf, -math.inf, False
        if (accuracy := answer.accuracy) is not None:
            if ray is None and accuracy.dual <= max(goal.tol, CERTAIN):
                gap, bound = accuracy.gap, accuracy.value - accuracy.gap
            feasible = finished and goal.accepts(answer._replace(error=accuracy.primal))
        return Solution(status, claim, error, x, gap, bound, feasible, duals, direction, self._nit)


def _no_duals(problem: Problem | Program) -> Floats:
    if isinstance(problem, Program):
        return np.zeros(len(problem.b))
    return np.zeros(problem.n_fixed_rows + len(problem.constraints.constant))
