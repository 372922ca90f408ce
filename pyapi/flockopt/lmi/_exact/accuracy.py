"""Our own check of a claim that a program is solved.

For duals z in the dual cones, the objective at x exceeds that at any feasible v by at most
z' s + r' (x - v), where s is the slack at x, and r = P x + c + A' z.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from flockopt.lmi._exact.program import Program
from flockopt_core.support.arrays import Floats

ROUNDING = 1e-12  # A sum this small beside its terms cannot be told from zero.
NEAR_ZERO = 0.1  # Without `atol`, a gap of this times tol times the objective's terms will do.

# Far enough out, even an infeasible or unbounded problem has points whose errors are small beside
# their terms. So the terms of a constraint excuse a violation without question only up to this
# many times its constant, and those of the objective excuse a gap up to this length of x.
_MOST_CANCELLING, _LONGEST = 100.0, 10.0


class Residuals(NamedTuple):
    """Relative errors of a point and its duals, and the absolute gap between them."""

    primal: float
    dual: float
    gap: float
    value: float
    terms: float  # What the value would be if nothing in it cancelled.
    strict_primal: float  # With little allowance for terms that cancel.

    def scale(self, tol: float, atol: float | None, largest_terms: float = math.inf) -> float:
        """What the gap is relative to."""
        floor = NEAR_ZERO * min(self.terms, largest_terms) if atol is None else atol / (tol or 1)
        return max(abs(self.value), floor)

    def residual(self, scale: float) -> float:
        """The worst of the relative errors."""
        errors = self.primal, self.dual, self.gap / max(scale, sys.float_info.min)
        return math.inf if math.isnan(sum(errors)) else max(errors)


def cone_sizes(program: Program, x: Floats) -> Floats:
    """For each cone, what its slack would be if nothing in it cancelled, in balanced units.

    Where all the terms are near zero, the length of x stands in for them.
    """
    terms = abs(program.b) + program.absolute_A.times(abs(x))
    return program.largest(program.units.by_row * terms) + min(program.units.length(x), 1.0)


def accuracy_of(program: Program, x: Floats, z: Floats, s: Floats) -> Residuals:
    """Of the point x with the duals z. The solver's slack s is only a witness."""
    by_row, units, *_ = program.units
    slack, length = program.slack(x), program.units.length(x)
    outside = program.distances(by_row * slack, by_row * s)
    by_cone = cone_sizes(program, x)
    constants = program.largest(by_row * abs(program.b))
    constants = np.where(constants >= program.units.least_length / 2, constants, 1.0)
    primal = float((outside / by_cone).max(initial=0.0))
    strict = float((outside / np.minimum(by_cone, _MOST_CANCELLING * constants)).max(initial=0.0))
    if not program.has_objective:
        return Residuals(primal, 0.0, 0.0, program.offset, 0.0, strict)

    magnitudes = units * (abs(x) / units).clip(min(length, 1.0), _LONGEST)
    gradient, slopes = program.c, abs(program.c)
    if program.P is not None:
        gradient, slopes = gradient + program.P.times(x), slopes + program.P.terms(magnitudes)
    r = gradient + program.A.transposed_times(z)
    terms = (slopes * units).max() / units + program.absolute_A.transposed_times(abs(z))
    balanced = z / by_row
    outside_dual = float(program.distances(balanced, balanced, dual=True).max(initial=0.0))
    if outside_dual:
        outside_dual /= float(abs(balanced).max())
    return Residuals(
        primal=primal,
        dual=max(float((abs(r) / terms).max()), outside_dual),
        gap=float(abs(program.totals(z * slack)).sum() + abs(r @ x)),
        value=float(x @ (gradient + program.c)) / 2 + program.offset,
        terms=float(slopes @ magnitudes),
        strict_primal=strict,
    )
