"""About how many seconds each way of solving a program takes.

The constants are rough fits to timings on one machine. Only the ratios matter, and a way that takes
much longer than its estimate hands over to the next. No clock is read, so a choice is repeatable.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flockopt.lmi._exact.problem import Problem, batch_size
from flockopt.lmi._exact.program import Program
from flockopt_core.lmi.blocks import schur_seconds
from flockopt_core.lmi.cones import POWER

SPLIT_ABOVE = 12  # Clarabel gains by splitting a sparse matrix of a larger size into cliques.
PASS = 4e-4  # What a pass of any loop takes, apart from its solver.
CUTS = 3  # How many cutting planes a pass adds, in batches.
USUAL_PASSES = 8  # Over the constraints, or over the eigenvectors of a large matrix.

_ITERATIONS = 16  # Of our kernel.
_MOSTLY_ZERO = 0.5  # With a smaller share of its entries in use, a matrix may split.


class Group(NamedTuple):
    """Some cones of one kind. The figures are those of a typical one."""

    kind: int
    number: float
    rows: float
    used_rows: float  # Those with coefficients.
    entries: float
    cliques: tuple[int, ...] = ()  # The sizes of the matrices that it splits into, if it does.
    is_fixed: bool = False  # Whether every working set holds all of them.


class Shape(NamedTuple):
    """All that the estimates know of a program."""

    groups: list[Group]
    width: int
    is_linear: bool

    def by_clarabel(self, *, split: bool = True) -> float:
        total = 1e-4
        for group in self.groups:
            per_row = group.entries / group.rows
            each = group.used_rows * (1.5e-6 + per_row * (3e-7 + 2.5e-8 * per_row))
            if group.kind > 1:
                for p in (split and group.cliques) or [group.kind]:
                    rows = p * (p + 1) / 2
                    each += 6e-5 + rows**2 * (2e-7 + 4e-10 * rows)
            total += group.number * each
        return total

    def by_kernel(self) -> float:
        """It takes only matrices, and a linear objective."""
        if not (self.is_linear and self.groups and all(group.kind > 0 for group in self.groups)):
            return math.inf
        iteration = self.width**2 * (6e-9 + 1.5e-11 * self.width)
        for p, number, _, used_rows, entries, *_ in self.groups:
            schur = min(schur_seconds(p, self.width, used_rows, entries))
            iteration += number * (schur + 3e-9 * entries + p * p * (8e-8 + 9e-10 * p))
        return 5e-5 + _ITERATIONS * iteration

    def by_subspaces(self) -> float:
        rank, large = subspace_rank(self.width), least_for_subspaces(self.width)
        if all(group.kind < large for group in self.groups):
            return math.inf
        size, one_pass, smaller = 3 * rank, 3 * PASS, []
        rows = size * (size + 1) / 2
        for group in self.groups:
            if group.kind < large:
                smaller.append(group)
                continue
            smaller.append(Group(size, group.number, rows, rows, rows * self.width))
            spectrum = group.kind**2 * (3e-8 + 1e-10 * group.kind)
            one_pass += group.number * (PASS + spectrum + (1e-8 + 1e-9 * size) * group.entries)
        small = self._replace(groups=smaller)
        return 2 * USUAL_PASSES * (one_pass + min(small.by_kernel(), small.by_clarabel()))

    def whole(self) -> float:
        return min(self.by_clarabel(), self.by_kernel(), self.by_subspaces())

    def screened(self, dim: int) -> float:
        """Some passes over cutting planes, and then two working sets of the largest cones.

        It is hopeful, since a search that takes too long hands over.
        """
        batch = batch_size(dim)
        most_cuts = 2 * CUTS * batch
        cuts = self._replace(groups=[Group(1, most_cuts, 1, 1, dim)])
        fixed, working, room, screen = [], [], 1.5 * batch, 0.0
        for group in sorted(self.groups, key=lambda group: -group.rows):
            if group.is_fixed:
                fixed.append(group)
                continue
            working.append(group._replace(number=min(group.number, room)))
            room -= working[-1].number
            screen += group.number * (5e-10 * group.entries + 3e-10 * group.kind**3)
            screen += min(group.number, most_cuts) * group.kind**2 * (1e-7 + 2e-9 * group.kind)
        one_pass = PASS + screen + cuts._replace(groups=cuts.groups + fixed).whole()
        return USUAL_PASSES / 2 * one_pass + 2 * self._replace(groups=working + fixed).whole()


def subspace_rank(width: int) -> int:
    """Some optimal dual of a matrix in so many variables has a lower rank than this."""
    return math.isqrt(2 * width) + 1


def least_for_subspaces(width: int) -> int:
    """The subspace of a smaller matrix than this would be most of the space."""
    return 4 * subspace_rank(width)


def screening_pays(problem: Problem | Program) -> bool:
    if isinstance(problem, Problem):
        count, dim = problem.constraints.count, problem.constraints.dim
    else:
        count, dim = int(np.count_nonzero(problem.kinds >= 0)), problem.width
    if count <= 3 * batch_size(dim):
        return False
    shape = shape_of(problem)
    return shape.screened(dim) < shape.whole()


def shape_of(problem: Problem | Program) -> Shape:
    """A problem is judged by a sample of its constraints."""
    if isinstance(problem, Program):
        return Shape(_groups(problem, 0, len(problem.kinds)), problem.width, problem.P is None)
    sample, groups = problem.sample, []
    n_fixed = 0 if problem.cones is None else len(problem.cones.kinds)
    if n_fixed:
        groups = [group._replace(is_fixed=True) for group in _groups(sample, 0, n_fixed)]
    numbers = np.bincount(problem.constraints.sizes).tolist()
    for group in _groups(sample, n_fixed, len(sample.kinds)):
        groups.append(group._replace(number=numbers[group.kind]))
    return Shape(groups, sample.width, sample.P is None)


def _groups(program: Program, first: int, end: int) -> list[Group]:
    """Of a run of its cones."""
    labels = program.kinds[first:end] - POWER  # So that none is negative.
    label_of_row = labels.repeat(program.rows[first:end])
    entries_of_row = np.bincount(program.A.row, minlength=len(program.b))
    in_run = entries_of_row[program.starts[first] : program.starts[end]]
    totals = [np.bincount(label_of_row, weights).tolist() for weights in (None, in_run > 0, in_run)]
    groups = []
    for label, number in enumerate(np.bincount(labels).tolist()):
        if not number:
            continue
        kind, (rows, used_rows, entries) = label + POWER, (it[label] / number for it in totals)
        cliques: tuple[int, ...] = ()
        if kind > SPLIT_ABOVE and used_rows < _MOSTLY_ZERO * rows:
            i = first + (labels == label).argmax()
            part = slice(*program.starts[i : i + 2])
            cliques = _cliques((entries_of_row[part] > 0) | (program.b[part] != 0), kind)
        groups.append(Group(kind, number, rows, used_rows, entries, cliques, is_fixed=kind < 0))
    return groups


def _cliques(in_use: np.ndarray, p: int) -> tuple[int, ...]:
    """The sizes of the cliques in a chordal extension of a matrix, from its lower triangle.

    They are the columns of its Cholesky factor, but for those that lie within an earlier one.
    """
    from scipy.sparse.linalg import splu

    if in_use.mean() > _MOSTLY_ZERO:
        return ()
    packed, diagonal = in_use.nonzero()[0], np.arange(p)
    i = (diagonal * (diagonal + 1) // 2).searchsorted(packed, side="right") - 1
    j = packed - i * (i + 1) // 2
    values = np.append(np.full(2 * len(i), -1.0), np.full(p, p + 2.0))
    places = np.concatenate([i, j, diagonal]), np.concatenate([j, i, diagonal])
    matrix = sparse.csc_matrix((values, places), (p, p))
    factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).L
    factor.sort_indices()
    lengths = np.diff(factor.indptr)
    children = (lengths > 1).nonzero()[0]
    parents = factor.indices[factor.indptr[children] + 1]
    is_maximal = np.ones(p, bool)
    is_maximal[parents[lengths[children] > lengths[parents]]] = False
    return tuple(lengths[is_maximal].tolist())
