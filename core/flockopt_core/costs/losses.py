"""The kernels of a cost on rows, made from its loss and the two derivatives of that.

Agent i's cost is sum(w * loss(A @ x, y, c)) + l2 * x @ x / 2, over its own rows. c is one more
number for each row, such as an offset. The arrays to bind are: starts, A, y, w, l2 (1,), c. A
sparse A is its values, and its row starts and its columns, as int32, come last.
"""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from numba import types

from flockopt_core.costs.builtin import ONE, add, add_along, dot, inline, span, table
from flockopt_core.jit import FUSED, c_function, kernel, specialised
from flockopt_core.jit.memory import floats, floats_at, indices, integers
from flockopt_core.jit.simd import full, load, use_wide_vectors

# `specialised` puts a cost's functions of (prediction, target, c) here, and a kind of rows'.
loss: Any = None
slope: Any = None
curvature: Any = None
predict: Any = None
add_row: Any = None


@inline
def _predict_dense(lanes: Any, data: int, k: int, dim: int, x: int, i: int) -> Any:
    return dot(lanes, floats(data, 1, (np.int64(k) + 1, dim))[k], x, i)


@inline
def _add_dense(lanes: Any, data: int, k: int, dim: int, out: int, i: int, factor: Any) -> None:
    add_along(lanes, out, i, factor, floats(data, 1, (np.int64(k) + 1, dim))[k])


@inline
def _predict_sparse(lanes: Any, data: int, k: int, dim: int, x: int, i: int) -> Any:
    starts, total = integers(data, 6, np.int64(k) + 2), full(lanes, 0.0)
    for entry in range(starts[k], starts[np.int64(k) + 1]):
        column = indices(data, 7, entry + 1)[entry]
        total += floats(data, 1, entry + 1)[entry] * load(lanes, floats_at(x, 0), i * dim + column)
    return total


@inline
def _add_sparse(lanes: Any, data: int, k: int, dim: int, out: int, i: int, factor: Any) -> None:
    starts = integers(data, 6, np.int64(k) + 2)
    for entry in range(starts[k], starts[np.int64(k) + 1]):
        column = indices(data, 7, entry + 1)[entry]
        add(lanes, out, i * dim + column, floats(data, 1, entry + 1)[entry] * factor)


def _gradient(
    dim: int, lanes: Any, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    y, l2 = table(data, stop, dim)[1], floats(data, 4, 1)[0]
    weights, extras = floats(data, 3, len(y)), floats(data, 5, len(y))
    if l2:
        for row in range((stop - start) * dim):
            add(lanes, out, row, scale * l2 * load(lanes, floats_at(x, 0), row))
    for i in range(stop - start):
        for k in span(data, start + i):
            pull = scale * weights[k] * slope(predict(lanes, data, k, dim, x, i), y[k], extras[k])
            add_row(lanes, data, k, dim, out, i, pull)


def _value(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    y, l2 = table(data, stop, dim)[1], floats(data, 4, 1)[0]
    weights, extras = floats(data, 3, len(y)), floats(data, 5, len(y))
    points, values = floats_at(x, (stop, dim)), floats_at(out, (stop, dim))
    for i in range(stop - start):
        total = l2 * dot(ONE, points[i], x, i) / 2 if l2 else 0.0
        for k in span(data, start + i):
            total += weights[k] * loss(predict(ONE, data, k, dim, x, i), y[k], extras[k])
        values[i, 0] += scale * total
    return 0


def _expand(
    count: int, predictions: int, targets: int, extras: int, weights: int, scale: float, out: int
) -> None:
    """The three rows of `out` get the loss, its slope, and the root of its curvature, weighted."""
    use_wide_vectors()
    z, y, c = floats_at(predictions, count), floats_at(targets, count), floats_at(extras, count)
    w, terms = floats_at(weights, count), floats_at(out, (3, count))
    for k in range(count):
        row, weight = (z[k], y[k], c[k]), scale * w[k]
        terms[0, k] = weight * loss(*row)
        terms[1, k] = weight * slope(*row)
        terms[2, k] = sqrt(weight * curvature(*row))


class Loss(NamedTuple):
    """Plain functions of (prediction, target, c). The slope must also work on a `simd` vector."""

    loss: Callable[[float, float, float], float]
    slope: Callable[[float, float, float], float]
    curvature: Callable[[float, float, float], float]


@cache
def _jitted(functions: Loss) -> dict[str, Any]:
    return dict(zip(Loss._fields, map(kernel(fastmath=FUSED, inline=True), functions), strict=True))


@cache
def kernels(functions: Loss, sparse: bool) -> tuple[Any, Any]:
    """The gradient and the value, for `in_form`."""
    predict, add_row = (_predict_sparse, _add_sparse) if sparse else (_predict_dense, _add_dense)
    names = _jitted(functions) | {"predict": predict, "add_row": add_row}
    return inline(specialised(_gradient, **names)), specialised(_value, **names)


@cache
def expansion(functions: Loss) -> int:
    """The address of the function that `rows.RowSums` takes."""
    function = specialised(_expand, **_jitted(functions))
    return c_function(function, types.void(*[types.int64] * 5, types.float64, types.int64)).address
