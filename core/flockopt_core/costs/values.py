"""Values of the built-in costs, as block functions that add to the first column of `out`.

They take the same arrays as the gradients in `builtin`.
"""

from math import exp, inf, log, log1p

from numba import carray

from flockopt_core.arrays import Floats
from flockopt_core.costs.block import floats, integers
from flockopt_core.costs.builtin import inline, span, table
from flockopt_core.jit import doubles_at


@inline
def _rows(address: int, count: int, dim: int) -> Floats:
    return carray(doubles_at(address), (count, dim))


@inline
def _dot(a: Floats, x: Floats) -> float:
    total = 0.0
    for c in range(len(x)):
        total += a[c] * x[c]
    return total


def linear(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    c, points, values = floats(data, 0, (stop, dim)), _rows(x, stop, dim), _rows(out, stop, dim)
    for i in range(stop - start):
        values[i, 0] += scale * _dot(c[start + i], points[i])
    return 0


def quadratic(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    H, b = floats(data, 0, (stop, dim, dim))[start:], floats(data, 1, (stop, dim))[start:]
    points, values = _rows(x, stop, dim), _rows(out, stop, dim)
    for i in range(stop - start):
        for r in range(dim):
            values[i, 0] += scale * points[i, r] * (_dot(H[i, r], points[i]) / 2 + b[i, r])
    return 0


def squares(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    (A, b), points, values = table(data, stop, dim), _rows(x, stop, dim), _rows(out, stop, dim)
    for i in range(stop - start):
        for k in span(data, start + i):
            values[i, 0] += scale * (_dot(A[k], points[i]) - b[k]) ** 2 / 2
    return 0


def logistic(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    (X, y), points, values = table(data, stop, dim), _rows(x, stop, dim), _rows(out, stop, dim)
    for i in range(stop - start):
        total = floats(data, 3, 1)[0] * _dot(points[i], points[i]) / 2
        for k in span(data, start + i):
            margin = y[k] * _dot(X[k], points[i])
            total += log1p(exp(-abs(margin))) - min(margin, 0.0)
        values[i, 0] += scale * total
    return 0


def softmax(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    (A, b), points, values = table(data, stop, dim), _rows(x, stop, dim), _rows(out, stop, dim)
    for i in range(stop - start):
        top, total = -inf, 0.0
        for k in span(data, start + i):
            top = max(top, _dot(A[k], points[i]) + b[k])
        for k in span(data, start + i):
            total += exp(min(_dot(A[k], points[i]) + b[k] - top, 0.0))
        if total != 0.0:
            values[i, 0] += scale * (top + log(total))
    return 0


def huber(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    readings, delta = floats(data, 1, (dim, integers(data, 2, 1)[0])), floats(data, 3, 1)[0]
    points, values = _rows(x, stop, dim), _rows(out, stop, dim)
    for i in range(stop - start):
        for c in range(dim):
            column, total = readings[c], 0.0
            for k in span(data, start + i):
                error = abs(points[i, c] - column[k])
                inner = delta if error > delta else error
                total += inner * (error - inner / 2)
            values[i, 0] += scale * total
    return 0
