"""Matrix inequalities in one call."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._result import Status
from flockopt._running.run import Judgement, Run
from flockopt.lmi._bound import Cuts
from flockopt.lmi._random_projections import RandomProjections
from flockopt.lmi._result import LMIResult
from flockopt.network._network import Network
from flockopt.sets import ConvexSet
from flockopt_core.arrays import Floats

_MOST_VARIABLES_FOR_CUTS = 400


def solve(
    F0: Any,
    F: Any,
    c: Any = None,
    network: Network | None = None,
    *,
    owners: ArrayLike | None = None,
    constraint: ConvexSet | None = None,
    x0: ArrayLike | None = None,
    method: str = "adaptive",
    step_size: float | None = None,
    relaxation: float | None = None,
    tol: float = 2e-3,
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
        A warm start; the origin by default.
    method : {"adaptive", "plain"}, default "adaptive"
        "plain" is the method as published: no preconditioning, margin or memory.
    step_size : float, optional
        Round k steps ``step_size / k`` along the objective's gradient. By default it is tuned.
    relaxation : float, optional
        Multiplies each Polyak step. The default is 1.8 for adaptive feasibility, and otherwise 1.
    tol : float, default 2e-3
        A bound on the proven relative gap to the optimum, and on the agents' relative disagreement.
    atol : float, optional
        An absolute gap that is also enough, for an optimum near zero. The default is 1e-6, or less
        if the objective's range is under 1.
    max_violation : float, default 0
        The largest eigenvalue that still counts as feasible. A feasible set with no interior needs
        more than 0.
    max_iter : int, default 5_000_000
        The most rounds.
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
        With an objective, ``x`` is the best feasible point found: near the agents' mean, or near
        the solution of the linear program behind ``lower_bound``.

    Examples
    --------
    The least t for which ``A - t I <= 0`` is the largest eigenvalue of A:

    >>> import flockopt as fo
    >>> result = fo.lmi.solve([[2, 1], [1, 2]], [[[-1, 0], [0, -1]]], c=[1])
    >>> result.success, result.x.round(2)
    (True, array([3.]))
    """
    run = Run(tol, max_iter, max_time, history, progress)
    allowed = checks.number("max_violation", max_violation, at_least=0)
    atol = None if atol is None else checks.number("atol", atol, at_least=0)
    solver = RandomProjections(
        F0,
        F,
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
    judge = _Judge(solver, run, allowed, atol)
    result = run.to_the_end(
        solver,
        judge,
        objective=None if solver._objective is None else solver._objective.value,
        min_interval=max(solver._pass, 16 if c is None else 500),
        advice=judge.advice,
    )
    violation = judge.violation_at(result.x)
    bound = None if c is None else judge.lower_bound
    return LMIResult(
        **vars(result), feasible=violation <= allowed, violation=violation, lower_bound=bound
    )


class _Judge:
    """The stopping test. It is global, and reads the agents' estimates without changing them."""

    def __init__(
        self, solver: RandomProjections, run: Run, allowed: float, atol: float | None
    ) -> None:
        self._solver, self._run, self._allowed = solver, run, allowed
        self._system, self._geometry = solver._constraints.system, solver._geometry
        self._cuts = Cuts(
            solver._constraints, solver._objective, solver._geometry, solver.x, allowed
        )
        if atol is None and solver._objective is not None:
            atol = 1e-6 * (min(1.0, solver._length * solver._slope(solver.x)) or 1.0)
        self._atol = max(atol or 0.0, 1e-300)
        self._best: Floats | None = None
        self._value, self._cut_at, self._value_when_cut = math.inf, 0, math.inf
        self._checked: tuple[Floats | None, float] = None, 0.0

    @property
    def lower_bound(self) -> float:
        return min(self._cuts.lower_bound, self._value)

    def violation_at(self, z: Floats) -> float:
        if z is not self._checked[0]:
            self._checked = z, float(self._system.violations(z)[1].max(initial=0.0))
        return self._checked[1]

    def advice(self) -> str:
        if self._best is None:
            return (
                "No feasible point was found. The problem may be infeasible or badly conditioned, "
                "or have no interior, in which case set max_violation."
            )
        if self._solver._objective is not None and self.lower_bound == -math.inf:
            return "x is feasible, but nothing bounds the optimum; the problem may be unbounded."
        return (
            "x is feasible. If the optimum is near zero, set atol. For a tight gap, use Clarabel."
        )

    def __call__(self, x_agents: Floats) -> Judgement:
        solver, objective = self._solver, self._solver._objective
        z = x_agents.mean(axis=0)
        length, apart = solver._length, 0.0
        if len(x_agents) > 1 or objective is not None:
            length = max(length, self._geometry.length(z))
            apart = self._geometry.length(x_agents - z) / length

        if objective is None:
            self._best = z if self.violation_at(z) <= self._allowed else None
        else:
            self._offer(z)
        if self._best is None:
            if self._cuts_due(30 * max(solver._pass, 100)):
                self._cuts.tighten(z, length, math.inf, 0.0, self._run.deadline)
            if self._cuts.infeasible:
                verdict = (
                    "The problem is infeasible: half-spaces that it implies have no common point."
                )
                return Judgement(1.0, z, halt=(Status.INFEASIBLE, verdict))
            return Judgement(
                min(max(apart, solver._distance(z) / length), 1.0), z, acceptable=False
            )
        if objective is None:
            return Judgement(apart, z)

        # The residual is the gap in units that make its allowance equal to tol.
        tol, best = self._run.tol, self._best
        allowed_gap = max(tol * abs(self._value), self._atol)
        scale = allowed_gap / tol if tol else abs(self._value) or 1.0
        if len(x_agents) > 1:  # The agents themselves must be there, not just the repaired point.
            apart = max(apart, abs(objective.value(z) - self._value) / scale / 2)
        if self._cuts_due(500):
            settled = apart <= tol and self._value_when_cut - self._value <= 3 * allowed_gap
            if settled or solver.nit >= min(self._run.max_iter, 100_000):
                near = max(self._geometry.length(best), 1e-3 * length)
                guess = self._cuts.tighten(best, near, self._value, allowed_gap, self._run.deadline)
                if guess is not None:
                    self._offer(self._geometry.project(guess))
            self._value_when_cut = self._value
        gap = min((self._value - self.lower_bound) / scale, 1.0)
        proven = self._value - self.lower_bound <= max(tol * abs(self._value), self._atol)
        return Judgement(max(gap, apart), self._best, acceptable=proven)

    def _cuts_due(self, first: int) -> bool:
        nit = self._solver.nit
        if nit < max(first, 1.5 * self._cut_at) and nit < self._run.max_iter:
            return False
        self._cut_at = nit
        return self._solver._shape[1] <= _MOST_VARIABLES_FOR_CUTS

    def _offer(self, z: Floats) -> None:
        assert self._solver._objective is not None
        point = self._repaired(z)
        if point is not None and (value := self._solver._objective.value(point)) < self._value:
            self._best, self._value = point, value

    def _repaired(self, z: Floats) -> Floats | None:
        """A feasible point near z. With an objective, the agents hover just outside the set."""
        if self.violation_at(z) <= self._allowed:
            return z
        every, distance = np.arange(self._solver._constraints.count), self._solver._distance(z)
        for relaxation, margin, passes in (1.0, 0.01, 3), (1.8, 0.2, 30):
            point, geometry = z.copy(), self._geometry
            rule = geometry.inverse, relaxation, margin * distance, geometry.handle
            self._system.sweep(point, every, *rule, passes)
            if self.violation_at(point) <= self._allowed:
                return point
        return None
