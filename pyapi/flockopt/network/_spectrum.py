"""The extreme eigenvalues of a mixing matrix, which set how fast agents can agree."""

import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt.network._adjacency import Matrix

_DENSE_SYMMETRIC = 200
_DENSE_GENERAL = 1500
MIN_EFFORT = 64


class Interval(NamedTuple):
    """The lowest and highest eigenvalues, apart from the 1 that belongs to agreement."""

    lowest: float
    highest: float
    exact: bool


class Spectrum:
    """Estimates, at a chosen effort, the spectrum of a symmetric doubly stochastic matrix.

    Resolving the second eigenvalue takes a number of products that grows with the network's
    diameter. A solver must not pay that before its first round, so it asks for a little effort
    and comes back for more as its own run grows. `scipy.sparse.linalg.eigsh` cannot be resumed
    and gives nothing when cut short, hence the plain Lanczos recurrence here. Its estimates lie
    inside the true interval, and depend on `effort` alone, not on earlier calls.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._lock = threading.Lock()
        self._known: dict[int, Interval] = {}
        self._steps: list[tuple[float, float]] = []
        self._vectors: tuple[int, Any, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Spectrum, (self._matrix,)

    def interval(self, effort: int) -> Interval:
        """The estimate after `effort` matrix-vector products."""
        small = self._matrix.shape[0] <= _DENSE_SYMMETRIC
        key = 0 if small else effort
        with self._lock:
            if key not in self._known:
                self._known[key] = self._dense() if small else self._lanczos(effort)
            return self._known[key]

    def _dense(self) -> Interval:
        values = np.linalg.eigvalsh(self._matrix.toarray())[:-1]
        return Interval(values[0], values[-1], True) if len(values) else Interval(0.0, 0.0, True)

    def _lanczos(self, effort: int) -> Interval:
        from scipy.linalg import eigvalsh_tridiagonal

        if self._vectors is None:
            start = np.random.default_rng(0).standard_normal(self._matrix.shape[0])
            start -= start.mean()
            self._vectors = 0, np.zeros_like(start), start / np.linalg.norm(start)
        done, previous, current = self._vectors
        del self._steps[done:]  # Ctrl-C may have landed between the last two assignments below.
        beta = self._steps[-1][1] if done else 1.0
        while done < effort and beta > 1e-10:
            following = self._matrix @ current - beta * previous
            alpha = (following * current).sum()
            following -= alpha * current
            following -= following.mean()
            beta = np.sqrt((following * following).sum())
            done, previous, current = done + 1, current, following / (beta or 1.0)
            self._steps.append((alpha, beta))
            self._vectors = done, previous, current
        alphas, betas = np.transpose(self._steps[:effort])
        lowest, highest = (
            eigvalsh_tridiagonal(alphas, betas[:-1], select="i", select_range=(k, k))[0]
            for k in (0, len(alphas) - 1)
        )
        return Interval(lowest, highest, betas[-1] <= 1e-10)

    def gap(self) -> float:
        """One minus the second largest modulus, to about six digits."""
        effort, previous = MIN_EFFORT, np.inf
        while True:
            lowest, highest, exact = self.interval(effort)
            gap = 1 - max(highest, -lowest)
            if exact or previous - gap <= 1e-6 * gap + 1e-14:
                return max(float(gap), 0.0)
            effort, previous = 2 * effort, gap


def general_gap(weights: Matrix) -> float:
    """One minus the second largest modulus among the eigenvalues of any mixing matrix."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    n = weights.shape[0]
    if n <= _DENSE_GENERAL:
        values = np.linalg.eigvals(weights.toarray())
    else:
        start = np.random.default_rng(0).random(n)
        try:
            values = eigs(weights, 6, v0=start, ncv=60, maxiter=300, tol=1e-10)[0]
        except ArpackNoConvergence:
            raise RuntimeError(
                f"the spectral gap of this directed network of {n:,} agents is too small to resolve"
            ) from None
    return max(float(1 - np.sort(abs(values))[-2]), 0.0)


def symmetric_part(weights: Matrix) -> Matrix:
    return sparse.csr_array((weights + weights.T) / 2)
