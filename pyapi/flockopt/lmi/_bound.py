"""A proven lower bound on the optimum, or a proof of infeasibility, from cutting planes.

The linearisation of h+ at any point is a half-space that contains the feasible set, and that of a
convex objective lies below it. So a linear program over such cuts bounds the optimum from below,
and if it has no solution then neither has the problem. Nothing here moves the agents.
"""

import math
from time import perf_counter
from typing import Any

import numpy as np

from flockopt.lmi._constraints import Constraints
from flockopt.lmi._geometry import Geometry, norms
from flockopt.lmi._objective import Linear, Objective
from flockopt.sets import Affine, Box
from flockopt_core.arrays import Floats

_OPTIMAL, _INFEASIBLE = 0, 2  # linprog's statuses
_SLACK = 1e-9  # Cuts are loosened by this, so that rounding cannot cut off a feasible point.
_REACH = 1e3
_PROGRAMS = 10


class Cuts:
    """Rows (normal, level, offset) that mean ``normal @ (z - anchor) + level * f <= offset``."""

    def __init__(
        self,
        constraints: Constraints,
        objective: Objective | None,
        geometry: Geometry,
        z: Floats,
        allowed: float,
    ) -> None:
        self._constraints, self._objective, self._geometry = constraints, objective, geometry
        self._anchor, dim = z, constraints.dim
        self._allowed = allowed * math.sqrt(constraints.sizes.max(initial=1))  # as a bound on h+
        self._rows = np.empty((0, dim + 2))
        self.lower_bound, self.infeasible = -math.inf, False
        convex_set = geometry.set
        if isinstance(convex_set, Box):
            low, high = (np.asarray(bound) for bound in convex_set._parameters(dim))
            self._add(np.vstack([-np.eye(dim), np.eye(dim)]), 0, np.r_[z - low, high - z])
        elif isinstance(convex_set, Affine) and geometry.basis.ndim == 1:
            normals = convex_set._planes[:, 1:]
            self._add(np.vstack([normals, -normals]), 0, np.zeros(2 * len(normals)))
        self._permanent = len(self._rows)

    def _add(self, normals: Floats, level: float, offsets: Floats) -> None:
        rows = np.column_stack([normals, np.full(len(normals), level), offsets])
        self._rows = np.vstack([self._rows, rows[np.isfinite(rows).all(axis=1)]])

    def cut_at(self, z: Floats) -> bool:
        """Add the cuts that z reveals, and return whether it is infeasible."""
        shift = z - self._anchor
        excess, normals = self._constraints.worst(z, len(z) + 4)
        self._add(normals, 0, normals @ shift - excess + self._allowed)

        outward = z - self._geometry.project(z.copy())
        outside = norms(outward) > 1e-7 * norms(z)
        if outside:
            self._add(outward[None], 0, np.array([outward @ (shift - outward)]))
        if self._objective is not None and not isinstance(self._objective, Linear):
            gradient = self._objective.gradient(z)
            self._add(gradient[None], -1, np.array([gradient @ shift - self._objective.value(z)]))
        return bool(len(excess) or outside)

    def tighten(
        self, centre: Floats, length: float, value: float, gap: float, deadline: float
    ) -> Floats | None:
        """Solve a few linear programs, cutting off each one's solution.

        `centre` is a point near the optimum. Cuts between it and a solution are the useful ones.
        It stops when the bound is within `gap` of `value`, or hardly rises any more. Returns
        the last solution, which may be a little infeasible.
        """
        self.cut_at(centre)
        for _ in range(_PROGRAMS):
            before = self.lower_bound
            z = self._solve(centre, length)
            if z is None or self.lower_bound >= value - gap or perf_counter() > deadline:
                break
            infeasible = self.cut_at(z)
            for fraction in 0.3, 0.1, 0.03, 0.003:
                self.cut_at(centre + fraction * (z - centre))
            exact = not infeasible and isinstance(self._objective, Linear | None)
            if exact or self.lower_bound - before < 0.05 * gap:
                break
        return z

    def _solve(self, centre: Floats, length: float) -> Floats | None:
        """One program, in units of `length` around `centre`; returns its solution."""
        from scipy.optimize import linprog

        geometry, objective = self._geometry, self._objective
        value, slopes = 0.0, geometry.slopes(np.zeros(len(centre)))
        if objective is not None:
            value, slopes = objective.value(centre), geometry.slopes(objective.gradient(centre))
        normals, levels, offsets = self._rows[:, :-2], self._rows[:, -2], self._rows[:, -1]
        A = length * geometry.slopes(normals)
        A[abs(A) < 1e-14 * length * geometry.slope_sizes(normals)] = 0.0  # It is only rounding.
        unit = max(length * float(norms(slopes)), norms(A[levels != 0]).max(initial=0.0)) or 1.0
        A = np.column_stack([A, unit * levels])
        b = offsets - normals @ (centre - self._anchor) - levels * value
        sizes = norms(A)
        sizes = np.where(sizes > 0, sizes, np.maximum(abs(b), 1e-300))
        A, b = A / sizes[:, None], b / sizes + _SLACK
        linear = isinstance(objective, Linear | None)
        c = np.r_[length * slopes / unit, 0.0] if linear else np.r_[0 * slopes, 1.0]

        # The box only gives the program a solution to cut off. If it is active, nothing is proven.
        box: Any = [(-_REACH, _REACH)] * len(slopes) + [(None, None)]
        options: Any = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        program: Any = linprog(c, A, b, bounds=box, method="highs-ds", options=options)
        if program.status == _INFEASIBLE:
            # Loosen all cuts by the least t that makes room. Its duals are Farkas's multipliers.
            loosened, only_t = np.column_stack([A, -np.ones(len(A))]), np.r_[0 * c, 1.0]
            free: Any = [(None, None)] * len(c) + [(0, None)]
            least: Any = linprog(
                only_t, loosened, b, bounds=free, method="highs-ds", options=options
            )
            if least.status == _OPTIMAL:
                self.infeasible = _proven(0 * c, A, b, least.ineqlin.marginals, 1e-12) > 0
        elif program.status == _OPTIMAL:
            bound = _proven(c, A, b, program.ineqlin.marginals, 1e-9)
            self.lower_bound = max(self.lower_bound, value + unit * bound)
        if program.status != _OPTIMAL:
            return None

        spare = len(A) - self._permanent - 20 * len(centre) - 100
        if spare > 0:  # Drop the loosest cuts.
            loosest = self._permanent + np.argsort(program.slack[self._permanent :])[-spare:]
            self._rows = np.delete(self._rows, loosest, axis=0)
        return centre + length * geometry.move(program.x[:-1])


def _proven(c: Floats, A: Floats, b: Floats, marginals: Floats, rounding: float) -> float:
    """The bound on c @ w over A w <= b that these duals prove. The LP solver is not trusted."""
    y = np.maximum(-marginals, 0.0)
    cancels = abs(c + y @ A) <= rounding * (
        abs(c) + y @ abs(A)
    ) + 1e-15 * y.sum() + rounding * norms(c)
    return float(-y @ b) if cancels.all() else -math.inf
