"""Large matrices in few variables, for which an interior-point method would not fit or finish.

H(x) <= 0 implies V' H(x) V <= 0 for any V, so a subspace is to a large matrix what a working set is
to many small ones. It takes in the leading eigenvectors at each solution, and drops idle ones,
until the matrix holds there. A dual Y of the small inequality is the dual V Y V' of the large one.
"""

import math
from itertools import chain
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._result import Status
from flockopt.lmi._active_set import ActiveSet, Solution, Terms
from flockopt.lmi._constraints import Constraints, is_sparse, unpacked
from flockopt.lmi._geometry import Geometry
from flockopt.lmi._goal import CERTAIN
from flockopt.lmi._program import Problem
from flockopt_core.arrays import Floats

_LARGE = 40  # Clarabel's time grows with the sixth power of the size, and is seconds from here.
_SPARE = 0.3  # The share of the tolerance for the small problem, and for what it leaves out.
_NEW = 1e-10  # A vector that is this near to a subspace adds only rounding error to it.
_IDLE = 1e-4  # A direction whose dual is below this share of the largest may leave.
_PATIENCE = 8  # After so many passes, a subspace remembers the vectors of one pass more.


def solve_in_subspaces(problem: Problem, terms: Terms, x: Floats, nit: int) -> Solution:
    """`ActiveSet.solve`, on subspaces of the matrices that are large enough to gain by it."""
    constraints, goal = problem.constraints, terms.goal
    rank = math.isqrt(2 * constraints.dim) + 1  # Some optimal dual has a lower rank than this.
    large = (constraints.sizes > max(_LARGE, 6 * rank)).nonzero()[0].tolist()
    if not large:
        return ActiveSet(problem, terms, nit).solve(x)

    blocks = {i: _Block(constraints, i, rank, x) for i in large}
    tighter = goal._replace(tol=_SPARE * goal.tol, atol=goal.atol and _SPARE * goal.atol)
    while True:
        small = problem._replace(constraints=_restricted(constraints, blocks))
        found = ActiveSet(small, terms._replace(goal=tighter), nit).solve(x)
        found = found._replace(duals=_lifted(found.duals, small.constraints, blocks))
        x, nit, ray = found.x, found.nit, found.ray
        if found.claim == Status.INFEASIBLE:
            return found
        widened = [ray is not None and block.widen(ray, is_ray=True) for block in blocks.values()]
        if not any(widened) and (finished := _finished(problem, terms, found, blocks)):
            return finished
        if nit >= terms.max_iter or perf_counter() >= goal.deadline:
            return found._replace(status=terms.limit(nit), error=1.0, feasible=False, ray=None)
        widened += [block.widen(x) for block in blocks.values()]
        if not any(widened):
            return ActiveSet(problem, terms, nit).solve(x)


