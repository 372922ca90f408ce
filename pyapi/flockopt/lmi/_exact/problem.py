"""A problem whose constraints can be screened, and any subset of them as a program."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flockopt.lmi._cones import Cones
from flockopt.lmi._constraints import Constraints
from flockopt.lmi._exact.program import Entries, Program, Quadratic
from flockopt_core.lmi.prepare import trace_weights
from flockopt_core.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``x' P x / 2 + c' x + offset`` under the constraints and the cones."""

    constraints: Constraints
    c: Floats
    cones: Cones | None = None
    P: Quadratic | None = None
    offset: float = 0.0

    @property
    def has_objective(self) -> bool:
        return self.P is not None or bool(self.c.any())

    @property
    def n_fixed_rows(self) -> int:
        """How many rows the cones have. They come first in a program."""
        return 0 if self.cones is None else len(self.cones.constant)

    def without_objective(self) -> "Problem":
        return replace(self, c=np.zeros(len(self.c)), P=None)

    def value(self, x: Floats) -> float:
        bend = 0.0 if self.P is None else self.P.times(x) / 2
        return float((self.c + bend) @ x) + self.offset

    def violation(self, x: Floats) -> float:
        return self.constraints.violation(x)

    def program(self, held: Constraints) -> Program:
        """With other constraints in place of its own. The cones may add auxiliary variables."""
        kinds, rows, c, exponents = held.sizes, held.rows, self.c, np.empty(0)
        A, b = Entries.of(held.matrix), -held.constant
        if kinds.max(initial=0) > 1:
            weights = trace_weights(kinds, rows)
            A, b = A.with_values(A.values * weights[A.row]), b * weights
        if (cones := self.cones) is not None:
            width = max(len(c), cones.matrix.shape[1])
            A = Entries.stacked([Entries.of(cones.matrix), A], width)
            b, c = np.append(-cones.constant, b), np.append(c, np.zeros(width - len(c)))
            kinds, rows = np.append(cones.kinds, kinds), np.append(cones.rows, rows)
            exponents = cones.exponents
        return Program(A, b, c, kinds, rows, exponents, self.P, self.offset)

    @cached_property
    def whole(self) -> Program:
        return self.program(self.constraints)

    @cached_property
    def sample(self) -> Program:
        """A few evenly spaced constraints, with one of every size among them."""
        count, sizes = self.constraints.count, self.constraints.sizes
        chosen = np.arange(0, count, max(1, count // batch_size(self.constraints.dim)))
        if count and sizes.min() < sizes.max():
            chosen = np.union1d(chosen, np.unique(sizes, return_index=True)[1])
        return self.program(self.constraints.subset(chosen))


def batch_size(dim: int) -> int:
    """How many constraints enter a working set at a time. At most dim bind, unless by chance."""
    return dim + 4
