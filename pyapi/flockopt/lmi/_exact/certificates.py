"""Our own checks of a claim that a program is infeasible or unbounded.

They are made on the program's own numbers, sum by sum. Each sum that should vanish is compared with
the terms that cancel in it, and no choice of units changes that ratio. The error is the worst such
ratio, over the same ratio for the one sum that must not vanish.

An interior-point method leaves noise where a certificate has zeros, and a sum of noise alone never
cancels. So a candidate is checked again without its smallest parts, and then without those that
make up the sums that fail. What passes is a certificate, however it was found.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flockopt.lmi._exact.accuracy import ROUNDING
from flockopt.lmi._exact.program import Program
from flockopt_core.lmi.cones import ZERO
from flockopt_core.support.arrays import Floats

SHARP, CERTAIN = 1e-9, 1e-6  # The error that is sought in a certificate, and the most accepted.

# Shares of a candidate's largest part, in balanced units, below which the others may be noise.
_NOISE_LEVELS = 1e-14, 1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-2
_FAILING = 1e-3  # A sum that is a larger share of its terms than this does not cancel at all.
_MOST_PEELS = 100


class Check(NamedTuple):
    error: float
    suspects: np.ndarray  # Which parts of the candidate make up sums that do not cancel.


def farkas_certificate(program: Program, z: Floats) -> tuple[Floats, float]:
    """The best certificate of infeasibility that z yields, scaled to b' z = -1, and its error."""
    weights = _on_lines(program, abs(z) / program.units.by_row).min(axis=0)
    z, error = _without_noise(z, weights, lambda part: check_farkas(program, part))
    return z / (abs(program.b @ z) or 1.0), error


def unbounded_ray(program: Program, x: Floats, s: Floats) -> tuple[Floats, float]:
    """The best ray that x yields, scaled to c' x = -1, and its error."""
    weights = abs(x) / program.units.of_variables
    x, error = _without_noise(x, weights, lambda part: check_ray(program, part, s))
    return x / (abs(program.c @ x) or 1.0), error


def check_farkas(program: Program, z: Floats) -> Check:
    """Farkas's certificate lies in the dual cones, with A' z = 0 and b' z < 0."""
    magnitudes, (first, second) = _magnitudes(program, abs(z)), program.lines
    terms = program.absolute_A.transposed_times(magnitudes)
    leaks = _share(abs(program.A.transposed_times(z)), terms)
    scaled = _share(z, _scales(program, magnitudes))
    outside = program.distances(scaled, scaled, dual=True)
    margin = _share(-program.b @ z, abs(program.b) @ magnitudes)

    # A matrix stays semidefinite only if whole lines go.
    in_leaks = (program.absolute_A.times((leaks > _FAILING).astype(float)) > 0) & (first == second)
    in_leaks |= (outside > _FAILING).repeat(program.rows)
    suspects = _on_lines(program, 1.0 * in_leaks).max(axis=0) > 0
    return Check(_error(np.append(leaks, outside), margin), suspects)


def check_ray(program: Program, x: Floats, s: Floats) -> Check:
    """A ray has -A x in the cones, P x = 0 and c' x < 0. The solver's slack s is a witness."""
    change, terms = -program.A.times(x), program.absolute_A.times(abs(x))
    witness = np.where(abs(s - change) <= CERTAIN * terms, s, change)
    scales = _scales(program, _magnitudes(program, terms))
    outside = program.distances(_share(change, scales), _share(witness, scales))
    # A semidefinite matrix with a zero on its diagonal is zero on that whole line.
    stray = _share(abs(change), terms) * (scales == 0)
    bends = np.zeros(len(x))
    if program.P is not None:
        bends = _share(abs(program.P.times(x)), program.P.terms(x))
    margin = _share(-program.c @ x, abs(program.c) @ abs(x))

    negative = _share(change, terms) * program.identities < -_FAILING
    is_whole = (outside > _FAILING) & (program.kinds <= 1)
    failing = negative | (stray > _FAILING) | is_whole.repeat(program.rows)
    suspects = (program.absolute_A.transposed_times(1.0 * failing) > 0) | (bends > _FAILING)
    return Check(_error(np.concatenate([outside, stray, bends]), margin), suspects)


def _error(shares: Floats, margin: Floats) -> float:
    return float(shares.max(initial=0.0) / margin) if margin > ROUNDING else math.inf


def _without_noise(
    candidate: Floats, weights: Floats, check: Callable[[Floats], Check]
) -> tuple[Floats, float]:
    """The part of the candidate that has the least error, and that error."""
    best, least, n_kept = candidate, math.inf, -1
    for level in 0.0, *_NOISE_LEVELS:
        kept = weights >= level * weights.max(initial=0.0)
        if kept.sum() == n_kept:
            continue
        part, n_kept = candidate * kept, kept.sum()
        if (error := check(part).error) < least:
            best, least = part, error
        if least <= SHARP:
            return best, least

    part = candidate
    for _ in range(_MOST_PEELS):
        error, suspects = check(part)
        if error < least:
            best, least = part, error
        if not part[suspects].any():
            break
        part = part * ~suspects
    return best, least


def _on_lines(program: Program, per_row: Floats) -> Floats:
    """For each row, the values on the diagonal of its two lines, with shape (2, n_rows).

    A second-order cone is one line, with the largest of its values. In an exponential or a power
    cone, the rows differ too much in size for that, and each stands for itself.
    """
    first, second = program.lines
    by_line = np.zeros(first.max(initial=0) + 1)
    np.maximum.at(by_line, first, per_row * (first == second))
    return np.where((program.kinds < ZERO).repeat(program.rows), per_row, by_line[program.lines])


def _magnitudes(program: Program, per_row: Floats) -> Floats:
    """The most that each row can be in a semidefinite matrix with this diagonal."""
    return np.sqrt(_on_lines(program, per_row)).prod(axis=0)


def _scales(program: Program, magnitudes: Floats) -> Floats:
    """Divisors for the rows that bring the magnitudes to one at most, and change no cone."""
    is_matrix = (program.kinds > 0).repeat(program.rows)
    return np.where(is_matrix, magnitudes, program.largest(magnitudes).repeat(program.rows))


def _share(part: Floats, whole: Floats) -> Floats:
    """Nothing is no share of nothing."""
    return part / np.where(whole > 0, whole, math.inf)
