"""A working set as a conic program in balanced units, and our checks of what is claimed about it.

The program is: minimise w' P w / 2 + c' w + offset, with the slack s = b - A w in some cones. A
matrix is its lower triangle, with the entries off the diagonal times sqrt(2), so that dot products
are traces. For duals z in the dual cones, the objective at w exceeds that at any feasible v by at
most z' s + r' (w - v), where r = P w + c + A' z.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.lmi._cones import ZERO, Cones, in_rare_cones
from flockopt.lmi._constraints import CONE, Constraints, identities, is_sparse, trace_weights
from flockopt_core.arrays import Floats, Ints
from flockopt_core.lmi.polyak import System
from flockopt_core.lmi.prepare import equilibrate, number_lines

ROUNDING = 1e-12  # A sum this small beside its terms cannot be told from zero.
_IDLE = 1e-3  # Duals below this share of the largest hardly matter.
NEAR_ZERO = 0.1  # Without `atol`, a gap of this times tol times the objective's terms will do.


def work_of(kinds: Any, rows: Any, entries_per_row: float) -> Any:
    """A rough fit to counts of the instructions that Clarabel spends on such constraints."""
    per_row = 15e3 + entries_per_row * (3e3 + 15 * entries_per_row)
    return rows * per_row + (kinds > 1) * (6e5 + rows**2.0 * (2e3 + 4 * rows))


class Problem(NamedTuple):
    """Minimise ``x @ quadratic @ x / 2 + c @ x + offset`` under the constraints and the cones."""

    constraints: Constraints
    c: Floats
    cones: Cones | None = None
    quadratic: Any = None
    offset: float = 0.0

    @property
    def width(self) -> int:
        """The number of variables, with the auxiliary ones."""
        return max(len(self.c), 0 if self.cones is None else self.cones.matrix.shape[1])

    @property
    def has_objective(self) -> bool:
        return self.quadratic is not None or bool(self.c.any())

    def work(self) -> tuple[Floats, float]:
        """About the instructions that Clarabel spends on each constraint, and on all the cones."""
        K, cones = self.constraints, self.cones
        each = work_of(K.sizes, K.rows, K.matrix.size / max(len(K.constant), 1))
        if cones is None:
            return each, 0.0
        return each, work_of(cones.kinds, cones.rows, cones.matrix.size / len(cones.constant)).sum()

    def value(self, x: Floats) -> float:
        bend = 0.0 if self.quadratic is None else self.quadratic @ x / 2
        return float((self.c + bend) @ x) + self.offset


class Accuracy(NamedTuple):
    """Relative errors of a point and its duals, and the absolute gap between them."""

    primal: float
    dual: float
    gap: float
    value: float
    terms: float  # What the value would be if nothing in it cancelled.

    def scale(self, tol: float, atol: float | None, largest_terms: float = math.inf) -> float:
        """What the gap is relative to."""
        floor = NEAR_ZERO * min(self.terms, largest_terms) if atol is None else atol / (tol or 1)
        return max(abs(self.value), floor)

    def residual(self, scale: float) -> float:
        """The worst of the relative errors."""
        gap = self.gap / scale if scale else math.inf if self.gap else 0.0
        errors = self.primal, self.dual, gap
        return math.inf if math.isnan(sum(errors)) else max(errors)


class Program:
    """The cones of a problem and then its constraints, with ``x = units * w``.

    A is kept as its entries: `values` at `row` and `column`, column by column.
    """

    def __init__(self, problem: Problem) -> None:
        constraints, cones, self.width = problem.constraints, problem.cones, problem.width
        row, column, values = _entries(constraints.matrix)
        constant, self.powers = constraints.constant, cones.powers if cones else ()
        self.kinds, self.rows = constraints.sizes, constraints.rows
        if cones is not None:
            ours = row + len(cones.constant), column, values, constant, self.kinds, self.rows
            theirs = *_entries(cones.matrix), cones.constant, cones.kinds, cones.rows
            joined: Any = map(np.concatenate, zip(theirs, ours, strict=True))
            row, column, values, constant, self.kinds, self.rows = joined
            order = column.argsort(kind="stable")
            row, column, values = row[order], column[order], values[order]
        self.row, self.column, self.starts = row, column, np.append(0, self.rows.cumsum())
        n, width = len(constant), self.width
        c = np.concatenate([problem.c, np.zeros(width - len(problem.c))])

        # Balance [[A, b], [c, 0]], whose last column then gives the unit of length.
        lines = number_lines(np.append(self.kinds, 1), np.append(self.rows, 1))
        by_row, by_column = equilibrate(
            np.concatenate([values, constant, c]),
            np.concatenate([row, np.arange(n), np.full(width, n)]),
            np.concatenate([column, np.full(n, width), np.arange(width)]),
            lines,
            width + 1,
        )
        self.units = by_column[:-1] / by_column[-1]
        self._weights = trace_weights(self.kinds, self.rows)
        self.balance = by_row[:n] * by_column[-1]
        factors = self.balance * self._weights
        self.values, self.b = values * factors[row] * self.units[column], -constant * factors

        c, self.P = c * self.units, problem.quadratic
        self.worth = float(abs(c).max())  # of one unit of the program's objective
        if self.P is not None:
            self.P = (self.P * self.units * self.units[:, None]).tocsc()
            self.worth = max(self.worth, self.P.diagonal().max())
            self.P = self.P / (self.worth or 1.0)
        self.has_objective, self.worth = self.worth > 0, self.worth or 1.0
        self.c, self.offset = c / self.worth, problem.offset / self.worth

        # A point near the origin has no size of its own, so the least constant stands in.
        self._least_length = float(abs(self.b[self.b != 0]).min(initial=1.0))
        self._tested = np.empty(n)
        sizes, no_matrix = np.maximum(self.kinds, CONE), np.zeros((n, 1))
        self._system = System(1, self.starts, sizes, self._tested, no_matrix, None, None)

    def work(self) -> float:
        """About the instructions that Clarabel spends on it."""
        return work_of(self.kinds, self.rows, len(self.values) / max(len(self.b), 1)).sum()

    def margins(self, w: Floats) -> Floats:
        """What to take from b to tighten each inequality by its own size."""
        return self.sizes(w).repeat(self.rows) * identities(self.kinds, self.rows)

    def times(self, w: Floats, values: Floats | None = None) -> Floats:
        """A @ w, or the same with other values in A."""
        terms = (self.values if values is None else values) * w[self.column]
        return np.asarray(np.bincount(self.row, terms, len(self.b)), float)

    def _transposed_times(self, z: Floats, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.column, values * z[self.row], self.width), float)

    def duals(self, z: Floats) -> Floats:
        """Row by row in the problem's own units, a matrix as its plain lower triangle."""
        return self.worth * z * self.balance / self._weights

    def is_binding(self, duals: Floats, count: int) -> np.ndarray:
        """Which of the last `count` constraints have duals that matter."""
        weights = self.largest(abs(duals) / self.balance)[len(self.kinds) - count :]
        return weights > _IDLE * weights.max(initial=0.0)

    def length(self, w: Floats) -> float:
        return max(float(abs(w).max()), self._least_length)

    def sizes(self, w: Floats) -> Floats:
        """For each constraint, what its slack would be if nothing in it cancelled."""
        magnitudes = np.maximum(abs(w), min(self.length(w), 1.0))
        return self.largest(abs(self.b) + self.times(magnitudes, abs(self.values)))

    def largest(self, per_row: Floats) -> Floats:
        """For each constraint."""
        return np.maximum.reduceat(per_row, self.starts[:-1]) if len(per_row) else per_row

    def _outside(self, values: Floats, inside: Floats | None) -> Floats:
        """How far each constraint's values are from its cone, or without `inside` from the dual.

        The rarer cones have no formula for it, so the distance to a point `inside` stands in.
        """
        self._tested[:] = -values / self._weights
        distances = self._system.violations(np.zeros(1))[1]
        if len(distances) and self.kinds.min() < CONE:
            dual, witness = inside is None, values if inside is None else inside
            if not in_rare_cones(witness, self.kinds, self.starts, self.powers, dual=dual):
                return distances + math.inf
            if not dual:
                witness = witness * (self.kinds != ZERO).repeat(self.rows)
            distances = np.where(self.kinds < CONE, self.largest(abs(values - witness)), distances)
        return distances

    def _outside_dual(self, z: Floats) -> float:
        distance = float(self._outside(z, None).max(initial=0.0))
        return distance and distance / float(abs(z).max())

    def accuracy(self, w: Floats, z: Floats, s: Floats) -> Accuracy:
        """Of the point w with the duals z. The solver's slack s is only a witness."""
        slack, sizes = self.b - self.times(w), self.sizes(w)
        primal = (self._outside(slack, s) / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0)
        if not self.has_objective:
            return Accuracy(float(primal), 0.0, 0.0, self.worth * self.offset, 0.0)

        magnitudes = np.maximum(abs(w), min(self.length(w), 1.0))
        bend, slopes = 0 * w, abs(self.c)
        if self.P is not None:
            bend, slopes = self.P @ w, slopes + abs(self.P) @ magnitudes
        r = bend + self.c + self._transposed_times(z, self.values)
        dual = abs(r) / (slopes.max() + self._transposed_times(abs(z), abs(self.values)))
        return Accuracy(
            primal=float(primal),
            dual=max(float(dual.max()), self._outside_dual(z)),
            gap=self.worth * float(abs(z @ slack) + abs(r @ w)),
            value=self.worth * float(w @ (bend / 2 + self.c) + self.offset),
            terms=self.worth * float(slopes @ magnitudes),
        )

    def infeasibility_error(self, z: Floats) -> float:
        """The error of z as Farkas's certificate, which has A' z = 0 and b' z < 0.

        No point within the reciprocal of this, in balanced units, is feasible.
        """
        excess = -float(self.b @ z)
        if not excess > ROUNDING * (abs(self.b) @ abs(z)):
            return math.inf
        leak = float(abs(self._transposed_times(z, self.values)).max())
        return max(leak / excess, self._outside_dual(z))

    def ray_error(self, w: Floats, s: Floats) -> float:
        """The error of w as a ray, which has -A w in the cones, P w = 0 and c' w < 0."""
        descent = -float(self.c @ w)
        if not descent > ROUNDING * (abs(self.c) @ abs(w)):
            return math.inf
        bend = 0.0 if self.P is None else abs(self.P @ w).max()
        return float(self._outside(-self.times(w), s).max(initial=bend)) / descent


def _entries(matrix: Any) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of the non-zeros, column by column."""
    if is_sparse(matrix):
        matrix = matrix.tocsc()
        column = np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))
        return matrix.indices.astype(np.int64), column, matrix.data
    column, row = matrix.T.nonzero()
    return row, column, matrix[row, column]
