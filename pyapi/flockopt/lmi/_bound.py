"""What the active-set method can prove about a run of random projections. It moves no agent.

A linear objective over a set with a conic form takes one solve. Any other objective or set is
replaced by its tangent planes at some points, which can only lower the optimum.
"""

import math
from dataclasses import replace
from time import perf_counter

import numpy as np
from scipy import sparse

from flockopt._result import Status
from flockopt.lmi._cones import Cones, has_cones, of_set
from flockopt.lmi._constraints import Constraints
from flockopt.lmi._exact.goal import Goal
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.report import EXACT_TOL
from flockopt.lmi._exact.search import Solution, solve_exactly
from flockopt.lmi._geometry import Geometry, norms
from flockopt.lmi._objective import Convex, Linear, Objective
from flockopt_core.support.arrays import Floats

_PROGRAMS, _PASSES = 10, 1000  # The most solves in one call, and the most passes in one solve.
_REACH = 1e3  # How far along a ray to look for a tangent, in lengths of the problem.
_SHARES = 1.0, 0.3, 0.1, 0.03, 0.003  # Where to take tangents, from the centre to a solution.
_STALLED = 0.05  # The share of the allowed gap by which a solve must raise the bound.


class Bound:
    def __init__(
        self,
        constraints: Constraints,
        objective: Objective | None,
        geometry: Geometry,
        max_violation: float,
        offset: float,
    ) -> None:
        self._offset = (
            offset  # The bound leaves it out, but the tolerance is relative to the total.
        )
        self._constraints, self._objective, self._geometry = constraints, objective, geometry
        self._max_violation, self._is_conic = max_violation, has_cones(geometry.set)
        self._is_exact = self._is_conic and not isinstance(objective, Convex)
        self._tangents: list[Floats] = []  # (a, g, level), for a + g @ z + level * f <= 0
        self.lower_bound = -math.inf
        self.solution: Solution | None = None  # The last, if it holds for the problem itself.

    def tighten(
        self, centre: Floats, length: float, value: float, gap: float, deadline: float
    ) -> Floats | None:
        """Raise the bound toward `value - gap`, and return a new guess at the solution, or None.

        `centre` is a point near the optimum, and `length` the size of the problem.
        """
        z, geometry = None, self._geometry
        self._touch(centre)
        for _ in range(_PROGRAMS):
            if self.solution or self.lower_bound >= value - gap or perf_counter() > deadline:
                break
            atol, convex_set = _STALLED * gap or None, geometry.set if self._is_conic else None
            goal = Goal(EXACT_TOL, atol, deadline, _PASSES, self._max_violation, convex_set)
            found = solve_exactly(replace(self._problem(), offset=self._offset), goal, centre)
            bound, z = found.lower_bound - self._offset, found.x
            rise, self.lower_bound = bound - self.lower_bound, max(self.lower_bound, bound)
            if self._is_exact or found.status == Status.INFEASIBLE:
                self.solution = found
                break
            if found.ray is not None:
                z = centre + _REACH * length / (geometry.length(found.ray) or 1.0) * found.ray
            before = len(self._tangents)
            for share in _SHARES:
                self._touch(centre + share * (z - centre))
            if len(self._tangents) == before or (self._objective and rise < _STALLED * gap):
                break
        return z

    def _touch(self, z: Floats) -> None:
        """Add the tangents that z reveals."""
        new = []
        if not self._is_conic:
            nearest = self._geometry.project(z.copy())
            if norms(outward := z - nearest) > EXACT_TOL * norms(z):
                new.append(np.r_[-outward @ nearest, outward, 0.0])
        if isinstance(self._objective, Convex):
            gradient = self._objective.gradient(z)
            new.append(np.r_[self._objective.value(z) - gradient @ z, gradient, -1.0])
        self._tangents += [row for row in new if np.isfinite(row).all()]
        del self._tangents[: -(20 * len(z) + 100)]

    def _problem(self) -> Problem:
        """Its last variable is f, which stands for an objective that is not linear."""
        dim, objective, convex_set = self._constraints.dim, self._objective, self._geometry.set
        cones = of_set(convex_set, dim) if self._is_conic else None
        c = objective.c if isinstance(objective, Linear) else np.zeros(dim)
        if not self._tangents:
            return Problem(self._constraints, c, cones)
        rows, ones = np.array(self._tangents), np.ones(len(self._tangents), np.int64)
        spare = 0 if cones is None else cones.matrix.shape[1] - dim
        planes = sparse.csr_array(np.insert(rows[:, 1:], [dim] * spare, 0.0, axis=1))
        tangents = Cones(rows[:, 0], planes, ones, ones)
        c = np.r_[c, np.zeros(spare), isinstance(objective, Convex)]
        return Problem(self._constraints, c, tangents if cones is None else cones.joined(tangents))
