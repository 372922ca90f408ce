"""Large matrices in few variables, solved on subspaces.

S >= 0 implies V' S V >= 0 for any V, so a subspace is to a large matrix what a working set is to
many small ones. It takes in the lowest eigenvectors at each solution, and drops idle ones, until
the matrix holds there. A dual Y of the small inequality is the dual V Y V' of the large one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from flockopt._result import Status
from flockopt.lmi._constraints import unpacked
from flockopt.lmi._exact import certificates, effort
from flockopt.lmi._exact.accuracy import cone_sizes
from flockopt.lmi._exact.goal import Answer, Goal
from flockopt.lmi._exact.program import Entries, Program
from flockopt_core.support.arrays import Floats

_SPARE = 0.3  # The share of the tolerance for the small program.
_NEW = 1e-10  # A vector that is this near to a subspace adds only rounding error to it.
_IDLE = 1e-4  # A direction whose dual is below this share of the largest may leave.
_PATIENCE = 8  # After so many passes, a subspace remembers the vectors of one pass more.


def answers(
    program: Program,
    goal: Goal,
    start: Floats,
    seconds: float,
    solve: Callable[[Program, Goal], Answer],
) -> Iterator[Answer]:
    """Unchecked answers, for as long as they are wanted and the subspaces change.

    It stops too when its estimates of what it has done add up to `seconds`.
    """
    large = program.kinds >= effort.least_for_subspaces(program.width)
    subspaces = [
        _Subspace(program, i, program.slack(start)) for i in np.flatnonzero(large).tolist()
    ]
    rest = _without(program, large)
    tighter = goal.rough(_SPARE * goal.tol, goal.atol and _SPARE * goal.atol)
    tighter = tighter._replace(spend=lambda seconds: None)  # The caller has counted them all.
    least_pass = effort.shape_of(program).by_subspaces() / (2 * effort.USUAL_PASSES)
    while seconds > 0 and not goal.is_late():
        small = _joined(rest, subspaces)
        answer = _lifted(solve(small, tighter), program, large, subspaces)
        if answer.claim == Status.INFEASIBLE:
            yield answer
            return

        is_ray = answer.claim == Status.UNBOUNDED
        slack = -program.A.times(answer.x) if is_ray else program.slack(answer.x)
        violations = np.array([subspace.screen(slack) for subspace in subspaces])
        allowed = certificates.CERTAIN if is_ray else max(goal.tol, certificates.SHARP)
        is_near = (violations <= allowed * cone_sizes(program, answer.x)[large]).all()
        widened = [subspace.exchange() for subspace in subspaces]
        if is_near or not any(widened):
            yield answer
        if not any(widened):
            return
        seconds -= max(least_pass, effort.shape_of(small).whole())


class _Subspace:
    """One large matrix of a program, in balanced units, with the basis V."""

    def __init__(self, program: Program, i: int, slack: Floats) -> None:
        self.rows, self._size = slice(*program.starts[i : i + 2]), int(program.kinds[i])
        self._by_row, self._weights = program.units.by_row[self.rows], program.weights[self.rows]
        self._rank, self._passes = effort.subspace_rank(program.width), 0
        self._halves = self._half_matrices(program)
        self.screen(slack)
        self.basis = self._binding = self._lowest
        self._recent: list[Floats] = []

    def _half_matrices(self, program: Program) -> sparse.csr_array:
        """A matrix L for each column of A and for b, in a stack. The column stands for L + L'."""
        A, p, first = program.A, self._size, self.rows.start
        A = A.take((A.row >= first) & (A.row < self.rows.stop))
        b = program.b[self.rows]
        row = np.append(A.row - first, np.arange(len(b)))
        column = np.append(A.column, np.full(len(b), program.width))
        i, j = np.tril_indices(p)
        factors = self._by_row / np.where(i == j, 2.0, self._weights)
        values = np.append(A.values, b) * factors[row]
        shape = (program.width + 1) * p, p
        return sparse.csr_array((values, (column * p + i[row], j[row])), shape)

    def screen(self, slack: Floats) -> float:
        """Its violation. The lowest eigenvectors are noted for the next exchange."""
        from scipy.linalg import eigh

        matrix = unpacked(slack[self.rows] * self._by_row / self._weights, self._size)
        values, self._lowest = eigh(matrix, subset_by_index=(0, self._rank - 1))
        self._violation = -float(values[0])
        return self._violation

    def exchange(self) -> bool:
        """Take in the lowest eigenvectors if there is a violation, and say if any was new."""
        new, V = self._lowest, self.basis
        if self._violation <= 0 or np.linalg.norm(new - V @ (V.T @ new)) < _NEW:
            return False
        self._passes += 1
        self._recent = [*self._recent, new][-2 - self._passes // _PATIENCE :]
        spanning = np.column_stack([self._binding, *self._recent])
        left, singular, _ = np.linalg.svd(spanning, full_matrices=False)
        self.basis = self._binding = left[:, singular > _NEW]
        return True

    def restricted(self) -> Floats:
        """The rows of [A, b] on the subspace."""
        V = self.basis
        halves = V.T @ (self._halves @ V).reshape(-1, *V.shape)
        i, j = np.tril_indices(V.shape[1])
        return ((halves[:, i, j] + halves[:, j, i]) * np.where(i == j, 1.0, np.sqrt(2))).T

    def lifted(self, dual: Floats) -> Floats:
        """The rows of V Y V'. It also notes the directions that bind, which must stay."""
        V = self.basis
        Y = unpacked(dual / self._weights[: len(dual)], V.shape[1])
        if Y.any() and np.isfinite(Y).all():
            values, vectors = np.linalg.eigh(Y)
            self._binding = V @ vectors[:, values > _IDLE * values[-1]]
        return (V @ Y @ V.T)[np.tril_indices(self._size)] * self._weights * self._by_row


def _without(program: Program, dropped: np.ndarray) -> Program:
    kinds, rows, kept = (
        program.kinds[~dropped],
        program.rows[~dropped],
        ~dropped.repeat(program.rows),
    )
    return replace(program, A=program.A.rows(kept), b=program.b[kept], kinds=kinds, rows=rows)


def _joined(rest: Program, subspaces: list[_Subspace]) -> Program:
    """The other cones, and then the large matrices on their subspaces."""
    table = np.vstack([subspace.restricted() for subspace in subspaces])
    sizes = np.array([subspace.basis.shape[1] for subspace in subspaces])
    return replace(
        rest,
        A=Entries.stacked([rest.A, Entries.of(table[:, :-1])], rest.width),
        b=np.append(rest.b, table[:, -1]),
        kinds=np.append(rest.kinds, sizes),
        rows=np.append(rest.rows, sizes * (sizes + 1) // 2),
    )


def _lifted(
    answer: Answer, program: Program, large: np.ndarray, subspaces: list[_Subspace]
) -> Answer:
    """An answer of the `_joined` program, as an unchecked one of the original."""
    z, s, kept = np.zeros(len(program.b)), np.zeros(len(program.b)), ~large.repeat(program.rows)
    at = int(kept.sum())
    z[kept], s[kept] = answer.z[:at], answer.s[:at]
    for subspace in subspaces:
        size = subspace.basis.shape[1]
        n_rows = size * (size + 1) // 2
        z[subspace.rows] = subspace.lifted(answer.z[at : at + n_rows])
        at += n_rows
    return Answer(answer.claim, answer.x, z, s)
