"""Decide whether some systems have a common Lyapunov function, when Polyak steps have not.

Write L(P) for A' P + P A or A' P A - P, and L* for its adjoint. Suppose that positive semidefinite
Z[i], not all zero, make the sum of L*(Z[i]) positive semidefinite. Then the sum of
trace(Z[i] L(P)) is at least zero for any positive definite P, so some L(P) is not negative.
"""

from typing import NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt.lmi._cones import of_set
from flockopt.lmi._constraints import read, unpacked
from flockopt.lmi._exact.goal import Goal
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.search import solve_exactly
from flockopt.sets import Affine
from flockopt_core.support.arrays import Floats

_NO_MARGIN = 1e-9  # A margin below this, relative to P and the systems, is taken for none.
_PASSES = 1000


class Decision(NamedTuple):
    Q: Floats | None = None  # The best that was found, in the coordinates of the solve.
    proof: str = ""  # Why there is none.
    certificate: Floats | None = None
    marginal: bool = False  # Whether the proof leaves room for a P with next to no margin.
    refusal: str = ""  # Why nothing could be tried.


def unstable_member(systems: Floats, discrete: bool) -> Decision:
    """If one system or the mean of all is unstable, its eigenvector is a certificate."""
    candidates = np.concatenate([systems, systems.mean(axis=0)[None]])

    def growth(values: np.ndarray) -> Floats:
        return abs(values) - 1 if discrete else values.real

    unstable = growth(np.linalg.eigvals(candidates)).max(axis=1) >= 0
    if not unstable.any():
        return Decision()
    i, certificate = int(unstable.argmax()), np.zeros_like(systems)
    values, vectors = np.linalg.eig(candidates[i])
    v = vectors[:, growth(values).argmax()]
    culprit, where = (f"A[{i}]", i) if i < len(systems) else ("the mean of the systems", ...)
    certificate[where] = np.outer(v, v.conj()).real
    return Decision(None, f"No P exists, because {culprit} is not stable.", certificate)


def best_margin(moved: Floats, T: Floats, discrete: bool, deadline: float) -> Decision:
    """Maximise t with Q >= t I, L(Q) <= -t |L| I and trace(Q) = p, for the systems T A inv(T).

    This always has a solution, and an interior. Unless t > 0, the duals are the certificate.
    """
    m, p, _ = moved.shape
    dim = p * (p + 1) // 2
    try:
        checks.fits_in_memory(40 * m * dim * p * p, "the exact method")
        basis = unpacked(np.eye(dim), p)
        F = np.empty((m + 1, dim + 1, p, p))
        half = basis @ moved[:, None]
        if discrete:
            half = (moved.swapaxes(-1, -2)[:, None] @ half - basis) / 2
        np.add(half, half.swapaxes(-1, -2), out=F[:m, :dim])
        sizes = np.maximum(abs(half).max(axis=(1, 2, 3)), np.finfo(float).tiny)
        F[:m, :dim] /= sizes[:, None, None, None]
        F[m, :dim], F[:, dim] = -basis, np.eye(p)
        trace = np.append(np.trace(basis, axis1=1, axis2=2), 0.0)
        constraints = read(np.zeros((m + 1, p, p)), F)
        problem = Problem(constraints, -np.eye(dim + 1)[dim], of_set(Affine(trace, p), dim + 1))
        goal = Goal(_NO_MARGIN, _NO_MARGIN / 10, deadline, _PASSES)
        found = solve_exactly(problem, goal, trace)
    except MemoryError as error:
        return Decision(refusal=f"Only Polyak steps were tried, because {error}.")

    Q = unpacked(found.x[:dim], p)
    if not checks.is_finite(Q) or Q.trace() <= 0:
        return Decision()
    if found.x[dim] > _NO_MARGIN:
        return Decision(Q)
    Z = unpacked(found.duals[1:].reshape(m + 1, dim), p)[:m] / sizes[:, None, None]
    weight = sizes @ np.trace(Z, axis1=1, axis2=2)
    least = np.linalg.eigvalsh(_adjoint(moved, Z, discrete))[0]
    if not (
        weight > 0
        and min(least, (sizes * np.linalg.eigvalsh(Z)[:, 0]).min()) > -_NO_MARGIN * weight
    ):
        return Decision(Q)
    back = np.linalg.inv(T)
    certificate = _without_idle_states(back @ Z @ back.T, back @ moved @ T, discrete)
    members = np.flatnonzero(sizes * np.trace(Z, axis1=1, axis2=2) > _NO_MARGIN * weight)
    marginal = least <= _NO_MARGIN * weight
    strictly = f" with a margin above {_NO_MARGIN:g}" if marginal else ""
    proof = f"No P exists{strictly}: `duals` holds a certificate, on {len(members)} of the systems."
    certificate = (certificate + certificate.swapaxes(-1, -2)) / (2 * abs(certificate).max())
    return Decision(None, proof, certificate, marginal)


def _adjoint(systems: Floats, Z: Floats, discrete: bool) -> Floats:
    """The sum of L*(Z[i])."""
    transposed = systems.swapaxes(-1, -2)
    each = systems @ Z @ transposed - Z if discrete else systems @ Z + Z @ transposed
    return each.sum(axis=0)


def _without_idle_states(Z: Floats, systems: Floats, discrete: bool) -> Floats:
    """States that play no part in the proof are left with noise, which their units can magnify."""

    def shortfall(Z: Floats) -> float:
        least = np.linalg.eigvalsh(_adjoint(systems, Z, discrete))[0]
        return float(-least / abs(Z).max()) if Z.any() else np.inf

    in_use = _adjoint(systems, Z, discrete).diagonal() >= 0
    return min(Z, Z * np.outer(in_use, in_use), key=shortfall)
