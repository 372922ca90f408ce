"""Data of which each agent holds its own number of rows."""

import sys
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from flockopt._input import checks, frames, labels
from flockopt._input.labels import Axes
from flockopt._loading.lazy import cached
from flockopt_core.linalg.scan import are_alike, end_to_end
from flockopt_core.support.arrays import Floats, Ints

_FEW = 100_000  # Numbers, of which a copy costs less than setting up a sparse product.


def _is_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _agents_parts(name: str, value: Any, ndim: int) -> Any:
    """A list with an item for each agent, or one array of `ndim` axes."""
    if type(value) is np.ndarray and value.ndim == ndim:
        return value
    if frames.is_foreign(type(value)):
        value = checks.real_array(name, value)
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()
    is_array = isinstance(value, np.ndarray)
    if is_array and value.ndim == ndim:
        return value
    if not (
        isinstance(value, list | tuple) or (is_array and value.dtype == object and value.ndim == 1)
    ):
        raise (ValueError if is_array else TypeError)(
            f"{name} must be a list with an array for each agent, or a {ndim}-D array with agents "
            f"on the first axis, got {checks.describe(value)}"
        )
    if len(value) == 0:
        raise ValueError(f"{name} must hold at least one agent, got none")
    return list(value)


def _filled(name: str, parts: list[Any], row_shape: checks.Shape) -> list[Any]:
    """The parts, checked for one shape of row, without the empty lists that have none."""
    filled = []
    for i, part in enumerate(parts):
        if part.shape != (0,):
            if part.shape[1:] != row_shape or not part.ndim:
                length = 0 if part.shape[:1] == (0,) else "k"
                checks.has_shape(f"{name}[{i}]", part, (length, *row_shape))
                row_shape = part.shape[1:]
            filled.append(part)
    if not filled and row_shape:
        raise ValueError(f"{name} is empty on every agent, so its dimension is unknown")
    return filled


@lru_cache(maxsize=8)
def even(n_agents: int, k: int) -> tuple[Ints, Ints]:
    """The counts and the starts for k rows each. Costs share them, and never change them."""
    return np.full(n_agents, k, np.int64), k * np.arange(n_agents + 1, dtype=np.int64)


def _read(name: str, value: Any, row_shape: checks.Shape, copy: bool = True) -> tuple[Any, Ints]:
    """All agents' rows in one array, and how many each agent holds.

    Without `copy`, the rows may be the caller's: that one array, or a list of one for each agent.
    """
    ndim = 2 + len(row_shape)
    parts = _agents_parts(name, value, ndim)
    if type(parts) is not list:
        if copy or not (parts.size and type(parts) is np.ndarray and checks.is_finite(parts)):
            parts = checks.floats(name, parts, ("n", parts.shape[1], *row_shape))
        return parts.reshape(-1, *parts.shape[2:]), even(*parts.shape[:2])[0]
    if found := end_to_end(parts, ndim - 1, copy, lambda size: checks.fits_in_memory(size, name)):
        return found
    if row_shape and any(type(part) is not np.ndarray and _is_sparse(part) for part in parts):
        return _read_sparse(name, parts)
    given, parts = parts, [checks.real_array(f"{name}[{i}]", it) for i, it in enumerate(parts)]
    filled = _filled(name, parts, row_shape) or [np.empty(0)]
    counts = np.array([len(part) for part in parts], np.int64)
    shape = int(counts.sum()), *filled[0].shape[1:]
    checks.fits_in_memory(8.0 * shape[0] * filled[0][:1].size, name)
    rows = np.concatenate(filled, out=np.empty(shape))
    if not checks.is_finite(rows):
        for i, part in enumerate(parts):
            checks.all_finite(f"{name}[{i}]", part.astype(np.float64), given[i])
    return rows, counts


