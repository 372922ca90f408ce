"""Mixing matrices. Entry (i, j) is the weight that agent i gives to what it hears from j."""

from typing import Any

import numpy as np
from scipy import sparse

from flockopt._input import checks
from flockopt.network._adjacency import Matrix, non_negative, row_of_entries
from flockopt.network._mixing import ROUNDING, Mixing, are_ones
from flockopt_core.support.arrays import Floats


def _on_links(heard: Mixing, data: np.ndarray) -> Matrix:
    pattern = heard.weights
    return sparse.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def _with_diagonal(links: Matrix, sums: Floats) -> Matrix:
    """Put on the diagonal what brings these sums of the links to one."""
    return sparse.csr_array(links + sparse.diags_array(1 - sums, shape=links.shape, format="csr"))


def _metropolis(heard: Mixing) -> Matrix:
    degree = np.diff(heard.weights.indptr)
    others = heard.everywhere(degree.astype(float))[heard.weights.indices]
    links = _on_links(heard, 1 / (1 + np.maximum(np.repeat(degree, degree), others)))
    return _with_diagonal(links, links.sum(axis=1))


def _max_degree(heard: Mixing) -> Matrix:
    # I - L / (largest degree + 1), in units of the heaviest link.
    data = heard.weights.data / (heard.group.greatest(heard.weights.data.max(initial=0.0)) or 1.0)
    links = _on_links(heard, data / (heard.group.largest(_on_links(heard, data).sum(axis=1)) + 1))
    return _with_diagonal(links, links.sum(axis=1))


def _out_degree(heard: Mixing) -> Matrix:
    listeners = heard.everywhere(heard.column_sums(_on_links(heard, np.ones(heard.weights.nnz))))
    links = _on_links(heard, 1 / (1 + listeners[heard.weights.indices]))
    return _with_diagonal(links, heard.column_sums(links))


_RULES = {"metropolis": _metropolis, "max_degree": _max_degree, "out_degree": _out_degree}


def build(weights: Any, heard: Mixing, directed: bool) -> Matrix:
    """The mixing matrix for a network's `weights` argument; `heard` holds its transposed graph."""
    if weights is None:
        if not directed:
            return _metropolis(heard)
        candidate = _max_degree(heard)
        balanced = are_ones(heard.column_sums(candidate), candidate, heard.group)
        return candidate if balanced else _out_degree(heard)
    if not isinstance(weights, str) and not heard.split:
        return _given(weights, heard.weights)
    if directed and checks.option("weights", weights, _RULES) == "metropolis":
        raise ValueError(
            "weights='metropolis' needs an undirected graph, got a directed one; "
            "use 'max_degree' if it is balanced, or 'out_degree'"
        )
    return _RULES[checks.option("weights", weights, _RULES)](heard)


def _given(value: Any, heard: Matrix) -> Matrix:
    weights = non_negative("weights", value)
    if weights.shape != heard.shape:
        raise ValueError(f"weights must have shape {heard.shape}, got {weights.shape}")
    allowed = (heard + sparse.eye_array(heard.shape[0])).sign()
    stray = sparse.csr_array(weights - weights.multiply(allowed))
    if stray.nnz:
        i, j = row_of_entries(stray)[0], stray.indices[0]
        raise ValueError(
            f"weights[{i}, {j}] is {stray.data[0]:g}, but the graph has no link from {j} to {i}"
        )
    if not any(are_ones(weights.sum(axis=axis), weights) for axis in (0, 1)):
        sums = weights.sum(axis=1)
        worst = abs(sums - 1).argmax()
        raise ValueError(
            f"the rows or the columns of weights must sum to 1 within {ROUNDING:g}, "
            f"but row {worst} sums to {float(sums[worst])!r}"
        )
    return weights
