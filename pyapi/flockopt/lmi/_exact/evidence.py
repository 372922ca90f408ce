"""Our own checks of what a solver claims about a program.

For duals z in the dual cones, the objective at x exceeds that at any feasible v by at most
z' s + r' (x - v), where s is the slack at x, and r = P x + c + A' z. That checks a solution.

A certificate is checked on the program's own numbers, sum by sum. Each sum that should vanish is
compared with the terms that cancel in it, and no choice of units changes that ratio. The error is
the worst such ratio, over the same ratio for the one sum that must not vanish.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flockopt.lmi._exact.program import Program
from flockopt_core.support.arrays import Floats

ROUNDING = 1e-12  # A sum this small beside its terms cannot be told from zero.
NEAR_ZERO = 0.1  # Without `atol`, a gap of this times tol times the objective's terms will do.
SHARP, CERTAIN = 1e-9, 1e-6  # The error that is sought in a certificate, and the most accepted.

# An interior-point method leaves noise where a certificate has zeros. So a candidate is checked
# again without its parts that are below each of these shares of the largest, in balanced units.
_NOISE_LEVELS = 1e-14, 1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-2


class Accuracy(NamedTuple):
    """Relative errors of a point and its duals, and the absolute gap between them."""

    primal: float
    dual: float
    gap: float
    value: float
    terms: float  # What the value would be if nothing in it cancelled.
    length: float  # Of the point, in balanced units.

    def scale(self, tol: float, atol: float | None, largest_terms: float = math.inf) -> float:
        """What the gap is relative to."""
        floor = NEAR_ZERO * min(self.terms, largest_terms) if atol is None else atol / (tol or 1)
        return max(abs(self.value), floor)

    def residual(self, scale: float) -> float:
        """The worst of the relative errors."""
        errors = self.primal, self.dual, self.gap / max(scale, sys.float_info.min)
        return math.inf if math.isnan(sum(errors)) else max(errors)


def sizes(program: Program, x: Floats) -> Floats:
    """For each cone, what its slack would be if nothing in it cancelled, in balanced units.

    Where all the terms are near zero, the length of x stands in for them.
    """
    terms = abs(program.b) + program.absolute_A.times(abs(x))
    return program.largest(program.units.by_row * terms) + min(program.units.length(x), 1.0)


def accuracy(program: Program, x: Floats, z: Floats, s: Floats) -> Accuracy:
    """Of the point x with the duals z. The solver's slack s is only a witness."""
    by_row, units, *_ = program.units
    slack, length = program.slack(x), program.units.length(x)
    outside = program.distances(by_row * slack, by_row * s)
    primal = float((outside / sizes(program, x)).max(initial=0.0))
    if not program.has_objective:
        return Accuracy(primal, 0.0, 0.0, program.offset, 0.0, length)

    magnitudes = np.maximum(abs(x), units * min(length, 1.0))
    gradient, slopes = program.c, abs(program.c)
    if program.P is not None:
        gradient, slopes = gradient + program.P.times(x), slopes + program.P.terms(magnitudes)
    r = gradient + program.A.transposed_times(z)
    terms = (slopes * units).max() / units + program.absolute_A.transposed_times(abs(z))
    balanced = z / by_row
    outside_dual = float(program.distances(balanced, balanced, dual=True).max(initial=0.0))
    if outside_dual:
        outside_dual /= float(abs(balanced).max())
    return Accuracy(
        primal=primal,
        dual=max(float((abs(r) / terms).max()), outside_dual),
        gap=float(abs(z @ slack) + abs(r @ x)),
        value=float(x @ (gradient + program.c)) / 2 + program.offset,
        terms=float(slopes @ magnitudes),
        length=length,
    )


def farkas_certificate(program: Program, z: Floats) -> tuple[Floats, float]:
    """The best certificate of infeasibility that z yields, scaled to b' z = -1, and its error."""
    by_line = _by_line(program, abs(z) / program.units.by_row)
    weights = by_line[program.lines].min(axis=0, initial=math.inf)
    z, error = _without_noise(z, weights, lambda part: infeasibility_error(program, part))
    return z / (abs(program.b @ z) or 1.0), error


def unbounded_ray(program: Program, x: Floats, s: Floats) -> tuple[Floats, float]:
    """The best ray that x yields, scaled to c' x = -1, and its error."""
    weights = abs(x) / program.units.of_variables
    x, error = _without_noise(x, weights, lambda part: ray_error(program, part, s))
    return x / (abs(program.c @ x) or 1.0), error


def infeasibility_error(program: Program, z: Floats) -> float:
    """Of z as Farkas's certificate, which lies in the dual cones, with A' z = 0 and b' z < 0."""
    magnitudes = _by_row(program, _by_line(program, abs(z)))
    margin = _share(-program.b @ z, abs(program.b) @ magnitudes)
    if not margin > ROUNDING:
        return math.inf
    leaks = _share(
        abs(program.A.transposed_times(z)), program.absolute_A.transposed_times(magnitudes)
    )
    relative = _share(z, magnitudes)
    outside = program.distances(relative, relative, dual=True)
    return float(max(leaks.max(), outside.max()) / margin)


def ray_error(program: Program, x: Floats, s: Floats) -> float:
    """Of x as a ray, which has -A x in the cones, P x = 0 and c' x < 0. s is a witness."""
    margin = _share(-program.c @ x, abs(program.c) @ abs(x))
    if not margin > ROUNDING:
        return math.inf
    change, terms = -program.A.times(x), program.absolute_A.times(abs(x))
    magnitudes = _by_row(program, _by_line(program, terms))
    errors = [
        program.distances(_share(change, magnitudes), _share(s, magnitudes)),
        # A semidefinite matrix with a zero on its diagonal is zero on that whole line.
        _share(abs(change), terms)[magnitudes == 0],
    ]
    if program.P is not None:
        errors.append(_share(abs(program.P.times(x)), program.P.terms(x)))
    return float(np.concatenate(errors).max(initial=0.0) / margin)


def _without_noise(
    candidate: Floats, weights: Floats, error_of: Callable[[Floats], float]
) -> tuple[Floats, float]:
    """The part of the candidate with the least error, among its parts of greatest weight."""
    best, least, n_kept = candidate, math.inf, -1
    for level in 0.0, *_NOISE_LEVELS:
        kept = weights >= level * weights.max(initial=0.0)
        if kept.sum() == n_kept:
            continue
        part, n_kept = candidate * kept, kept.sum()
        if (error := error_of(part)) < least:
            best, least = part, error
        if least <= SHARP:
            break
    return best, least


def _by_line(program: Program, per_row: Floats) -> Floats:
    """For each line of a matrix, the value on the diagonal. For any other cone, the largest."""
    first, second = program.lines
    by_line = np.zeros(first.max(initial=0) + 1)
    np.maximum.at(by_line, first, per_row * (first == second))
    return by_line


def _by_row(program: Program, by_line: Floats) -> Floats:
    """The most that each row can be in a semidefinite matrix with this diagonal."""
    first, second = np.sqrt(by_line)[program.lines]
    return first * second


def _share(part: Floats, whole: Floats) -> Floats:
    """Nothing is no share of nothing."""
    return part / np.where(whole > 0, whole, math.inf)