class _Block:
    """One large matrix, with its basis V. It takes in `rank` vectors at a time."""

    def __init__(self, constraints: Constraints, i: int, rank: int, x: Floats) -> None:
        self.rows, self.size = slice(*constraints.starts[i : i + 2]), int(constraints.sizes[i])
        self._constant = constraints.constant[self.rows]
        self._matrix, self._rank, self._passes = constraints.matrix[self.rows], rank, 0
        self.basis = self._binding = self.spectrum(x)[1][:, -rank:]
        self._recent: list[Floats] = []
        self.price = 0.0  # To first order, what it costs to lower all the eigenvalues by one.

    def spectrum(self, x: Floats, is_ray: bool = False) -> tuple[Floats, Floats, float]:
        """Rising eigenvalues, their vectors, and the size of the terms in the matrix."""
        constant = self._constant * (not is_ray)
        values, vectors = np.linalg.eigh(unpacked(constant + self._matrix @ x, self.size))
        return values, vectors, (abs(constant) + abs(self._matrix) @ abs(x)).max()

    def widen(self, x: Floats, is_ray: bool = False) -> bool:
        """Take in the leading eigenvectors if there is a violation, and say if any was new."""
        values, vectors, size = self.spectrum(x, is_ray)
        new, V = vectors[:, -self._rank :], self.basis
        allowed = _SPARE * CERTAIN * size * is_ray
        if values[-1] <= allowed or np.linalg.norm(new - V @ (V.T @ new)) < _NEW:
            return False
        self._passes += 1
        self._recent = [*self._recent, new][-2 - self._passes // _PATIENCE :]
        spanning = np.column_stack([self._binding, *self._recent])
        left, singular, _ = np.linalg.svd(spanning, full_matrices=False)
        self.basis = self._binding = left[:, singular > _NEW]
        return True

    def restricted(self) -> Floats:
        """The rows of V' H V, with the constant as column 0."""
        V, lower = self.basis, np.tril_indices(self.basis.shape[1])
        terms = columns = self._matrix.T
        if is_sparse(columns):
            terms = (columns[[j]].toarray()[0] for j in range(columns.shape[0]))
        each = chain([self._constant], terms)
        return np.transpose([(V.T @ unpacked(term, self.size) @ V)[lower] for term in each])

    def lifted(self, dual: Floats) -> Floats:
        """The rows of V Y V'. It also notes the directions that bind, which must stay."""
        Y = unpacked(dual, self.basis.shape[1])
        if Y.any() and np.isfinite(Y).all():
            values, vectors = np.linalg.eigh(Y)
            self._binding = self.basis @ vectors[:, values > _IDLE * values[-1]]
        self.price = float(Y.trace())
        return (self.basis @ Y @ self.basis.T)[np.tril_indices(self.size)]


def _finished(
    problem: Problem, terms: Terms, found: Solution, blocks: dict[int, _Block]
) -> Solution | None:
    """The small problem's solution as one of the large, if it is good enough for that."""
    x, rise = found.x, 0.0
    for block in blocks.values():
        values, _, size = block.spectrum(x)
        if values[-1] > max(_SPARE * terms.goal.tol * size, terms.max_violation or 0.0):
            return None
        rise += max(values[-1], 0.0) * block.price
    if terms.max_violation is not None and found.feasible:
        units = Geometry.fitted(problem.constraints, None, False).units
        if (polished := terms.polished(problem.constraints, units, x)) is None:
            return None
        x, rise = polished, abs(problem.value(polished) - problem.value(x))
    error = found.error + (rise / found.scale if rise and found.ray is None else 0.0)
    usable = error <= terms.goal.tol or found.status != Status.CONVERGED
    return found._replace(x=x, error=error) if usable else None


def _restricted(constraints: Constraints, blocks: dict[int, _Block]) -> Constraints:
    """The other constraints, and then the large ones on their subspaces."""
    rest = constraints.subset(np.setdiff1d(np.arange(constraints.count), list(blocks)))
    rows = np.vstack([block.restricted() for block in blocks.values()])
    sizes = np.array([block.basis.shape[1] for block in blocks.values()])
    stack: Any = sparse.vstack if is_sparse(rest.matrix) else np.vstack
    return Constraints(
        np.r_[rest.constant, rows[:, 0]],
        stack([rest.matrix, rows[:, 1:]]),
        np.r_[rest.sizes, sizes],
        np.r_[rest.rows, sizes * (sizes + 1) // 2],
    )


def _lifted(duals: Floats, small: Constraints, blocks: dict[int, _Block]) -> Floats:
    """Duals of `_restricted`, after those of any cones, as duals of the original."""
    n_fixed = len(duals) - len(small.constant)
    lifted, *parts = np.split(duals, n_fixed + small.starts[-1 - len(blocks) : -1])
    for block, part in zip(blocks.values(), parts, strict=True):
        lifted = np.insert(lifted, n_fixed + block.rows.start, block.lifted(part))
    return lifted
