"""Mixing matrices. Entry (i, j) is the weight that agent i gives to what it hears from j."""

from typing import Any

import numpy as np
from scipy import sparse

from flockopt import _checks
from flockopt.network._adjacency import Matrix, row_of_entries, square_matrix

# Sums of weights are accepted as 1 within this. A larger error would show in an average.
ROUNDING = 1e-12


def sums_to_one(weights: Matrix, axis: int) -> bool:
    longest = np.diff(weights.indptr).max()
    return bool(abs(weights.sum(axis=axis) - 1).max() <= max(ROUNDING, 2e-16 * longest))


def _with_diagonal(pattern: Matrix, data: np.ndarray, axis: int) -> Matrix:
    """Put `data` on the links, and on the diagonal what makes the sums along `axis` one."""
    links = sparse.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)
    return sparse.csr_array(links + sparse.diags_array(1 - links.sum(axis=axis), format="csr"))


def _metropolis(heard: Matrix) -> Matrix:
    degree = np.diff(heard.indptr)
    larger = np.maximum(np.repeat(degree, degree), degree[heard.indices])
    return _with_diagonal(heard, 1 / (1 + larger), axis=1)


def _max_degree(heard: Matrix) -> Matrix:
    # I - L / (largest degree + 1), in units of the heaviest link.
    links = heard / heard.data.max() if heard.nnz else heard
    return _with_diagonal(heard, links.data / (links.sum(axis=1).max() + 1), axis=1)


def _out_degree(heard: Matrix) -> Matrix:
    listeners = np.bincount(heard.indices, minlength=heard.shape[0])
    return _with_diagonal(heard, 1 / (1 + listeners[heard.indices]), axis=0)


_RULES = {"metropolis": _metropolis, "max_degree": _max_degree, "out_degree": _out_degree}


def build(weights: Any, adjacency: Matrix, directed: bool) -> Matrix:
    """The mixing matrix for the `weights` argument of a network."""
    heard = adjacency.T.tocsr() if directed else adjacency
    if weights is None:
        if not directed:
            return _metropolis(heard)
        candidate = _max_degree(heard)
        return candidate if sums_to_one(candidate, axis=0) else _out_degree(heard)
    if not isinstance(weights, str):
        return _given(weights, heard)
    if directed and weights == "metropolis":
        raise ValueError(
            "weights='metropolis' needs an undirected graph, got a directed one; "
            "use 'max_degree' if it is balanced, or 'out_degree'"
        )
    return _RULES[_checks.option("weights", weights, _RULES)](heard)


def _given(value: Any, heard: Matrix) -> Matrix:
    weights = square_matrix("weights", value)
    if weights.shape != heard.shape:
        raise ValueError(f"weights must have shape {heard.shape}, got {weights.shape}")
    allowed = (heard + sparse.eye_array(heard.shape[0])).sign()
    stray = sparse.csr_array(weights - weights.multiply(allowed))
    if stray.nnz:
        i, j = row_of_entries(stray)[0], stray.indices[0]
        raise ValueError(
            f"weights[{i}, {j}] is {stray.data[0]:g}, but the graph has no link from {j} to {i}"
        )
    if not (sums_to_one(weights, axis=0) or sums_to_one(weights, axis=1)):
        sums = weights.sum(axis=1)
        worst = abs(sums - 1).argmax()
        raise ValueError(
            f"the rows or the columns of weights must sum to 1 within {ROUNDING:g}, "
            f"but row {worst} sums to {float(sums[worst])!r}"
        )
    return weights
