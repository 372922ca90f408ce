"""Values of the built-in costs, as C functions that add to the first column of `out`.

They take the same arrays as the gradients in `builtin`.
"""

from math import exp, inf, log

from flockopt_core.costs.builtin import ONE, dot, span, table
from flockopt_core.jit.memory import floats, floats_at, integers


def linear(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    c = floats(data, 0, (stop, dim))
    values = floats_at(out, (stop, dim))
    for i in range(stop - start):
        values[i, 0] += scale * dot(ONE, c[start + i], x, i)
    return 0


def quadratic(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    H, b = floats(data, 0, (stop, dim, dim))[start:], floats(data, 1, (stop, dim))[start:]
    points, values = floats_at(x, (stop, dim)), floats_at(out, (stop, dim))
    for i in range(stop - start):
        for r in range(dim):
            values[i, 0] += scale * points[i, r] * (dot(ONE, H[i, r], x, i) / 2 + b[i, r])
    return 0


def softmax(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    A, b = table(data, stop, dim)
    values = floats_at(out, (stop, dim))
    for i in range(stop - start):
        top, total = -inf, 0.0
        for k in span(data, start + i):
            top = max(top, dot(ONE, A[k], x, i) + b[k])
        for k in span(data, start + i):
            total += exp(min(dot(ONE, A[k], x, i) + b[k] - top, 0.0))
        if total != 0.0:
            values[i, 0] += scale * (top + log(total))
    return 0


def huber(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    readings, delta = floats(data, 1, (dim, integers(data, 2, 1)[0])), floats(data, 3, 1)[0]
    points, values = floats_at(x, (stop, dim)), floats_at(out, (stop, dim))
    for i in range(stop - start):
        for c in range(dim):
            column, total = readings[c], 0.0
            for k in span(data, start + i):
                error = abs(points[i, c] - column[k])
                inner = delta if error > delta else error
                total += inner * (error - inner / 2)
            values[i, 0] += scale * total
    return 0
