"""The constraints that are solved in one pass, and the screening of all the others.

Leaving constraints out can only lower the optimum. So a working set's solution that meets them all
is optimal, with zero duals for those left out, and an infeasible working set proves the whole
infeasible. An unbounded working set proves nothing until its ray has been screened too.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from flockopt._result import Status
from flockopt.lmi._constraints import Constraints
from flockopt.lmi._exact import attempts, certificates, effort
from flockopt.lmi._exact.accuracy import ROUNDING
from flockopt.lmi._exact.goal import NEARLY, Answer, Goal
from flockopt.lmi._exact.problem import Problem, batch_size
from flockopt.lmi._exact.program import Program
from flockopt.lmi._geometry import Geometry
from flockopt.sets import ConvexSet
from flockopt_core.support.arrays import Floats, Ints

_ROUGH = 1e-2  # The tolerance of a linear program over cuts.
_MOST_PROGRAMS = 25  # Cuts have shown what they can after so many.
_FAR = 100.0  # How far along a ray to look for cuts, in lengths of the last point.
_IDLE = 1e-3  # Duals below this share of the largest hardly matter.
_NEGLIGIBLE = 1e-2  # The share of a tolerance that a constraint outside the working set may use.


class Screening(NamedTuple):
    """The constraints to bring in next, and the worst relative violation if it matters."""

    entering: Ints
    violation: float = 0.0

    def is_clean(self, answer: Answer) -> bool:
        """A poor answer may only mean that the working set lacks constraints."""
        return not self.violation and (answer.error <= NEARLY or not len(self.entering))


class Whole:
    """The working set that holds everything."""

    def __init__(self, problem: Problem | Program, goal: Goal) -> None:
        if isinstance(problem, Program):
            self.program, self.goal = problem, goal
        else:
            self.program = problem.whole
            self.goal = _polishing(goal, problem, problem.constraints, self.program)

    def screen(self, answer: Answer) -> Screening:
        return Screening(np.empty(0, np.int64))

    def duals(self, answer: Answer) -> Floats:
        """For every row of the problem, with a matrix as its plain lower triangle."""
        return answer.z / self.program.weights


class WorkingSet:
    """It starts from the constraints that are tightest at x, and those that are said to bind."""

    def __init__(self, screener: "Screener", goal: Goal, x: Floats, binding: Ints) -> None:
        self._screener, self._problem, self._goal = screener, screener.problem, goal
        self._constraints = self._problem.constraints
        self._batch, self._exchanges = batch_size(self._constraints.dim), 0
        self._has_left = np.zeros(self._constraints.count, bool)
        self._hold(np.union1d(binding, screener.tightest(x, self._batch).chosen))

    def _hold(self, members: Ints) -> None:
        held = self._constraints.subset(members)
        self._members, self.program = members, self._problem.program(held)
        self.goal = _polishing(self._goal, self._problem, held, self.program)

    def screen(self, answer: Answer) -> Screening:
        x, members = answer.x[: self._constraints.dim], self._members
        if answer.claim == Status.UNBOUNDED:
            return self._screen_ray(answer)
        chosen, ratios = self._screener.tightest(x, self._batch, skipped=members)
        if answer.claim == Status.INFEASIBLE:
            return Screening(chosen)
        worst = float(ratios.max(initial=0.0)) / (self._screener.length(x) or 1.0)
        if worst > _NEGLIGIBLE * self._goal.tol:
            return Screening(chosen, worst)
        if self._goal.max_violation is None or answer.accuracy is None:
            return Screening(chosen)
        # This test sees even a small violation beside a huge entry.
        violations = self._constraints.system.violations(x)[1]
        inside = violations[members].max(initial=0.0)
        failing = np.flatnonzero(violations > max(self._goal.max_violation, inside))
        if len(failing):
            return Screening(failing[: self._batch], max(worst, ROUNDING))
        return Screening(chosen)

    def _screen_ray(self, answer: Answer) -> Screening:
        """Whatever the ray leaves at all gets the same check as the working set had."""
        ray, homogeneous = answer.x[: self._constraints.dim], self._screener.homogeneous
        chosen, ratios = self._screener.tightest(ray, self._batch, self._members, homogeneous)
        worst = float(ratios.max(initial=0.0)) / (self._screener.length(ray) or 1.0)
        if worst > certificates.CERTAIN:
            return Screening(chosen, worst)
        suspects = np.setdiff1d(homogeneous.system.violations(ray)[1].nonzero()[0], self._members)
        if not len(suspects):
            return Screening(chosen)
        held = homogeneous.subset(suspects)
        program = Problem(held, self._problem.c).program(held)
        error = certificates.check_ray(program, answer.x[: program.width], program.b).error
        if error <= certificates.CERTAIN:
            return Screening(chosen)
        return Screening(np.union1d(chosen, suspects[: self._batch]), min(error, 1.0))

    def exchange(self, answer: Answer, screening: Screening) -> None:
        """No constraint leaves twice, so the exchanges end."""
        members = self._members
        if answer.accuracy is not None and answer.error <= NEARLY and self.program.has_objective:
            leaving = ~_is_binding(self.program, answer, len(members)) & ~self._has_left[members]
            self._has_left[members[leaving]] = True
            members = members[~leaving]
        self._hold(np.union1d(members, screening.entering))
        self._exchanges += 1
        if self._exchanges >= effort.USUAL_PASSES or not screening.violation:
            self._batch *= 2

    def duals(self, answer: Answer) -> Floats:
        """For every row of the problem, with a matrix as its plain lower triangle."""
        n_fixed, plain = self._problem.n_fixed_rows, answer.z / self.program.weights
        duals = np.zeros(n_fixed + len(self._constraints.constant))
        duals[:n_fixed] = plain[:n_fixed]
        duals[n_fixed + self._constraints.rows_of(self._members)] = plain[n_fixed:]
        return duals


class Tightest(NamedTuple):
    chosen: Ints
    ratios: Floats  # About how far the point is outside each, in balanced units.


class Screener:
    """Finds the constraints that are tightest at a point, whatever units they came in."""

    def __init__(self, problem: Problem) -> None:
        self.problem, constraints, sample = problem, problem.constraints, problem.sample
        if np.bincount(sample.A.column, minlength=constraints.dim).all():
            self._units = sample.units.of_variables[: constraints.dim]
        else:
            self._units = Geometry.fitted(constraints, None, False).units
        slopes = constraints.system.slopes(self._units)
        self._slopes = np.where(slopes > 0, slopes, ROUNDING * slopes.max() or 1.0)

    @cached_property
    def homogeneous(self) -> Constraints:
        """The constraints that a ray must meet."""
        constraints = self.problem.constraints
        return constraints.with_constant(np.zeros(len(constraints.constant)))

    def length(self, x: Floats) -> float:
        return float(abs(x / self._units).max())

    def tightest(
        self, x: Floats, most: int, skipped: Ints | None = None, among: Constraints | None = None
    ) -> Tightest:
        constraints = among or self.problem.constraints
        is_skipped = np.zeros(constraints.count, np.uint8)
        if skipped is not None:
            is_skipped[skipped] = True
        most = min(most, constraints.count)
        return Tightest(*constraints.system.tightest(x, self._slopes, most, is_skipped))

    def approach(
        self, x: Floats, goal: Goal, may_go_on: Callable[[], bool], count_pass: Callable[..., None]
    ) -> tuple[Floats, Ints]:
        """A point near the solution, and the constraints that seem to bind there.

        It comes from Kelley's cutting planes, since a plane costs far less than a matrix. If few
        constraints fail at x, as at an earlier solution, x is near enough.
        """
        constraints, goal = self.problem.constraints, goal.rough(_ROUGH, None)
        dim, batch = constraints.dim, batch_size(constraints.dim)
        cuts, sources = np.empty((0, 1 + dim)), np.empty(0, np.int64)
        point, binding, most = x, sources, effort.CUTS * batch
        for _ in range(_MOST_PROGRAMS):
            chosen, ratios = self.tightest(point, most)
            if not may_go_on() or np.count_nonzero(ratios > 0) <= (dim if point is x else 0):
                break
            cuts = np.concatenate([cuts, constraints.system.cuts(point, chosen)])
            sources = np.concatenate([sources, chosen])
            planes = Constraints(cuts[:, 0], cuts[:, 1:], np.ones(len(cuts), np.int64))
            program = self.problem.program(planes)
            answer = next(attempts.answers(program, goal, np.zeros(program.width)))
            if answer.accuracy is not None:
                point = x = answer.x[:dim]
            count_pass(x, 1.0)
            if answer.claim == Status.UNBOUNDED:
                ray = answer.x[:dim]
                point = x + _FAR * max(self.length(x), 1.0) / (self.length(ray) or 1.0) * ray
                continue
            kept = _is_binding(program, answer, len(cuts))
            binding = sources[kept][-2 * batch :]
            if answer.accuracy is None:
                break
            kept[-2 * most :] = True  # The last two passes' cuts stay, or the point would swing.
            cuts, sources = cuts[kept], sources[kept]
        return x, binding


def _is_binding(program: Program, answer: Answer, count: int) -> np.ndarray:
    """Which of the last `count` cones have duals that matter."""
    weights = program.largest(abs(answer.z) / program.units.by_row)[len(program.kinds) - count :]
    return weights > _IDLE * weights.max(initial=0.0)


def _polishing(goal: Goal, problem: Problem, held: Constraints, program: Program) -> Goal:
    """The goal, with a way to find a feasible point near another, if there is one."""
    if problem.cones is not None and goal.convex_set is None and goal.max_violation is None:
        return goal
    allowed = goal.max_violation or 0.0
    return goal._replace(polish=partial(polished, held, program, goal.convex_set, allowed))


def polished(
    held: Constraints, program: Program, convex_set: ConvexSet | None, allowed: float, x: Floats
) -> Floats | None:
    """A feasible point near x. Interior-point methods end just outside as often as inside."""
    geometry = Geometry.diagonal(convex_set, program.units.of_variables[: held.dim])
    point = geometry.feasible_near(held, geometry.project(x[: held.dim].copy()), allowed)
    return None if point is None else np.concatenate([point, x[held.dim :]])
