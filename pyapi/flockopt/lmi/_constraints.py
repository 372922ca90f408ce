"""Read matrix inequalities into the one packed form that the kernels take."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._input import checks
from flockopt.lmi._psd import require_symmetric, symmetry_tolerance
from flockopt_core.arrays import Floats, Ints
from flockopt_core.lmi.polyak import System

CONE = 0  # The size that marks a second-order cone.


def is_sparse(value: object) -> bool:
    return sparse.issparse(value)


class Constraints:
    """Constraint i is `rows[i]` consecutive rows of ``constant + matrix @ z``.

    `flockopt_core/lmi/polyak.pxd` says what the rows mean.
    """

    def __init__(
        self, constant: Floats, matrix: Any, sizes: Ints, rows: Ints | None = None
    ) -> None:
        self.count, self.dim = len(sizes), matrix.shape[1]
        self.constant, self.sizes = np.ascontiguousarray(constant), sizes.astype(np.int64)
        self.rows = self.sizes * (self.sizes + 1) // 2 if rows is None else rows
        self.starts = np.concatenate([[0], np.cumsum(self.rows)]).astype(np.int64)
        checks.fits_in_memory(40 * int(sizes.max(initial=0)) ** 2, "the largest constraint")
        if is_sparse(matrix) and 4 * matrix.nnz < matrix.shape[0] * self.dim:
            self.matrix: Any = sparse.csr_array(matrix)
            csr = self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.int32)
            self.system = System(
                self.dim, self.starts, self.sizes, self.constant, self.matrix.data, *csr
            )
        else:
            self.matrix = np.ascontiguousarray(matrix.toarray() if is_sparse(matrix) else matrix)
            self.system = System(
                self.dim, self.starts, self.sizes, self.constant, self.matrix, None, None
            )

    def _totals(self, per_row: Floats) -> Floats:
        return np.add.reduceat(per_row, self.starts[:-1]) if self.count else per_row

    @cached_property
    def scales(self) -> tuple[Floats, Floats]:
        """Factors for the constraints and for the variables that even out the coefficients.

        They undo whatever units either came in. What has no coefficient gets a factor of zero.
        """

        def reciprocal(totals: Floats) -> Floats:
            return 1 / np.where(totals > 1e-300, totals, np.inf)

        sizes, columns = abs(self.matrix), np.ones(self.dim)
        used = sizes > 0
        in_block, in_column = self._totals(used.sum(axis=1)), used.sum(axis=0)
        for _ in range(4):  # Make the mean size of the non-zeros one, in each block and column.
            blocks = reciprocal(self._totals(sizes @ columns))
            columns = reciprocal(np.repeat(blocks * in_block, self.rows) @ sizes) * in_column
        return blocks, columns

    def balanced(self) -> Any:
        """The matrix with both factors applied."""
        blocks, columns = self.scales
        return self.matrix * np.repeat(blocks, self.rows)[:, None] * columns

    def typical_reach(self, z: Floats) -> float:
        """How far the variables must move, in units of their factors, to change the constraints."""
        sizes = self._totals(abs(self.constant + self.matrix @ z)) * self.scales[0]
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0

    def worst(self, z: Floats, most: int) -> tuple[Floats, Floats]:
        """h+ and its gradient for the constraints that z violates most."""
        excess = self.system.violations(z)[0]
        failing = np.flatnonzero(excess)
        chosen = failing[np.argsort(excess[failing] * self.scales[0][failing])[-most:]]
        return excess[chosen], self.system.gradients(z, chosen)


def read(F0: Any, F: Any) -> Constraints:
    """F0 (m, p, p) with F (m, dim, p, p), one such constraint, or lists of any sizes."""
    if isinstance(F0, Constraints):
        return F0
    if is_sparse(F0) or _depth(F0) == 2:
        return _one(F0, F, "F0", "F")
    if isinstance(F0, np.ndarray) and isinstance(F, np.ndarray) and F.dtype != object:
        constants = _symmetric("F0", F0, ("m", *_square(F0)))
        m, p, _ = constants.shape
        return _packed(constants, _symmetric("F", F, (m, "dim", p, p)))
    for name, value in ("F0", F0), ("F", F):
        if not isinstance(value, list | tuple | np.ndarray) or _depth(value) == 0:
            raise TypeError(f"{name} must be an array or a list, got {checks.describe(value)}")
    if len(F0) != len(F) or len(F0) == 0:
        raise ValueError(f"F0 and F must list the same constraints, got {len(F0)} and {len(F)}")

    parts = [_one(F0[i], F[i], f"F0[{i}]", f"F[{i}]") for i in range(len(F0))]
    for i, part in enumerate(parts):
        if part.dim != parts[0].dim:
            raise ValueError(f"F[{i}] has {part.dim} variables, but F[0] has {parts[0].dim}")
    matrices = [part.matrix for part in parts]
    stack: Any = np.vstack
    if any(map(is_sparse, matrices)):
        stack, matrices = sparse.vstack, list(map(sparse.csr_array, matrices))
    return Constraints(
        np.concatenate([part.constant for part in parts]),
        stack(matrices),
        np.concatenate([part.sizes for part in parts]),
    )


def from_squares(constant: Floats, matrix: Any, sizes: Ints) -> tuple[Floats, Any]:
    """Pack rows that list whole matrices into the lower triangles of their symmetric parts."""
    first = np.cumsum(sizes**2) - sizes**2
    triangles = {p: np.tril_indices(p) for p in set(sizes.tolist())}
    lower, upper = (
        np.concatenate(
            [
                k + triangles[p][side] * p + triangles[p][1 - side]
                for k, p in zip(first, sizes, strict=True)
            ]
        )
        for side in (0, 1)
    )
    return constant[lower] / 2 + constant[upper] / 2, matrix[lower] / 2 + matrix[upper] / 2


def _depth(value: Any) -> int:
    ragged = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if isinstance(value, list | tuple) or ragged:
        return 1 + (_depth(value[0]) if len(value) else 0)
    return getattr(value, "ndim", 0)


def _square(value: np.ndarray) -> checks.Shape:
    return (value.shape[-1],) * 2 if value.ndim > 1 and value.shape[-1] else ("p", "p")


def _symmetric(name: str, value: Any, shape: checks.Shape) -> Floats:
    given = checks.real_array(name, value)
    checks.has_shape(name, given, shape)
    checks.fits_in_memory(24 * given.size, name)
    matrices = given.astype(np.float64, copy=False)
    require_symmetric(name, matrices, symmetry_tolerance(given.dtype))
    return matrices


def _packed(constants: Floats, coefficients: Floats) -> Constraints:
    m, dim, p, _ = coefficients.shape
    i, j = np.tril_indices(p)
    matrix = coefficients.transpose(0, 2, 3, 1)[:, i, j].reshape(-1, dim)
    return Constraints(constants[:, i, j].ravel(), matrix, np.full(m, p))


def _one(F0: Any, F: Any, constant_name: str, name: str) -> Constraints:
    given = checks.real_array(constant_name, F0.toarray() if is_sparse(F0) else F0)
    constant = _symmetric(constant_name, given, _square(given))
    p = len(constant)
    if isinstance(F, list | tuple) and any(map(is_sparse, F)):
        for j, item in enumerate(F):
            if np.shape(item) != (p, p):
                raise ValueError(f"{name}[{j}] must have shape {(p, p)}, got {np.shape(item)}")
        F = sparse.vstack([sparse.coo_array(item).reshape((1, p * p)) for item in F])
    if not is_sparse(F):
        return _packed(constant[None], _symmetric(name, F, ("dim", p, p))[None])

    checks.has_shape(name, F, ("dim", p * p))
    squares = checks.sparse_floats(name, F).T.tocsr()
    transposed = np.arange(p * p).reshape(p, p).T.ravel()
    skew, size = (
        abs(part).max(axis=0).toarray().ravel() for part in (squares - squares[transposed], squares)
    )
    if (bad := skew > symmetry_tolerance(F.dtype) * size).any():
        raise ValueError(f"{name}[{bad.argmax()}] must be symmetric")
    sizes = np.array([p])
    return Constraints(*from_squares(constant.ravel(), squares, sizes), sizes)
