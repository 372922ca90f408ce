"""Large matrices in few variables, for which an interior-point method would not fit or finish.

H(x) <= 0 implies V' H(x) V <= 0 for any V, so a subspace is to a large matrix what a working set is
to many small ones. It takes in the leading eigenvectors at each solution until the matrix holds
there. A dual Y of the small inequality is the dual V Y V' of the large one.
"""

from time import perf_counter

import numpy as np
from scipy import sparse

from flockopt._result import Status
from flockopt.lmi._active_set import ActiveSet, Solution, Terms
from flockopt.lmi._clarabel import CERTAIN
from flockopt.lmi._constraints import Constraints, is_sparse, unpacked
from flockopt.lmi._geometry import Geometry
from flockopt.lmi._program import Problem
from flockopt_core.arrays import Floats

_LARGE = 40  # Clarabel's time grows with the sixth power of the size, and is seconds from here.
_NEW = 1e-10  # A vector that is this near to a subspace adds only rounding error to it.
_SPARE = 0.3  # The share of the tolerance for the small problem, and for what it leaves out.


def solve_in_subspaces(problem: Problem, terms: Terms, x: Floats, nit: int) -> Solution:
    """`ActiveSet.solve`, on subspaces of the matrices that are large enough to gain by it."""
    constraints = problem.constraints
    # Some optimal dual has a rank r with r (r + 1) / 2 <= dim.
    step = int(np.sqrt(2 * constraints.dim)) + 2
    large = np.flatnonzero(constraints.sizes > max(_LARGE, 4 * step)).tolist()
    if not large:
        return ActiveSet(problem, terms, nit).solve(x)

    blocks = {i: _Block(constraints, i) for i in large}
    for block in blocks.values():
        block.widen(x, 1.0, step, -np.inf)
    goal = terms.goal
    inner = terms._replace(goal=goal._replace(tol=_SPARE * goal.tol))
    while True:
        small = problem._replace(constraints=_restricted(constraints, blocks))
        found = ActiveSet(small, inner, nit).solve(x)
        x, nit = found.x, found.nit
        found = found._replace(duals=_lifted(found.duals, small.constraints, blocks))
        if found.claim == Status.INFEASIBLE:
            return found
        if nit >= terms.max_iter or perf_counter() >= goal.deadline:
            return found._replace(status=terms.limit(nit), feasible=False)
        open_ray = found.ray is not None and any(
            [block.widen(found.ray, 0.0, step, _SPARE * CERTAIN) for block in blocks.values()]  # noqa: C419
        )
        if not open_ray and (finished := _finished(problem, terms, found, blocks)):
            return finished
        if not any([open_ray, *(block.widen(x, 1.0, step, 0.0) for block in blocks.values())]):
            return ActiveSet(problem, terms, nit).solve(x)


def _finished(
    problem: Problem, terms: Terms, found: Solution, blocks: "dict[int, _Block]"
) -> Solution | None:
    """The small problem's solution as one of the large, if it is good enough for that."""
    goal, x = terms.goal, found.x
    errors = [block.spectrum(x, 1.0)[0][-1] for block in blocks.values()]
    if max(errors) <= 0:
        return found
    if max(errors) > _SPARE * goal.tol:
        return None
    if terms.max_violation is None:
        point, rise = x, problem.value(x) - found.lower_bound
        duals = found.duals[len(found.duals) - len(problem.constraints.constant) :]
        rise += sum(block.price(duals, x) for block in blocks.values())
    else:
        units = Geometry.fitted(problem.constraints, None, False).units
        if (polished := terms.polished(problem.constraints, units, x)) is None:
            return None
        point, rise = polished, problem.value(polished) - found.lower_bound
    before = problem.value(x) - found.lower_bound
    allowed = max(goal.tol * abs(problem.value(point)), goal.atol or 0.0, before / _SPARE)
    return found._replace(x=point) if rise <= allowed or found.ray is not None else None


class _Block:
    """One large matrix, with its basis V."""

    def __init__(self, constraints: Constraints, i: int) -> None:
        self.rows, self.size = slice(*constraints.starts[i : i + 2]), int(constraints.sizes[i])
        self.constant, self.matrix = constraints.constant[self.rows], constraints.matrix[self.rows]
        self.basis = np.empty((self.size, 0))

    def spectrum(self, x: Floats, constant: float) -> tuple[Floats, Floats]:
        """Rising eigenvalues, relative to the matrix's terms, and eigenvectors; 0 is for a ray."""
        terms = (constant * abs(self.constant) + abs(self.matrix) @ abs(x)).max() or 1.0
        rows = (constant * self.constant + self.matrix @ x) / terms
        return np.linalg.eigh(unpacked(rows, self.size))

    def price(self, duals: Floats, x: Floats) -> float:
        """To first order, what it would cost to remove the violation at x."""
        largest = np.linalg.eigvalsh(unpacked(self.constant + self.matrix @ x, self.size))[-1]
        return float(max(largest, 0.0) * unpacked(duals[self.rows], self.size).trace())

    def widen(self, x: Floats, constant: float, step: int, allowed: float) -> bool:
        """Take in the leading eigenvectors if there is a violation, and say if any was new."""
        values, vectors = self.spectrum(x, constant)
        if values[-1] <= allowed:
            return False
        both = np.column_stack([self.basis, vectors[:, -step:]])
        left, singular, _ = np.linalg.svd(both, full_matrices=False)
        before, self.basis = self.basis.shape[1], left[:, singular > _NEW]
        return self.basis.shape[1] > before

    def restricted(self) -> Floats:
        """The rows of V' H V, with the constant as column 0."""
        V, lower = self.basis, np.tril_indices(self.basis.shape[1])
        columns = self.matrix.T.tocsr() if is_sparse(self.matrix) else self.matrix.T
        each = (row.toarray().ravel() if is_sparse(row) else row for row in columns)
        return np.transpose(
            [(V.T @ unpacked(c, self.size) @ V)[lower] for c in (self.constant, *each)]
        )


def _restricted(constraints: Constraints, blocks: dict[int, _Block]) -> Constraints:
    """The other constraints, and then the large ones on their subspaces."""
    rest = constraints.subset(np.setdiff1d(np.arange(constraints.count), list(blocks)))
    rows = np.vstack([block.restricted() for block in blocks.values()])
    sizes = np.array([block.basis.shape[1] for block in blocks.values()])
    stack = sparse.vstack if is_sparse(rest.matrix) else np.vstack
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
        V = block.basis
        whole = V @ unpacked(part, V.shape[1]) @ V.T
        lifted = np.insert(lifted, n_fixed + block.rows.start, whole[np.tril_indices(block.size)])
    return lifted
