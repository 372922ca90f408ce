"""Block functions of the built-in costs; `block` gives their signature.

A cost with a different number of data rows on each agent keeps them in one array, in which
agent i owns rows `starts[i]` to `starts[i + 1]`. Each docstring lists the arrays to bind.
"""

from math import exp, inf

import numpy as np
from numba import carray

from flockopt_core.arrays import Floats
from flockopt_core.costs.block import floats, integers
from flockopt_core.jit import VECTORISE, by_dimension, doubles_at, kernel

inline = kernel(fastmath=VECTORISE, inline=True)


@inline
def _row(address: int, i: int, dim: int) -> Floats:
    return carray(doubles_at(address + 8 * i * dim), dim)


@inline
def _span(data: int, i: int) -> range:
    """The data rows of agent i; unsigned, which spares Numba the test for negative indices."""
    starts = integers(data, 0, i + 2)
    return range(np.uint64(starts[i]), np.uint64(starts[i + 1]))


@inline
def _dot(a: Floats, x: Floats) -> float:
    total = 0.0
    for c in range(len(x)):
        total += a[c] * x[c]
    return total


@inline
def _add(out: Floats, factor: float, a: Floats) -> None:
    for c in range(len(out)):
        out[c] += factor * a[c]


@inline
def _table(data: int, stop: int, dim: int) -> tuple[Floats, Floats]:
    """The data rows and their right-hand sides, up to agent `stop`."""
    count = integers(data, 0, stop + 1)[stop]
    return floats(data, 1, (count, dim)), floats(data, 2, count)


def linear_gradient(
    data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int
) -> int:
    """c (n, dim)."""
    _add(_row(out, 0, (stop - start) * dim), scale, floats(data, 0, stop * dim)[start * dim :])
    return 0


@inline
def _quadratic(dim: int, data: int, start: int, stop: int, scale: float, x: int, out: int) -> None:
    H, b = floats(data, 0, (stop, dim, dim))[start:], floats(data, 1, (stop, dim))[start:]
    for i in range(stop - start):
        point, gradient = _row(x, i, dim), _row(out, i, dim)
        for r in range(dim):
            gradient[r] += scale * (_dot(H[i, r], point) + b[i, r])


def quadratic_gradient(
    data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int
) -> int:
    """H (n, dim, dim), b (n, dim)."""
    by_dimension(_quadratic, dim, (data, start, stop, scale, x, out))
    return 0


@inline
def _squares(dim: int, data: int, start: int, stop: int, scale: float, x: int, out: int) -> None:
    A, b = _table(data, stop, dim)
    for i in range(stop - start):
        point, gradient = _row(x, i, dim), _row(out, i, dim)
        for k in _span(data, start + i):
            _add(gradient, scale * (_dot(A[k], point) - b[k]), A[k])


def least_squares_gradient(
    data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int
) -> int:
    """starts, A (rows, dim), b (rows,)."""
    by_dimension(_squares, dim, (data, start, stop, scale, x, out))
    return 0


@inline
def _logistic(dim: int, data: int, start: int, stop: int, scale: float, x: int, out: int) -> None:
    X, y = _table(data, stop, dim)
    l2 = floats(data, 3, 1)[0]
    for i in range(stop - start):
        point, gradient = _row(x, i, dim), _row(out, i, dim)
        _add(gradient, scale * l2, point)
        for k in _span(data, start + i):
            _add(gradient, -scale * y[k] / (1.0 + exp(y[k] * _dot(X[k], point))), X[k])


def logistic_gradient(
    data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int
) -> int:
    """starts, X (rows, dim), y (rows,) of +1 and -1, l2 (1,)."""
    by_dimension(_logistic, dim, (data, start, stop, scale, x, out))
    return 0


@inline
def _softmax(dim: int, data: int, start: int, stop: int, scale: float, x: int, out: int) -> None:
    A, b = _table(data, stop, dim)
    for i in range(stop - start):
        point, gradient = _row(x, i, dim), _row(out, i, dim)
        top, total = -inf, 0.0
        for k in _span(data, start + i):
            top = max(top, _dot(A[k], point) + b[k])
        for k in _span(data, start + i):
            total += exp(_dot(A[k], point) + b[k] - top)
        for k in _span(data, start + i):
            _add(gradient, scale * exp(_dot(A[k], point) + b[k] - top) / total, A[k])


def log_sum_exp_gradient(
    data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int
) -> int:
    """starts, A (rows, dim), b (rows,)."""
    by_dimension(_softmax, dim, (data, start, stop, scale, x, out))
    return 0


def huber_gradient(
    data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int
) -> int:
    """starts, readings (dim, rows), rows (1,), delta (1,).

    The readings are transposed so that the inner loop is one contiguous vector sum.
    """
    readings = floats(data, 1, (dim, integers(data, 2, 1)[0]))
    delta = floats(data, 3, 1)[0]
    for i in range(stop - start):
        point, gradient = _row(x, i, dim), _row(out, i, dim)
        for c in range(dim):
            column, total = readings[c], 0.0
            for k in _span(data, start + i):
                error = point[c] - column[k]
                error = delta if error > delta else error
                total += -delta if error < -delta else error
            gradient[c] += scale * total
    return 0
