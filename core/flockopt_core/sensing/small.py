"""Eigenvectors of the 2 by 2 and 3 by 3 matrices of this family."""

from math import copysign, sqrt

from numba import carray

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, kernel, on_stack, view

Tag = tuple[int, ...]


@kernel(fastmath=FUSED, inline=True)
def diagonalise(p: int, A: Floats, V: Floats) -> None:
    """Jacobi's method: A's diagonal becomes the eigenvalues, and V's rows their eigenvectors."""
    for i in range(p):
        for j in range(p):
            V[i, j] = i == j
    for _ in range(1 if p == 2 else 8):
        for i in range(p):
            for j in range(i + 1, p):
                off, half = A[i, j], (A[j, j] - A[i, i]) / 2
                if p == 2:  # A nudge in place of a branch lets loops over many matrices overlap.
                    half += copysign(1e-150, half)
                elif not abs(off) > 1e-17 * (abs(A[i, i]) + abs(A[j, j])):
                    continue
                radius = copysign(sqrt(half * half + off * off), half)
                inverse = 1 / sqrt(2 * radius * (half + radius))
                c, s = (half + radius) * inverse, off * inverse
                shift = 2 * radius * s * s  # radius - half, without the cancellation
                A[i, i] -= shift
                A[j, j] += shift
                A[i, j] = A[j, i] = 0.0
                for k in range(p):
                    V[i, k], V[j, k] = c * V[i, k] - s * V[j, k], s * V[i, k] + c * V[j, k]
                    if k != i and k != j:
                        A[i, k], A[j, k] = c * A[i, k] - s * A[j, k], s * A[i, k] + c * A[j, k]
                        A[k, i], A[k, j] = A[i, k], A[j, k]


@kernel(inline=True)
def least(p: int, A: Floats) -> int:
    """Where the least entry of A's diagonal is."""
    j = 0
    for k in range(1, p):
        j = k if A[k, k] < A[j, j] else j
    return j


@kernel(fastmath=FUSED, inline=True)
def form(p: int, V: Floats, j: int, k: int, D: Floats) -> float:
    """V[j] @ D @ V[k]."""
    total = 0.0
    for a in range(p):
        for b in range(p):
            total += V[j, a] * V[k, b] * D[a, b]
    return total


@kernel(fastmath=FUSED)
def decompose(tag: Tag, matrices: Floats, values: Floats, vectors: Floats) -> None:
    """The eigenvalues (k, p), in no order, and eigenvectors, as rows, of (k, p, p) matrices."""
    p, count = len(tag), len(matrices)
    A, vectors = carray(on_stack(9), (p, p)), view(vectors, (count, p, p))
    for k in range(count):
        for a in range(p):
            for b in range(p):
                A[a, b] = matrices[k, a, b]
        diagonalise(p, A, vectors[k])
        for a in range(p):
            values[k, a] = A[a, a]
