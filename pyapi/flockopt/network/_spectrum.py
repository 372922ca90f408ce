"""The extreme eigenvalues of a mixing matrix, which set how fast agents can agree."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from flockopt._running.group import Group
from flockopt.network._adjacency import Matrix
from flockopt.network._layout import Layout
from flockopt_core.support.arrays import Floats

_DENSE_SYMMETRIC = 200
_DENSE_GENERAL = 1500
MIN_EFFORT = 64


class Operator(Protocol):
    """What is needed here of a `Mixing`."""

    group: Group
    n_own: int
    n_total: int

    @property
    def layout(self) -> Layout: ...
    def dense(self) -> Floats: ...
    def multiplier(self) -> Callable[[Floats], Floats]: ...


class Interval(NamedTuple):
    """The lowest and highest eigenvalues, apart from the 1 that belongs to agreement."""

    lowest: float
    highest: float
    exact: bool


def scattered(mixing: Operator) -> Floats:
    """A number for each own row, with no pattern and a mean of zero, however agents are split."""
    words = (mixing.layout.ids[: mixing.n_own] + 1).astype(np.uint64)
    for factor in 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:
        words = (words ^ words >> 31) * factor
    values = words / 2.0**64
    return values - mixing.group.mean(values)


class Spectrum:
    """Estimates, at a chosen effort, the spectrum of a symmetric doubly stochastic matrix.

    Resolving the second eigenvalue takes a number of products that grows with the network's
    diameter. A solver must not pay that before its first round, so it asks for a little effort
    and comes back for more as its own run grows. `scipy.sparse.linalg.eigsh` cannot be resumed
    and gives nothing when cut short, hence the plain Lanczos recurrence here. Its estimates lie
    inside the true interval, and depend on `effort` alone, not on earlier calls.
    """

    def __init__(self, mixing: Operator) -> None:
        self._mixing = mixing
        self._lock = threading.Lock()
        self._known: dict[int, Interval] = {}
        self._steps: list[tuple[float, float]] = []
        self._vectors: tuple[int, Any, Any] | None = None

    def interval(self, effort: int) -> Interval:
        """The estimate after `effort` matrix-vector products."""
        small = self._mixing.n_total <= _DENSE_SYMMETRIC
        key = 0 if small else effort
        with self._lock:
            if key not in self._known:
                self._known[key] = self._dense() if small else self._lanczos(effort)
            return self._known[key]

    def _dense(self) -> Interval:
        values = np.linalg.eigvalsh(self._mixing.dense())[:-1]
        return Interval(values[0], values[-1], True) if len(values) else Interval(0.0, 0.0, True)

    def _lanczos(self, effort: int) -> Interval:
        from scipy.linalg import eigvalsh_tridiagonal

        times, group = self._mixing.multiplier(), self._mixing.group
        if self._vectors is None:
            start = scattered(self._mixing)
            self._vectors = 0, np.zeros_like(start), start / np.sqrt(group.total((start**2).sum()))
        done, previous, current = self._vectors
        del self._steps[done:]  # Ctrl-C may have landed between the last two assignments below.
        beta = self._steps[-1][1] if done else 1.0
        while done < effort and beta > 1e-10:
            following = times(current) - beta * previous
            alpha = float(group.total((following * current).sum()))
            following -= alpha * current
            following -= group.mean(following)
            beta = float(np.sqrt(group.total((following * following).sum())))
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