def _read_sparse(name: str, given: list[Any]) -> tuple[Any, Ints]:
    from scipy import sparse

    parts = [
        part if _is_sparse(part) else checks.real_array(f"{name}[{i}]", part)
        for i, part in enumerate(given)
    ]
    filled = [
        part
        if _is_sparse(part) and (part.format, part.dtype) == ("csr", np.float64)
        else checks.sparse_floats(name, part)
        for part in _filled(name, parts, ("dim",))
    ]
    if filled[0].shape[1] >= 2**31:
        raise ValueError(f"{name} must have fewer than 2**31 columns, got {filled[0].shape[1]:,}")
    rows = sparse.csr_array(sparse.vstack(filled, format="csr"), copy=len(filled) == 1)
    rows.check_format()  # SciPy does not check indices that it is handed.
    rows.sum_duplicates()
    if not checks.is_finite(rows.data):
        for i, part in enumerate(parts):
            checks.sparse_floats(f"{name}[{i}]", part)
        checks.all_finite(name, rows.data)
    return rows, np.array([part.shape[0] for part in parts], np.int64)


class Rows:
    """A (k_i, dim) matrix for each agent i, stored end to end: dense, or in CSR form.

    Dense ones may instead come as a list of `blocks`, one for each agent, which are then joined
    only if the `matrix` is asked for.
    """

    axes = labels.NONE  # Of the agents, and of the columns.
    _row_labels: list[labels.Labels] | None = None  # Each agent's, while its targets are read.

    def __init__(self, matrix: Any, counts: Ints, name: str = "") -> None:
        self.blocks: list[Any] = matrix if type(matrix) is list else [matrix]
        self.counts, self.name, self.n_agents = counts, name, len(counts)
        self.n_rows, self.dim = self.blocks[0].shape
        if len(self.blocks) > 1:
            self.n_rows = int(counts.sum())
        self.sparse = type(self.blocks[0]) is not np.ndarray
        even_counts, self.starts = even(self.n_agents, self.n_rows // self.n_agents)
        if counts is not even_counts:
            self.starts = np.zeros(len(counts) + 1, np.int64)
            counts.cumsum(out=self.starts[1:])

    @classmethod
    def read(cls, name: str, value: Any, *, sparse: bool = False, copy: bool = True) -> "Rows":
        axes = labels.of(value)
        if axes:
            value = labels.matched(name, value, [None, None, *axes[2:]])
        rows = cls(*_read(name, value, ("dim",), copy), name)
        if axes:
            rows.axes = Axes([axes.rows, labels.first(axes[2:])])
            rows._row_labels = [labels.of(part).rows for part in value]
        if rows.sparse and not sparse:
            raise TypeError(f"{name} must be dense for this cost, got a sparse matrix")
        return rows

    @cached
    def matrix(self) -> Any:
        return self.blocks[0] if len(self.blocks) == 1 else np.concatenate(self.blocks)

    @cached
    def pattern(self) -> tuple[Ints, np.ndarray]:
        """Of a sparse matrix, for kernels: its rows' starts and its columns."""
        A = self.matrix
        return A.indptr.astype(np.int64, copy=False), A.indices.astype(np.int32, copy=False)

    def in_runs(self, most: int) -> Iterator[tuple[slice, Any]]:
        """The rows, with their places, at most so many at a time."""
        first = 0
        for block in self.blocks:
            for start in range(0, block.shape[0], most):
                run = block[start : start + most]
                yield slice(first, first + run.shape[0]), run
                first += run.shape[0]

    def take(self, agents: Ints) -> tuple["Rows", Ints]:
        """The rows of these agents, and where they were."""
        counts = self.counts[agents]
        kept = np.arange(counts.sum()) + np.repeat(
            self.starts[agents + 1] - counts.cumsum(), counts
        )
        rows = self.matrix[kept] if len(self.blocks) == 1 else [self.blocks[i] for i in agents]
        return Rows(rows, counts), kept

    def one_per_row(self, name: str, value: Any) -> Floats:
        """Read a (k_i,) vector of numbers for each agent."""
        if type(value) is not np.ndarray or value.ndim == 1:
            value = self._by_label(name, value)
        numbers, counts = _read(name, value, ())
        if counts is not self.counts:
            self._match(name, counts)
        return numbers

    def label_per_row(self, name: str, value: Any) -> np.ndarray:
        """The same for labels of any type."""
        given = _agents_parts(name, self._by_label(name, value), 2)
        if are_alike(parts := list(given)):
            self._match(name, np.fromiter(map(len, parts), np.int64, len(parts)))
            joined = np.concatenate(parts)
            if joined.dtype.kind != "f" or checks.is_finite(joined):
                return joined
        parts = [checks.classes(f"{name}[{i}]", part) for i, part in enumerate(given)]
        filled = [part for part in _filled(name, parts, ()) if len(part)]
        self._match(name, np.array([len(part) for part in parts]))
        if len({part.dtype.kind in "fiub" for part in filled}) > 1:
            filled = [part.astype(object) for part in filled]  # Or numbers would turn into text.
        return np.concatenate(filled or [np.empty(0)])

    def _by_label(self, name: str, value: Any) -> Any:
        """A vector for each agent, in the order of the agents and of each one's rows."""
        if not (axes := labels.of(value)):
            return value
        self.axes = Axes([labels.first([self.axes.rows, axes.rows]), self.axes.columns])
        value = labels.matched(name, value, [self.axes.rows])
        if (
            self._row_labels is None
            or frames.is_foreign(type(value))
            or len(value) != self.n_agents
        ):
            return value
        parts = [row for _, row in value.iterrows()] if hasattr(value, "iterrows") else value
        return [
            labels.matched(f"{name}[{i}]", part, [own])
            for i, (part, own) in enumerate(zip(parts, self._row_labels, strict=True))
        ]

    def in_columns(self, order: list[int]) -> "Rows":
        if not self.sparse:
            return Rows(self.matrix.take(order, axis=1), self.counts)
        return Rows(self.matrix[:, order].sorted_indices(), self.counts)

    def _match(self, name: str, counts: Ints) -> None:
        if len(counts) != self.n_agents:
            raise ValueError(
                f"{name} has {len(counts)} agents, but {self.name} has {self.n_agents}"
            )
        if counts.tobytes() != self.counts.tobytes():
            i = (counts != self.counts).argmax()
            raise ValueError(
                f"{name}[{i}] has {counts[i]} entries, but {self.name}[{i}] has "
                f"{self.counts[i]} rows"
            )

    def spread(self, per_agent: Floats) -> Floats:
        """Repeat each agent's entry for each of its rows."""
        return np.repeat(per_agent, self.counts, axis=0)

    def reduce(self, per_row: Floats, operation: np.ufunc = np.add) -> Floats:
        """Over each agent's rows; an agent with none gets zero."""
        out = np.zeros((self.n_agents, *per_row.shape[1:]))
        filled = self.counts > 0
        out[filled] = operation.reduceat(per_row, self.starts[:-1][filled])
        return out

    def squares(self, weights: Floats) -> Floats:
        """The diagonal of A.T @ diag(weights) @ A, over all agents."""
        A = self.matrix
        return A.power(2).T @ weights if self.sparse else np.einsum("k,kj,kj->j", weights, A, A)

    def transposed_times(self, per_row: Floats) -> Floats:
        """A[i].T @ r[i] for every agent."""
        if len(self.blocks) > 1:
            parts = np.split(per_row, self.starts[1:-1])
            return np.array([r @ A for A, r in zip(self.blocks, parts, strict=True)])
        if not self.sparse and self.matrix.size < _FEW:
            return self.reduce(self.matrix * per_row[:, None])
        from scipy import sparse

        arrays = per_row, np.arange(self.n_rows), self.starts
        product = sparse.csr_array(arrays, (self.n_agents, self.n_rows)) @ self.matrix
        return product.toarray() if self.sparse else product

    def gram(self, weights: Floats) -> Floats:
        """A[i].T @ diag(w[i]) @ A[i], looping over agents or columns, whichever are fewer."""
        if self.n_agents < 10 * self.dim:
            parts = (np.split(array, self.starts[1:-1]) for array in (self.matrix, weights))
            return np.array([(A.T * w) @ A for A, w in zip(*parts, strict=True)])
        return np.stack([self.transposed_times(weights * column) for column in self.matrix.T], 1)
