"""Random projections run to the end, by a stopping test that proves what it claims."""

import math
from dataclasses import replace

import numpy as np

from flockopt._result import Status
from flockopt._running.run import Judgement, Run
from flockopt.lmi._bound import Bound
from flockopt.lmi._constraints import Constraints
from flockopt.lmi._exact import effort
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.report import MESSAGES
from flockopt.lmi._exact.search import Solution
from flockopt.lmi._random_projections import RandomProjections
from flockopt.lmi._result import LMIResult
from flockopt_core.support.arrays import Floats

ROUGH_TOL = 2e-3
_NEAR_ZERO = 1e-6  # The default `atol`, for an objective whose range is 1 or more.

# Rounds without a feasible point, after which a run has stalled: so many passes over the
# constraints, within these limits.
_STALLED_PASSES, _STALLED_ROUNDS = 30, (3000, 2_000_000)
_MANY_VARIABLES = 400
_SETTLING_ROUNDS = 500, 100_000  # The first bound comes between these, once progress is slow.


def run_randomly(
    solver: RandomProjections,
    run: Run,
    atol: float | None,
    max_violation: float,
    *,
    hand_over: bool = False,
    offset: float = 0.0,
) -> tuple[LMIResult, Solution | None]:
    """Also returns the exact solution behind the claims, if one was needed.

    With `hand_over`, that is the answer of a search that stalls. `offset` adds to the objective.
    """
    judge, objective = (
        _Judge(solver, run, max_violation, atol, hand_over, offset),
        solver._objective,
    )
    result = run.to_the_end(
        solver,
        judge,
        objective=None if objective is None else lambda z: objective.value(z) + offset,
        min_interval=max(solver._rounds_per_pass, 16 if objective is None else 500),
        advice=judge.advice,
    )
    exact, violation = judge.bound.solution, judge.violation_at(result.x)
    if result.success and hand_over and exact:
        message = f"Found a feasible point by the active-set method, after {result.nit} rounds."
        result = replace(result, message=message, x_agents=result.x[None].copy())
    return LMIResult(
        **vars(result),
        feasible=violation <= max_violation or result.success,
        violation=violation,
        lower_bound=None if objective is None else judge.lower_bound + offset,
        ray=exact and exact.ray,
    ), exact


def _rounds_worth_a_solve(constraints: Constraints) -> float:
    """In many variables an exact solve can dwarf a run, and so waits until that is as long."""
    if constraints.dim <= _MANY_VARIABLES or not constraints.count:
        return 0.0
    entries = constraints.dim + constraints.matrix.size / constraints.count
    one_round = 1e-9 * (entries + np.mean(constraints.sizes**3.0))  # in seconds
    shape = effort.shape_of(Problem(constraints, np.zeros(constraints.dim)))
    return float(shape.whole() / one_round)


