"""Constraint generation: solve a working set exactly, screen all the rest, and repeat.

Leaving constraints out can only lower the optimum. So a working set's solution that meets them all
is optimal, with zero duals for those left out, and an infeasible working set proves the whole
infeasible. An unbounded working set proves nothing until its ray has been screened too.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from flockopt._result import Status
from flockopt.lmi._answers import answers
from flockopt.lmi._constraints import Constraints
from flockopt.lmi._geometry import Geometry
from flockopt.lmi._goal import CERTAIN, Answer, Goal
from flockopt.lmi._program import ROUNDING, Problem, Program, work_of
from flockopt.sets import ConvexSet
from flockopt_core.arrays import Floats, Ints

_ROUGH = 1e-2  # The tolerance of a linear program over cuts.
_MOST_PROGRAMS = 25  # Cuts have shown what they can after so many.
_CUTS = 3  # How many cuts a pass adds, in batches.
_OVERHEAD = 6e6  # About the instructions of a pass outside Clarabel.
_FAR = 100.0  # How far along a ray to look for cuts, in lengths of the last point.
_NEARLY = 1e-3  # With a larger error than this, a working set may just lack constraints.
_USUAL_PASSES = 8  # After so many working sets, each takes in more constraints than the last.
_NEGLIGIBLE = 1e-2  # The share of a tolerance that a constraint outside the working set may use.


class Solution(NamedTuple):
    """The duals are by row: those of the problem's cones, and then of all its constraints.

    They are the certificate if it is infeasible. `claim` is what the evidence points to, and
    becomes the `status` only if that meets the tolerance.
    """

    status: Status
    claim: Status
    error: float
    x: Floats
    lower_bound: float
    scale: float  # What the gap is relative to.
    feasible: bool
    duals: Floats
    ray: Floats | None
    nit: int


class Terms(NamedTuple):
    """What a solve is to achieve. `convex_set` is what the problem's cones stand for, if they do.

    With `max_violation`, the answer must be feasible to within that. Otherwise it is enough that
    violations be within `tol` of each constraint's size. `report` gets each pass's number, point
    and error.
    """

    goal: Goal
    max_iter: int
    max_violation: float | None = None
    convex_set: ConvexSet | None = None
    report: Callable[[int, Floats, float], None] = lambda nit, x, error: None

    def limit(self, nit: int) -> Status:
        """Which limit ended a solve that was cut short."""
        return Status.ITERATION_LIMIT if nit >= self.max_iter else Status.TIME_LIMIT

    def polished(self, constraints: Constraints, units: Floats, x: Floats) -> Floats | None:
        """A feasible point by x. Interior-point methods end just outside as often as inside."""
        dim, allowed = constraints.dim, self.max_violation or 0.0
        geometry = Geometry.diagonal(self.convex_set, units[:dim])
        point = geometry.feasible_near(constraints, geometry.project(x[:dim].copy()), allowed)
        return None if point is None else np.concatenate([point, x[dim:]])


def _batch(problem: Problem) -> int:
    """How many constraints enter at a time. At most dim bind, unless by coincidence."""
    return problem.constraints.dim + 4


def is_small(problem: Problem) -> bool:
    """Whether solving it whole is less work than the usual number of passes."""
    batch, dim = _batch(problem), problem.constraints.dim
    if problem.constraints.count <= 3 * batch:
        return True
    work, fixed = problem.work()
    one_pass = _OVERHEAD + fixed + 2 * _CUTS * batch * work_of(1, 1, dim)
    working_sets = 2 * np.partition(work, -batch)[-batch:].sum()
    return bool(work.sum() <= _USUAL_PASSES * one_pass + working_sets)


class ActiveSet:
    """One solve. Its passes are counted on from `nit`."""

    def __init__(self, problem: Problem, terms: Terms, nit: int = 0) -> None:
        self._problem, self._constraints = problem, problem.constraints
        self._terms, self._goal, self._nit = terms, terms.goal, nit
        self._dim = problem.constraints.dim
        self._batch = _batch(problem)

    def solve(self, x0: Floats) -> Solution:
        """The first working set is found from `x0`, so an earlier solution brings back its own."""
        with np.errstate(all="ignore"):
            answer, working, finished = self._generate(self._problem, x0)
            ray = None
            if finished and answer.claim == Status.UNBOUNDED:  # It is, if it is feasible at all.
                search = self._problem._replace(c=0 * self._problem.c, quadratic=None)
                ray, (answer, working, finished) = answer, self._generate(search, x0)
        return self._solution(answer, ray, working, finished)

    def _generate(self, problem: Problem, x: Floats) -> tuple[Answer, Ints, bool]:
        """The last answer, its working set, and whether no limit cut the search short."""
        working = np.arange(self._constraints.count)
        if not is_small(problem):
            x, binding = self._approach(problem, x)
            tightest, _ = self._tightest(self._constraints, x, binding[:0], self._batch)
            working = np.union1d(binding, tightest)
        answer, solved = Answer(Status.CONVERGED, math.inf, x, np.empty(0)), working[:0]
        has_left = np.zeros(self._constraints.count, bool)  # None leaves twice, so the loop ends.
        usual = self._nit + _USUAL_PASSES
        while not self._is_over():
            held, goal = self._constraints.subset(working), self._goal
            program = Program(problem._replace(constraints=held))
            strict = self._terms.max_violation is not None
            if strict or problem.cones is None or self._terms.convex_set is not None:
                polish = partial(self._terms.polished, held, program.units)
                goal = goal._replace(polish=polish, strict=strict)
            for answer in answers(program, goal):
                entering, violation = self._screen(answer, working)
                if violation:
                    break
            solved, x = working, x if answer.accuracy is None else answer.x[: self._dim]
            self._count_pass(x, max(answer.error, violation))
            if not (violation or (answer.error > _NEARLY and len(entering))):
                return answer, solved, goal.accepts(answer) or perf_counter() < goal.deadline

            if answer.accuracy is not None and answer.error <= _NEARLY and program.has_objective:
                leaving = ~program.is_binding(answer.duals, len(working)) & ~has_left[working]
                has_left[working[leaving]], working = True, working[~leaving]
            working = np.union1d(working, entering)
            if self._nit >= usual or not violation:
                self._batch *= 2
        return answer._replace(error=max(answer.error, 1.0)), solved, False

    def _is_over(self) -> bool:
        return self._nit >= self._terms.max_iter or perf_counter() >= self._goal.deadline

    def _count_pass(self, x: Floats, error: float) -> None:
        self._nit += 1
        self._terms.report(self._nit, x, min(error, 1.0))

    def _approach(self, problem: Problem, x: Floats) -> tuple[Floats, Ints]:
        """A point near the solution, and the constraints that seem to bind there.

        It comes from Kelley's cutting planes, since a plane costs far less than a matrix.
        """
        constraints, goal = self._constraints, self._goal._replace(tol=_ROUGH, atol=None)
        cuts, sources = np.empty((0, 1 + self._dim)), np.empty(0, np.int64)
        point, binding, most = x, sources, _CUTS * self._batch
        for _ in range(min(_MOST_PROGRAMS, self._terms.max_iter - self._nit - 1)):
            chosen, ratios = self._tightest(constraints, point, sources[:0], most)
            n_violated = np.count_nonzero(ratios > 0)
            if self._is_over() or n_violated <= (self._dim if point is x else 0):
                break
            cuts = np.concatenate([cuts, constraints.system.cuts(point, chosen)])
            sources = np.concatenate([sources, chosen])
            planes = Constraints(cuts[:, 0], cuts[:, 1:], np.ones(len(cuts), np.int64))
            program = Program(problem._replace(constraints=planes))
            answer = next(answers(program, goal))
            if answer.accuracy is not None:
                point = x = answer.x[: self._dim]
            self._count_pass(x, 1.0)
            if answer.claim == Status.UNBOUNDED:
                ray = answer.x[: self._dim]
                point = x + _FAR * max(self._length(x), 1.0) / (self._length(ray) or 1.0) * ray
                continue
            kept = program.is_binding(answer.duals, len(cuts))
            binding = sources[kept][-2 * self._batch :]
            if answer.accuracy is None:
                break
            kept[-2 * most :] = True  # The last two passes' cuts stay, or the point would swing.
            cuts, sources = cuts[kept], sources[kept]
        return x, binding

    def _length(self, x: Floats) -> float:
        return float(abs(x / self._units).max())

    @cached_property
    def _units(self) -> Floats:
        """Of the variables, from a sample of the constraints if that has them all."""
        count = self._constraints.count
        sample = self._constraints.subset(np.arange(0, count, max(1, count // self._batch)))
        program = Program(Problem(sample, np.zeros(self._dim)))
        if np.bincount(program.column, minlength=self._dim).all():
            return program.units
        return Geometry.fitted(self._constraints, None, False).units

    @cached_property
    def _slopes(self) -> Floats:
        slopes = self._constraints.system.slopes(self._units)
        return np.where(slopes > 0, slopes, ROUNDING * slopes.max() or 1.0)

    @cached_property
    def _homogeneous(self) -> Constraints:
        return self._constraints.with_constant(np.zeros(len(self._constraints.constant)))

    def _tightest(
        self, constraints: Constraints, x: Floats, working: Ints, most: int
    ) -> tuple[Ints, Floats]:
        """Of those outside the working set; and about how far x is outside each."""
        skipped = np.zeros(constraints.count, np.uint8)
        skipped[working] = True
        return constraints.system.tightest(x, self._slopes, min(most, constraints.count), skipped)

    def _screen(self, answer: Answer, working: Ints) -> tuple[Ints, float]:
        """The constraints to bring in next, and the worst relative violation if it matters."""
        if len(working) == self._constraints.count:
            return working[:0], 0.0
        x, constraints, allowed = answer.x[: self._dim], self._constraints, self._goal.tol
        if answer.claim == Status.UNBOUNDED:
            constraints, allowed = self._homogeneous, CERTAIN
        chosen, ratios = self._tightest(constraints, x, working, self._batch)
        if answer.claim == Status.INFEASIBLE:
            return chosen, 0.0
        worst = float(ratios.max(initial=0.0)) / (self._length(x) or 1.0)
        if worst > _NEGLIGIBLE * allowed:
            return chosen, worst
        if self._terms.max_violation is None or answer.accuracy is None:
            return chosen, 0.0
        # This test sees even a small violation beside a huge entry.
        violations = constraints.system.violations(x)[1]
        inside = violations[working].max(initial=0.0)
        failing = np.flatnonzero(violations > max(self._terms.max_violation, inside))
        return (failing[: self._batch], max(worst, ROUNDING)) if len(failing) else (chosen, 0.0)

    def _solution(
        self, answer: Answer, ray: Answer | None, working: Ints, finished: bool
    ) -> Solution:
        goal, accuracy, cones = self._goal, answer.accuracy, self._problem.cones
        claim, error, accepted = answer.claim, answer.error, goal.accepts(answer)
        direction = None
        if ray is not None and claim == Status.CONVERGED:
            claim, error, direction = ray.claim, max(error, ray.error), ray.x[: self._dim]
            accepted = accepted and goal.accepts(ray)
        if finished:
            status = claim if accepted else Status.PRECISION_LIMIT
        else:
            status = self._terms.limit(self._nit)

        n_fixed = 0 if cones is None else len(cones.constant)
        duals = np.zeros(n_fixed + len(self._constraints.constant))
        if len(answer.duals):
            duals[:n_fixed] = answer.duals[:n_fixed]
            duals[n_fixed + self._constraints.rows_of(working)] = answer.duals[n_fixed:]
        x = answer.x[: self._dim] if answer.claim != Status.UNBOUNDED else np.zeros(self._dim)
        bound, scale, feasible = -math.inf, 1.0, False
        if accuracy is not None:
            scale = accuracy.scale(goal.tol, goal.atol) or 1.0
            if ray is None and accuracy.dual <= max(goal.tol, CERTAIN):
                bound = accuracy.value - accuracy.gap
            feasible = finished and goal.accepts(answer._replace(error=accuracy.primal))
        return Solution(
            status, claim, error, x, bound, scale, feasible, duals, direction, self._nit
        )
