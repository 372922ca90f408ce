"""Read matrix inequalities into the one packed form that the kernels take."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._input import checks, labels, nested
from flockopt._stored import (
    Field,
    Table,
    restored_matrix,
    stored_matrix,
)
from flockopt.lmi._psd import asymmetries, require_symmetric, symmetry_tolerance
from flockopt_core.lmi.polyak import System
from flockopt_core.lmi.prepare import identities, pack
from flockopt_core.support.arrays import Floats, Ints

_PIECE = 2**19  # How many coefficients are worked on at a time, so that temporaries stay small.
_TINY = 1e-300  # A smaller number may have no reciprocal.


def is_sparse(value: object) -> bool:
    return sparse.issparse(value)


# Of matrices only, which are all that a stepper can be given.
INEQUALITIES = Table(
    constant="constant", coefficients=Field("matrix", stored_matrix, restored_matrix), sizes="sizes"
)


class Constraints:
    """Constraint i is `rows[i]` consecutive rows of ``constant + matrix @ z``.

    `flockopt_core/lmi/screen.pxd` says what the rows mean.
    """

    def __init__(
        self, constant: Floats, matrix: Any, sizes: Ints, rows: Ints | None = None
    ) -> None:
        self.count, self.dim = len(sizes), matrix.shape[1]
        self.constant, self.sizes = np.ascontiguousarray(constant), np.asarray(sizes, np.int64)
        self.rows = self.sizes * (self.sizes + 1) // 2 if rows is None else rows
        self.starts = np.concatenate([[0], np.cumsum(self.rows)], dtype=np.int64)
        checks.fits_in_memory(40 * int(sizes.max(initial=0)) ** 2, "the largest constraint")
        if is_sparse(matrix) and 4 * matrix.nnz < matrix.shape[0] * self.dim:
            self.matrix: Any = sparse.csr_array(matrix)
            csr = self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.int32)
            self.system = System(
                self.dim, self.starts, self.sizes, self.constant, self.matrix.data, *csr
            )
        else:
            self.matrix = np.ascontiguousarray(_dense(matrix))
            self.system = System(
                self.dim, self.starts, self.sizes, self.constant, self.matrix, None, None
            )

    def with_constant(self, constant: Floats) -> "Constraints":
        return Constraints(constant, self.matrix, self.sizes, self.rows)

    def subset(self, chosen: Ints) -> "Constraints":
        """Some of the constraints, given in rising order."""
        if len(chosen) == self.count:
            return self
        taken = self.rows_of(chosen)
        parts = self.constant[taken], self.matrix[taken], self.sizes[chosen], self.rows[chosen]
        return Constraints(*parts)

    def loosened(self, amount: float) -> "Constraints":
        """With every eigenvalue lower by `amount`."""
        return self.with_constant(self.constant - amount * identities(self.sizes, self.rows))

    def rows_of(self, chosen: Ints) -> Ints:
        counts = self.rows[chosen]
        ends = counts.cumsum()
        return (self.starts[chosen + 1] - ends).repeat(counts) + np.arange(counts.sum())

    def _totals(self, per_row: Floats, part: slice = slice(0, None)) -> Floats:
        starts = self.starts[:-1][part] - self.starts[part.start]
        return np.add.reduceat(per_row, starts) if len(starts) else per_row

    def _pieces(self) -> Iterator[tuple[slice, Any]]:
        """Runs of constraints, each with its rows of the matrix."""
        step = max(1, _PIECE * self.count // max(self.matrix.size, 1))
        for first in range(0, max(self.count, 1), step):
            end = min(first + step, self.count)
            yield slice(first, end), self.matrix[self.starts[first] : self.starts[end]]

    @cached_property
    def scales(self) -> tuple[Floats, Floats]:
        """Factors for the constraints and for the variables that even out the coefficients.

        They undo whatever units either came in. What has no coefficient gets a factor of zero.
        """

        def reciprocal(totals: Floats) -> Floats:
            return 1 / np.where(totals > _TINY, totals, np.inf)

        blocks, columns = np.empty(self.count), np.ones(self.dim)
        in_block, in_column = np.empty(self.count), np.zeros(self.dim)
        for part, matrix in self._pieces():
            used = matrix != 0
            in_block[part] = self._totals(used.sum(axis=1), part)
            in_column += used.sum(axis=0)
        for _ in range(4):  # Make the mean size of the non-zeros one, in each block and column.
            totals = np.zeros(self.dim)
            for part, matrix in self._pieces():
                sizes = abs(matrix)
                blocks[part] = reciprocal(self._totals(sizes @ columns, part))
                totals += np.repeat(blocks[part] * in_block[part], self.rows[part]) @ sizes
            columns = reciprocal(totals) * in_column
        return blocks, columns

    def gram(self) -> Floats:
        """``B.T @ B``, where B is the matrix with both factors applied."""
        (blocks, columns), total = self.scales, np.zeros((self.dim, self.dim))
        for part, matrix in self._pieces():
            balanced = matrix * np.repeat(blocks[part], self.rows[part])[:, None] * columns
            total += _dense(balanced.T @ balanced)
        return total

    def typical_reach(self, z: Floats) -> float:
        """How far the variables must move, in units of their factors, to change the constraints."""
        sizes = self._totals(abs(self.constant + self.matrix @ z)) * self.scales[0]
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0

    def violation(self, z: Floats) -> float:
        """The largest eigenvalue of any constraint that fails at z, or 0 if none does."""
        return float(self.system.violations(z)[1].max(initial=0.0))

    def worst(self, z: Floats, most: int) -> tuple[Floats, Floats]:
        """h+ and its gradient for the constraints that z violates most."""
        excess = self.system.violations(z)[0]
        chosen = excess.nonzero()[0]
        if len(chosen) > most:
            chosen = chosen[np.argsort(excess[chosen] * self.scales[0][chosen])[-most:]]
        return excess[chosen], self.system.gradients(z, chosen)

    def as_matrices(self, triangles: Floats) -> Floats | list[Floats]:
        """One matrix for each constraint, from values for its rows; an array if the sizes agree."""
        if (self.sizes == self.sizes[0]).all():
            return unpacked(triangles.reshape(self.count, -1), self.sizes[0])
        return list(map(unpacked, np.split(triangles, self.starts[1:-1]), self.sizes))


def unpacked(triangles: Floats, p: int) -> Floats:
    """Symmetric p by p matrices, from their lower triangles on the last axis."""
    return triangles.take(_positions(p), axis=-1)


@lru_cache(maxsize=16)
def _positions(p: int) -> Ints:
    high, low = (pick.outer(np.arange(p), np.arange(p)) for pick in (np.maximum, np.minimum))
    return high * (high + 1) // 2 + low


def read(F0: Any, F: Any) -> Constraints:
    """F0 (m, p, p) with F (m, dim, p, p), one such constraint, or lists of any sizes."""
    if isinstance(F0, Constraints):
        return F0
    if is_sparse(F0) or nested.depth(F0) == 2:
        return Constraints(*_one(F0, F, "F0", "F"))
    if isinstance(F0, np.ndarray) and isinstance(F, np.ndarray) and F.dtype != object:
        constant = _packed("F0", F0, ("m", *_square(F0)), stacked=True)
        m, p, _ = F0.shape
        matrix = _packed("F", F, (m, "dim", p, p), stacked=True)
        return Constraints(constant.ravel(), matrix, np.full(m, p))
    for name, value in ("F0", F0), ("F", F):
        if not isinstance(value, list | tuple | np.ndarray) or nested.depth(value) == 0:
            raise TypeError(f"{name} must be an array or a list, got {checks.describe(value)}")
    if len(F0) != len(F) or len(F0) == 0:
        raise ValueError(f"F0 and F must list the same constraints, got {len(F0)} and {len(F)}")

    parts = [_one(F0[i], F[i], f"F0[{i}]", f"F[{i}]") for i in range(len(F0))]
    constants, matrices, sizes = zip(*parts, strict=True)
    dim = matrices[0].shape[1]
    for i, matrix in enumerate(matrices):
        if matrix.shape[1] != dim:
            raise ValueError(f"F[{i}] has {matrix.shape[1]} variables, but F[0] has {dim}")
    stack: Any = np.vstack
    if any(map(is_sparse, matrices)):
        stack, matrices = sparse.vstack, tuple(map(sparse.csr_array, matrices))
    return Constraints(np.concatenate(constants), stack(matrices), np.concatenate(sizes))


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if is_sparse(matrix) else matrix


def _square(value: np.ndarray) -> checks.Shape:
    return (value.shape[-1],) * 2 if value.ndim > 1 and value.shape[-1] else ("p", "p")


def _packed(name: str, value: Any, shape: checks.Shape, *, stacked: bool = False) -> Floats:
    """Symmetric matrices as columns of lower triangles. If `stacked`, axis 0 is the constraint."""
    given = checks.real_array(name, value)
    checks.has_shape(name, given, shape)
    checks.fits_in_memory(12 * given.size, name)
    stack = given if stacked else given[None]
    stack = stack if stack.ndim == 4 else stack[:, None]
    m, dim, p, _ = stack.shape
    out, step = np.empty((m, p * (p + 1) // 2, dim)), max(1, _PIECE // stack[0].size)
    for first in range(0, m, step):
        piece = np.require(stack[first : first + step], np.float64, ["C", "A"])
        if not pack(piece, out[first : first + step]):
            tolerance = symmetry_tolerance(given.dtype)
            if not checks.is_finite(piece) or asymmetries(piece, tolerance).any():
                require_symmetric(name, given.astype(np.float64, copy=False), tolerance)
    return out.reshape(-1, dim)


def _one(F0: Any, F: Any, constant_name: str, name: str) -> tuple[Floats, Any, Ints]:
    if type(F0) is not np.ndarray or type(F) is not np.ndarray:
        if labels.of(F).rows is not None and nested.depth(F) == 3:
            raise TypeError(f"{name} must be an array or a list, in the order of the variables")
        names = labels.first([*labels.of(F0), *labels.of(F)[1:]])
        F0, F = labels.square(constant_name, F0, names), labels.square(name, F, names)
    given = checks.real_array(constant_name, _dense(F0))
    constant = _packed(constant_name, given, _square(given)).ravel()
    p = len(given)
    if isinstance(F, list | tuple) and any(map(is_sparse, F)):
        checks.unmasked(name, F)
        for j, item in enumerate(F):
            if np.shape(item) != (p, p):
                raise ValueError(f"{name}[{j}] must have shape {(p, p)}, got {np.shape(item)}")
        F = sparse.vstack([sparse.coo_array(item).reshape((1, p * p)) for item in F])
    if not is_sparse(F):
        return constant, _packed(name, F, ("dim", p, p)), np.array([p])

    checks.has_shape(name, F, ("dim", p * p))
    squares = checks.sparse_floats(name, F).T.tocsr()
    transposed = np.arange(p * p).reshape(p, p).T.ravel()
    skew, size = (
        abs(part).max(axis=0).toarray().ravel() for part in (squares - squares[transposed], squares)
    )
    for j in np.flatnonzero(skew > symmetry_tolerance(squares.dtype) * size).tolist():
        if asymmetries(squares[:, [j]].toarray().reshape(p, p), symmetry_tolerance(F.dtype)).any():
            raise ValueError(f"{name}[{j}] must be symmetric")
    lower = np.ravel_multi_index(np.tril_indices(p), (p, p))
    return constant, squares[lower] / 2 + squares[transposed[lower]] / 2, np.array([p])
