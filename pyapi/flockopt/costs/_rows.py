"""Data of which each agent holds its own number of rows."""

import copy
from typing import Any

import numpy as np

from flockopt import _checks
from flockopt_core.arrays import Floats, Ints


def _read(name: str, value: Any, row_shape: _checks.Shape) -> tuple[Floats, Ints]:
    """All agents' rows in one array, and how many each agent holds."""
    ndim = 2 + len(row_shape)
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.ndim == ndim:
        rows = _checks.floats(name, value, ("n", value.shape[1], *row_shape))
        return rows.reshape(-1, *rows.shape[2:]), np.full(len(rows), rows.shape[1], np.int64)
    is_list = isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    )
    if not is_list:
        raise (ValueError if isinstance(value, np.ndarray) else TypeError)(
            f"{name} must be a list with an array for each agent, or a {ndim}-D array with agents "
            f"on the first axis, got {_checks.describe(value)}"
        )
    if len(value) == 0:
        raise ValueError(f"{name} must hold at least one agent, got none")
    parts = [_checks.real_array(f"{name}[{i}]", part) for i, part in enumerate(value)]
    filled = [(i, part) for i, part in enumerate(parts) if part.shape != (0,)]
    for i, part in filled:
        _checks.has_shape(f"{name}[{i}]", part, (0 if part.shape[:1] == (0,) else "k", *row_shape))
        row_shape = part.shape[1:]
    if not filled and row_shape:
        raise ValueError(f"{name} is empty on every agent, so its dimension is unknown")
    rows = _checks.floats(
        name, np.concatenate([p for _, p in filled] or [np.empty(0)]), finite=False
    )
    if not np.isfinite(rows).all():
        for i, part in filled:
            _checks.all_finite(f"{name}[{i}]", part)
    return rows, np.array([len(part) for part in parts], np.int64)


class Rows:
    """A (k_i, dim) matrix for each agent i, stored end to end."""

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        self._hold(*_read(name, value, ("dim",)))

    def _hold(self, matrix: Floats, counts: Ints) -> None:
        self.matrix, self.counts = matrix, counts
        self.n_agents, self.dim = len(self.counts), self.matrix.shape[1]
        self.starts = np.concatenate([np.zeros(1, np.int64), np.cumsum(self.counts)])

    def take(self, agents: Ints) -> tuple["Rows", Ints]:
        """The rows of these agents, and where they were."""
        counts, other = self.counts[agents], copy.copy(self)
        kept = np.arange(counts.sum()) + np.repeat(
            self.starts[agents + 1] - counts.cumsum(), counts
        )
        other._hold(self.matrix[kept], counts)
        return other, kept

    def one_per_row(self, name: str, value: Any) -> Floats:
        """Read a (k_i,) vector for each agent."""
        numbers, counts = _read(name, value, ())
        if len(counts) != self.n_agents:
            raise ValueError(
                f"{name} has {len(counts)} agents, but {self.name} has {self.n_agents}"
            )
        if (counts != self.counts).any():
            i = (counts != self.counts).argmax()
            raise ValueError(
                f"{name}[{i}] has {counts[i]} entries, but {self.name}[{i}] has "
                f"{self.counts[i]} rows"
            )
        return numbers

    def spread(self, per_agent: Floats) -> Floats:
        """Repeat each agent's entry for each of its rows."""
        return np.repeat(per_agent, self.counts, axis=0)

    def reduce(self, per_row: Floats) -> Floats:
        """Sum over each agent's rows; an agent with none gets zero."""
        out = np.zeros((self.n_agents, *per_row.shape[1:]))
        filled = self.counts > 0
        out[filled] = np.add.reduceat(per_row, self.starts[:-1][filled])
        return out

    def times(self, x: Floats) -> Floats:
        """A[i] @ x[i] for every agent, end to end."""
        return np.einsum("kj,kj->k", self.matrix, self.spread(x))

    def transposed_times(self, per_row: Floats) -> Floats:
        """A[i].T @ r[i] for every agent."""
        return self.reduce(self.matrix * per_row[:, None])

    def gram(self) -> Floats:
        """A[i].T @ A[i] for every agent, looping over agents or columns, whichever are fewer."""
        if self.n_agents < 10 * self.dim:
            return np.array([part.T @ part for part in np.split(self.matrix, self.starts[1:-1])])
        return np.stack([self.transposed_times(column) for column in self.matrix.T], axis=1)
