"""Gradients of the built-in costs, which `entries` turns into block functions.

Each is written once, for points of shape (dim, lanes). A cost with a different number of data rows
on each agent keeps them in one array, in which agent i owns rows `starts[i]` to `starts[i + 1]`.
Each docstring lists the arrays to bind.
"""

from math import inf

import numpy as np
from numba import carray

from flockopt_core.arrays import Floats
from flockopt_core.costs.block import LANES, floats, integers
from flockopt_core.elementary import exp
from flockopt_core.jit import VECTORISE, doubles_at, kernel, on_stack, view

inline = kernel(fastmath=VECTORISE, inline=True)
_ROOM, _RUN = 3 * LANES, 32 * LANES


@inline
def _points(address: int, i: int, dim: int, lanes: int) -> Floats:
    return carray(doubles_at(address + 8 * i * dim * lanes), (dim, lanes))


@inline
def span(data: int, i: int) -> range:
    """The data rows of agent i; unsigned, which spares Numba the test for negative indices."""
    starts = integers(data, 0, i + 2)
    return range(np.uint64(starts[i]), np.uint64(starts[i + 1]))


@inline
def _dot(a: Floats, x: Floats, lane: int) -> float:
    total = 0.0
    for c in range(len(x)):
        total += a[c] * x[c, lane]
    return total


@inline
def _add(out: Floats, factors: Floats, a: Floats) -> None:
    """out += outer(a, factors)."""
    for c in range(len(out)):
        entry = a[c]
        for lane in range(out.shape[1]):
            out[c, lane] += factors[lane] * entry


@inline
def table(data: int, stop: int, dim: int) -> tuple[Floats, Floats]:
    """The data rows and their right-hand sides, up to agent `stop`."""
    count = integers(data, 0, stop + 1)[stop]
    return floats(data, 1, (count, dim)), floats(data, 2, count)


@inline
def linear(
    dim: int, lanes: int, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """c (n, dim)."""
    c, gradients = (
        floats(data, 0, stop * dim)[start * dim :],
        _points(out, 0, (stop - start) * dim, lanes),
    )
    for k in range(len(c)):
        entry = scale * c[k]
        for lane in range(lanes):
            gradients[k, lane] += entry


@inline
def quadratic(
    dim: int, lanes: int, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """H (n, dim, dim), b (n, dim)."""
    H, b = floats(data, 0, (stop, dim, dim))[start:], floats(data, 1, (stop, dim))[start:]
    slopes = carray(on_stack(LANES), lanes)
    for i in range(stop - start):
        point, gradient = _points(x, i, dim, lanes), _points(out, i, dim, lanes)
        for r in range(dim):
            for lane in range(lanes):
                slopes[lane] = scale * (_dot(H[i, r], point, lane) + b[i, r])
            for lane in range(lanes):
                gradient[r, lane] += slopes[lane]


@inline
def squares(
    dim: int, lanes: int, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """starts, A (rows, dim), b (rows,)."""
    (A, b), slopes = table(data, stop, dim), carray(on_stack(LANES), lanes)
    for i in range(stop - start):
        point, gradient = _points(x, i, dim, lanes), _points(out, i, dim, lanes)
        for k in span(data, start + i):
            for lane in range(lanes):
                slopes[lane] = scale * (_dot(A[k], point, lane) - b[k])
            _add(gradient, slopes, A[k])


@inline
def logistic(
    dim: int, lanes: int, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """starts, X (rows, dim), y (rows,) of +1 and -1, l2 (1,)."""
    (X, y), slopes = table(data, stop, dim), carray(on_stack(LANES), lanes)
    l2 = floats(data, 3, 1)[0]
    for i in range(stop - start):
        point, gradient = _points(x, i, dim, lanes), _points(out, i, dim, lanes)
        for c in range(dim):
            for lane in range(lanes):
                gradient[c, lane] += scale * l2 * point[c, lane]
        for k in span(data, start + i):
            for lane in range(lanes):
                slopes[lane] = -scale * y[k] / (1.0 + exp(y[k] * _dot(X[k], point, lane)))
            _add(gradient, slopes, X[k])


@inline
def softmax(
    dim: int, lanes: int, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """starts, A (rows, dim), b (rows,)."""
    (A, b), room = table(data, stop, dim), carray(on_stack(_ROOM), (3, lanes))
    top, total, slopes = room[0], room[1], room[2]
    most = _RUN // lanes
    weights = carray(on_stack(_RUN), (most, lanes))
    for i in range(stop - start):
        point, gradient = _points(x, i, dim, lanes), _points(out, i, dim, lanes)
        first, last = (
            integers(data, 0, stop + 1)[start + i],
            integers(data, 0, stop + 1)[start + i + 1],
        )
        for lane in range(lanes):
            top[lane], total[lane] = -inf, 0.0
        for k in span(data, start + i):
            for lane in range(lanes):
                value = _dot(A[k], point, lane) + b[k]
                top[lane] = value if value > top[lane] else top[lane]

        # The first sweep sums the weights, and the second uses them. It need not work them out
        # again if all of them fit on the stack.
        for sweep in range(2):
            for begin in range(first, last, most):
                rows, offsets = A[begin : min(begin + most, last)], b[begin:]
                if sweep == 0 or last - first > most:
                    for k in range(len(rows)):
                        for lane in range(lanes):
                            weights[k, lane] = _dot(rows[k], point, lane) + offsets[k] - top[lane]
                    flat = view(weights, len(rows) * lanes)
                    for k in range(len(flat)):
                        flat[k] = exp(flat[k])
                for k in range(len(rows)):
                    if sweep == 0:
                        for lane in range(lanes):
                            total[lane] += weights[k, lane]
                    else:
                        for lane in range(lanes):
                            slopes[lane] = weights[k, lane] * total[lane]
                        _add(gradient, slopes, rows[k])
            for lane in range(lanes if sweep == 0 else 0):
                total[lane] = scale / total[lane]


@inline
def huber(
    dim: int, lanes: int, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """starts, readings (dim, rows), rows (1,), delta (1,).

    The readings are transposed so that the inner loop is one contiguous vector sum.
    """
    readings = floats(data, 1, (dim, integers(data, 2, 1)[0]))
    delta = floats(data, 3, 1)[0]
    for i in range(stop - start):
        point, gradient = _points(x, i, dim, lanes), _points(out, i, dim, lanes)
        for c in range(dim):
            for lane in range(lanes):
                column, total = readings[c], 0.0
                for k in span(data, start + i):
                    error = point[c, lane] - column[k]
                    error = delta if error > delta else error
                    total += -delta if error < -delta else error
                gradient[c, lane] += scale * total
