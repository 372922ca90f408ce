"""Gradients of the built-in costs that are no loss on rows, which `forms` turns into C functions.

Each is written once, on vectors as wide as the tuple `lanes`: a point is `dim` rows of them. A cost
with a different number of data rows on each agent keeps them in one array, in which agent i owns
rows `starts[i]` to `starts[i + 1]`. Each docstring lists the arrays to bind.
"""

from math import inf
from typing import Any

import numpy as np

from flockopt_core.jit import VECTORISE, kernel
from flockopt_core.jit.elementary import exp
from flockopt_core.jit.memory import floats, floats_at, integers, on_stack
from flockopt_core.jit.simd import at_least, at_most, full, load, store
from flockopt_core.support.arrays import Floats

inline = kernel(fastmath=VECTORISE, inline=True)
ONE, _ROOM = (0,), 1024


@inline
def span(data: int, i: int) -> range:
    """The data rows of agent i; unsigned, which spares Numba the test for negative indices."""
    starts = integers(data, 0, i + 2)
    return range(np.uint64(starts[i]), np.uint64(starts[i + 1]))


@inline
def table(data: int, stop: int, dim: int) -> tuple[Floats, Floats]:
    """The data rows and their right-hand sides, up to agent `stop`."""
    count = integers(data, 0, stop + 1)[stop]
    return floats(data, 1, (count, dim)), floats(data, 2, count)


@inline
def dot(lanes: Any, a: Floats, x: int, i: int) -> Any:
    """a @ point i of those at the address x."""
    points, total = floats_at(x, 0), full(lanes, 0.0)
    for c in range(len(a)):
        total += a[c] * load(lanes, points, i * len(a) + c)
    return total


@inline
def add(lanes: Any, out: int, row: int, change: Any) -> None:
    store(floats_at(out, 0), row, load(lanes, floats_at(out, 0), row) + change)


@inline
def add_along(lanes: Any, out: int, i: int, slope: Any, a: Floats) -> None:
    """Gradient i += slope * a."""
    for c in range(len(a)):
        add(lanes, out, i * len(a) + c, a[c] * slope)


@inline
def linear(
    dim: int, lanes: Any, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """c (n, dim)."""
    c = floats(data, 0, stop * dim)[start * dim :]
    for k in range(len(c)):
        add(lanes, out, k, full(lanes, scale * c[k]))


@inline
def quadratic(
    dim: int, lanes: Any, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """H (n, dim, dim), b (n, dim)."""
    H, b = floats(data, 0, (stop, dim, dim))[start:], floats(data, 1, (stop, dim))[start:]
    for i in range(stop - start):
        for r in range(dim):
            add(lanes, out, i * dim + r, scale * (dot(lanes, H[i, r], x, i) + b[i, r]))


@inline
def softmax(
    dim: int, lanes: Any, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """starts, A (rows, dim), b (rows,)."""
    (A, b), starts = table(data, stop, dim), integers(data, 0, stop + 1)
    weights, most = on_stack(_ROOM, _ROOM), _ROOM // len(lanes)
    for i in range(stop - start):
        first, last = starts[start + i], starts[start + i + 1]
        top, total = full(lanes, -inf), full(lanes, 0.0)
        # Three sweeps: find the top value, sum the weights, and use them. Rows go in runs that fit
        # on the stack, and a sweep works out again only what is no longer there.
        for sweep in range(3):
            for begin in range(first, last, most):
                count, lost = last - begin if last - begin < most else most, last - first > most
                rows, offsets = A[begin:], b[begin:]
                if sweep == 0 or lost:
                    for k in range(count):
                        value = dot(lanes, rows[k], x, i) + offsets[k]
                        store(weights, k, value)
                        top = at_least(top, value)
                if sweep == 1 or (sweep == 2 and lost):
                    for k in range(count):
                        weight = exp(load(lanes, weights, k) - top)
                        store(weights, k, weight)
                        if sweep == 1:
                            total += weight
                if sweep == 2:
                    for k in range(count):
                        add_along(lanes, out, i, scale / total * load(lanes, weights, k), rows[k])


@inline
def huber(
    dim: int, lanes: Any, data: int, start: int, stop: int, scale: float, x: int, out: int
) -> None:
    """starts, readings (dim, rows), rows (1,), delta (1,).

    The readings are transposed so that the inner loop is one contiguous vector sum.
    """
    readings = floats(data, 1, (dim, integers(data, 2, 1)[0]))
    delta = floats(data, 3, 1)[0]
    for i in range(stop - start):
        for c in range(dim):
            point, total = load(lanes, floats_at(x, 0), i * dim + c), full(lanes, 0.0)
            column = readings[c]
            for k in span(data, start + i):
                total += at_least(at_most(point - column[k], delta), -delta)
            add(lanes, out, i * dim + c, scale * total)