class _Judge:
    """The stopping test. It is global, and reads the agents' estimates without changing them."""

    def __init__(
        self,
        solver: RandomProjections,
        run: Run,
        allowed: float,
        atol: float | None,
        hand_over: bool,
        offset: float,
    ) -> None:
        self._solver, self._run, self._allowed = solver, run, allowed
        self._hand_over, self._offset = hand_over, offset
        self._constraints, self._geometry = solver._constraints, solver._geometry
        self.bound = Bound(self._constraints, solver._objective, self._geometry, allowed, offset)
        if atol is None and solver._objective is not None:
            atol = _NEAR_ZERO * (min(1.0, solver._length * solver._slope(solver.x)) or 1.0)
        self._atol = max(atol or 0.0, np.finfo(float).tiny)
        self._stalled_at = int(np.clip(_STALLED_PASSES * solver._rounds_per_pass, *_STALLED_ROUNDS))
        self._affordable_at = _rounds_worth_a_solve(self._constraints)
        self._best: Floats | None = None
        self._value, self._bounded_at, self._value_when_bounded = math.inf, 0, math.inf
        self._checked: tuple[Floats | None, float] = None, 0.0
        self._refusal = ""

    @property
    def lower_bound(self) -> float:
        return min(self.bound.lower_bound, self._value)

    def violation_at(self, z: Floats) -> float:
        if z is not self._checked[0]:
            self._checked = z, self._constraints.violation(z)
        return self._checked[1]

    def advice(self) -> str:
        exact = self.bound.solution
        if self._best is not None and self._solver._objective is None:
            return "x is feasible, but the agents do not agree yet."
        if self._best is not None and self.lower_bound == -math.inf:
            return f"x is feasible, but no lower bound has been found yet. {self._refusal}"
        if self._best is not None:
            return (
                "x is feasible. If the optimum is near zero, set atol. For a tight gap, use "
                "method='active_set'."
            )
        if exact and exact.feasible:
            return "No feasible point was found, but there is one: use method='active_set'."
        return (
            "No feasible point was found. The problem may be infeasible or badly conditioned, "
            f"or have no interior, in which case set max_violation. {self._refusal}"
        )

    def __call__(self, x_agents: Floats) -> Judgement:
        solver, z = self._solver, x_agents.mean(axis=0)
        length, apart = solver._length, 0.0
        if len(x_agents) > 1 or solver._objective is not None:
            length = max(length, self._geometry.length(z))
            apart = self._geometry.length(x_agents - z) / length

        if solver._objective is None:
            self._best = z if self.violation_at(z) <= self._allowed else None
        else:
            self._offer(z)
        if self._best is None:
            return self._without_a_feasible_point(z, length, apart)
        if solver._objective is None:
            return Judgement(apart, z)
        return self._by_the_gap(z, length, apart)

    def _without_a_feasible_point(self, z: Floats, length: float, apart: float) -> Judgement:
        if self._bound_is_due(self._stalled_at):
            self._tighten(z, length, 0.0)
        exact = self.bound.solution
        if exact and exact.status == Status.INFEASIBLE:
            return Judgement(1.0, z, halt=(exact.status, MESSAGES[exact.status]))
        if exact and self._hand_over and self._solver.nit >= self._stalled_at:
            if exact.feasible:
                return Judgement(0.0, exact.x)
            if exact.status == Status.PRECISION_LIMIT and exact.error <= self._run.tol:
                return Judgement(1.0, exact.x, halt=(exact.status, MESSAGES[exact.status]))
        distance = self._geometry.distance(self._constraints, z)
        return Judgement(min(max(apart, distance / length), 1.0), z, acceptable=False)

    def _by_the_gap(self, z: Floats, length: float, apart: float) -> Judgement:
        """The residual is the gap in units that make its allowance equal to tol."""
        solver, tol, best = self._solver, self._run.tol, self._best
        assert best is not None
        assert solver._objective is not None
        size = abs(self._value + self._offset)
        allowed_gap = max(tol * size, self._atol)
        scale = allowed_gap / tol if tol else size or 1.0
        if solver._shape[0] > 1:  # The agents themselves must be there, not just the best point.
            apart = max(apart, abs(solver._objective.value(z) - self._value) / scale / 2)
        if self._bound_is_due(_SETTLING_ROUNDS[0]):
            slow = apart <= tol and self._value_when_bounded - self._value <= 3 * allowed_gap
            if slow or solver.nit >= min(self._run.max_iter, _SETTLING_ROUNDS[1]):
                guess = self._tighten(best, length, allowed_gap)
                if guess is not None:
                    self._offer(self._geometry.project(guess.copy()))
            self._value_when_bounded = self._value
        if (exact := self.bound.solution) and exact.status == Status.UNBOUNDED:
            return Judgement(1.0, self._best, halt=(exact.status, MESSAGES[exact.status]))
        gap = self._value - self.lower_bound
        proven = gap <= max(tol * abs(self._value + self._offset), self._atol)
        return Judgement(max(min(gap / scale, 1.0), apart), self._best, acceptable=proven)

    def _bound_is_due(self, first: int) -> bool:
        nit = self._solver.nit
        early = nit < max(first, 1.5 * self._bounded_at) and nit < self._run.max_iter
        if early or nit < self._affordable_at:
            return False
        self._bounded_at = nit
        return not self._refusal

    def _tighten(self, centre: Floats, length: float, gap: float) -> Floats | None:
        try:
            return self.bound.tighten(centre, length, self._value, gap, self._run.deadline)
        except MemoryError as error:  # The rounds themselves need little, and can go on.
            self._refusal = f"Nothing can be proven, because {error}."
            return None

    def _offer(self, z: Floats) -> None:
        """Keep z, or a feasible point near it, if it is the best. Agents hover just outside."""
        assert self._solver._objective is not None
        point = self._geometry.feasible_near(self._constraints, z, self._allowed)
        if point is not None and (value := self._solver._objective.value(point)) < self._value:
            self._best, self._value = point, value
