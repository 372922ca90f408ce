"""A conic program in the form that the solvers take, and the units that balance it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt.lmi._constraints import is_sparse
from flockopt_core.lmi import cones
from flockopt_core.lmi.balance import balance, has_entry_below
from flockopt_core.lmi.prepare import identities, number_lines, trace_weights
from flockopt_core.support.arrays import Floats, Ints

# A number is rounding dust, where a zero was meant, if it is below the first of these, and below
# the second share of the largest of its kind.
DUST, _LOST = 1e-15, 1e-13


class Entries(NamedTuple):
    """A sparse matrix, column by column. SciPy's classes take too long to make for small ones."""

    row: Ints
    column: Ints
    values: Floats
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Entries":
        if not is_sparse(matrix):
            column, row = map(np.ascontiguousarray, matrix.T.nonzero())
            return cls(row, column, matrix[row, column], matrix.shape)
        matrix = matrix.tocsc()
        column = np.arange(matrix.shape[1]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return cls(matrix.indices.astype(np.int64), column, matrix.data, matrix.shape)

    @classmethod
    def zeros(cls, size: int) -> "Entries":
        nowhere = np.empty(0, np.int64)
        return cls(nowhere, nowhere, np.empty(0), (size, size))

    @classmethod
    def stacked(cls, parts: Sequence["Entries"], width: int) -> "Entries":
        """One above the other."""
        firsts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        row = np.concatenate([part.row + firsts[k] for k, part in enumerate(parts)])
        column = np.concatenate([part.column for part in parts])
        values = np.concatenate([part.values for part in parts])
        whole = cls(row, column, values, (firsts[-1], width))
        return whole.take(column.argsort(kind="stable"))

    def take(self, which: np.ndarray) -> "Entries":
        """Some of the entries, in a matrix of the same shape."""
        return Entries(self.row[which], self.column[which], self.values[which], self.shape)

    def rows(self, kept: np.ndarray) -> "Entries":
        """The matrix of the rows that a mask keeps."""
        row, column, values, (_, width) = self.take(kept[self.row])
        return Entries((kept.cumsum() - 1)[row], column, values, (int(kept.sum()), width))

    def with_values(self, values: Floats) -> "Entries":
        return Entries(self.row, self.column, values, self.shape)

    def scaled(self, by_row: Floats, by_column: Floats) -> "Entries":
        return self.with_values(self.values * by_row[self.row] * by_column[self.column])

    def times(self, x: Floats) -> Floats:
        terms = self.values * x[self.column]
        return np.asarray(np.bincount(self.row, terms, self.shape[0]), float)

    def transposed_times(self, z: Floats) -> Floats:
        terms = self.values * z[self.row]
        return np.asarray(np.bincount(self.column, terms, self.shape[1]), float)

    def column_starts(self) -> Ints:
        return self.column.searchsorted(np.arange(self.shape[1] + 1))

    def to_scipy(self) -> Any:
        return sparse.csc_array((self.values, self.row, self.column_starts()), self.shape)


class Quadratic:
    """A symmetric matrix, given by its upper triangle."""

    def __init__(self, upper: Entries) -> None:
        self.upper, on_diagonal = upper, upper.row == upper.column
        self.diagonal = np.zeros(upper.shape[0])
        self.diagonal[upper.row[on_diagonal]] = upper.values[on_diagonal]
        self._half = upper.with_values(np.where(on_diagonal, upper.values / 2, upper.values))

    def times(self, x: Floats) -> Floats:
        return self._half.times(x) + self._half.transposed_times(x)

    def terms(self, x: Floats) -> Floats:
        """What the product with x would be if nothing in it cancelled."""
        half = self._half.with_values(abs(self._half.values))
        return half.times(abs(x)) + half.transposed_times(abs(x))


class Units(NamedTuple):
    """With ``x = of_variables * w``, and the rows times `by_row`, the numbers are near one."""

    by_row: Floats
    of_variables: Floats
    of_objective: float
    least_length: float  # A w near the origin has no length of its own, so this stands in.
    loose: np.ndarray  # Which rows have a bound so far out that it was taken for none.

    def length(self, x: Floats) -> float:
        return max(float(abs(x / self.of_variables).max()), self.least_length)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``x' P x / 2 + c' x + offset``, with the slack ``b - A x`` in some cones.

    Cone i has `rows[i]` consecutive rows. `flockopt_core/lmi/cones.pyx` says what the `kinds` and
    the `exponents` mean.
    """

    A: Entries
    b: Floats
    c: Floats
    kinds: Ints
    rows: Ints
    exponents: Floats
    P: Quadratic | None = None
    offset: float = 0.0

    @property
    def width(self) -> int:
        return len(self.c)

    @cached_property
    def has_objective(self) -> bool:
        return self.P is not None or bool(self.c.any())

    @cached_property
    def starts(self) -> Ints:
        starts = np.zeros(len(self.rows) + 1, np.int64)
        self.rows.cumsum(out=starts[1:])
        return starts

    @cached_property
    def lines(self) -> Ints:
        return number_lines(self.kinds, self.rows)

    @cached_property
    def weights(self) -> Floats:
        """Each row over the entry of the matrix that it stands for."""
        return trace_weights(self.kinds, self.rows)

    @cached_property
    def identities(self) -> Floats:
        return identities(self.kinds, self.rows)

    @cached_property
    def absolute_A(self) -> Entries:
        return self.A.with_values(abs(self.A.values))

    @cached_property
    def units(self) -> Units:
        return self.balanced(far=False)

    def balanced(self, *, far: bool) -> Units:
        """If `far`, the solution is taken to lie as far out as the numbers suggest."""
        swept = self.swept()
        A, b, costs = swept.A, swept.b, [swept.c]
        if self.P is not None:
            costs.append(np.sqrt(abs(self.P.diagonal)))
        may_be_loose = (self.identities * b > 0) | (self.lines[0] != self.lines[1])
        by_row, units, least, loose = balance(*A[:3], b, may_be_loose, costs, self.lines, far)
        worth = abs(swept.c * units).max()
        if self.P is not None:
            worth = max(worth, (self.P.diagonal * units**2).max())
        return Units(by_row, units, float(worth) or 1.0, least, loose)

    def swept(self) -> "Program":
        """Without its dust. The solvers get this, and their answers are checked on the original."""
        return self._swept or self

    @cached_property
    def _swept(self) -> "Program | None":
        parts = self.A.values, self.b, self.c
        if not any(has_entry_below(part, DUST) for part in parts):
            return None
        in_A, in_b, in_c = map(_is_dust, parts)
        return replace(self, A=self.A.take(~in_A), b=self.b * ~in_b, c=self.c * ~in_c)

    def without_objective(self) -> "Program":
        return replace(self, c=np.zeros(self.width), P=None)

    def value(self, x: Floats) -> float:
        bend = 0.0 if self.P is None else self.P.times(x) / 2
        return float((self.c + bend) @ x) + self.offset

    def slack(self, x: Floats) -> Floats:
        return self.b - self.A.times(x)

    def violation(self, x: Floats) -> float:
        """The worst among the matrices and the second-order cones."""
        slack = self.slack(x)
        return float(self.distances(slack, slack)[self.kinds >= 0].max(initial=0.0))

    def distances(self, values: Floats, witness: Floats, *, dual: bool = False) -> Floats:
        """How far each cone's values are outside it, or outside its dual."""
        return cones.distances(values, witness, self.kinds, self.starts, self.exponents, dual)

    def largest(self, per_row: Floats) -> Floats:
        """For each cone."""
        if len(per_row) == len(self.kinds):
            return per_row
        return np.maximum.reduceat(per_row, self.starts[:-1])

    def totals(self, per_row: Floats) -> Floats:
        """For each cone."""
        if len(per_row) == len(self.kinds):
            return per_row
        return np.add.reduceat(per_row, self.starts[:-1])

    def in_units(self, origin: Floats, units: Units) -> "Program":
        """In the variables w of ``x = origin + units.of_variables * w``."""
        by_row, by_column, worth, *_ = units
        b, c, P, offset = self.b, self.c, self.P, self.offset
        if origin.any():
            b, offset = self.slack(origin), self.value(origin)
            c = c if P is None else c + P.times(origin)
        if P is not None:
            P = Quadratic(P.upper.scaled(by_column, by_column / worth))
        A, b, c = self.A.scaled(by_row, by_column), b * by_row, c * by_column / worth
        return Program(A, b, c, self.kinds, self.rows, self.exponents, P, offset / worth)


def _is_dust(values: Floats) -> np.ndarray:
    sizes = abs(values)
    return (sizes > 0) & (sizes <= min(DUST, _LOST * sizes.max(initial=0.0)))
