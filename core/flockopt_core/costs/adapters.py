"""C functions that are made of other C functions."""

from math import sqrt

import numpy as np

from flockopt_core.costs.compiled import LANES, bind, call
from flockopt_core.costs.handle import CFunction
from flockopt_core.jit.memory import floats, floats_at, integers
from flockopt_core.support.arrays import Floats, Ints


def _combination(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    count = integers(data, 0, 1)[0]
    parts, scales = integers(data, 1, (count, 4)), floats(data, 2, count)
    for k in range(count):
        function, table, first, size = parts[k, 0], parts[k, 1], parts[k, 2], parts[k, 3]
        low, high = max(start, first), min(stop, first + size)
        if low < high:
            skip = 8 * dim * (low - start)
            args = (table, low - first, high - first, dim, scale * scales[k], x + skip, out + skip)
            if call(function, args):
                return 1
    return 0


def combine(parts: list[tuple[CFunction, int, int, float]]) -> CFunction:
    """Add up parts (function, first agent, number of agents, scale)."""
    table = np.array([(*part.handle, first, size) for part, first, size, _ in parts], np.int64)
    scales = np.array([part[3] for part in parts], np.float64)
    return bind(_combination, np.array([len(parts)], np.int64), table, scales, keep=parts)


def _multiplied(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    factors, n = floats(data, 0, stop), stop - start
    points, results = floats_at(x, (n, dim)), floats_at(out, (n, dim))
    for i in range(n):
        for c in range(dim):
            results[i, c] += scale * factors[start + i] * points[i, c]
    return 0


def multiply(factors: Floats) -> CFunction:
    """The function that gives factors[i] * x[i]."""
    return bind(_multiplied, factors)


def _renumbered(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    function, table = integers(data, 0, 2)[0], integers(data, 0, 2)[1]
    order, scratch = integers(data, 1, stop), floats(data, 2, (2, stop, dim))
    rows, results = floats_at(x, (stop, dim)), floats_at(out, (stop, dim))
    for r in range(stop):
        for c in range(dim):
            scratch[0, order[r], c], scratch[1, r, c] = rows[r, c], 0.0
    if call(function, (table, 0, stop, dim, scale, scratch[0].ctypes.data, scratch[1].ctypes.data)):
        return 1
    for r in range(stop):
        for c in range(dim):
            results[r, c] += scratch[1, order[r], c]
    return 0


def renumber(function: CFunction, order: Ints, dim: int) -> CFunction:
    """The same function for rows in which row r is agent `order[r]`.

    It must be called for all agents at once, and from one thread at a time.
    """
    scratch = np.empty((2, len(order), dim))
    return bind(_renumbered, np.array(function.handle, np.int64), order, scratch, keep=function)


def _watched(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    function, table = integers(data, 0, 2)[0], integers(data, 0, 2)[1]
    if call(function, (table, 0, stop, dim, scale, x, out)):
        return 1
    last, steepest = floats(data, 1, (2, stop, dim)), floats(data, 2, 1)
    points, gradients = floats_at(x, (stop, dim)), floats_at(out, (stop, dim))
    for i in range(stop):
        size = moved = changed = 0.0
        for c in range(dim):
            move, change = points[i, c] - last[0, i, c], gradients[i, c] - last[1, i, c]
            size += points[i, c] * points[i, c]
            moved, changed = moved + move * move, changed + change * change
            last[0, i, c], last[1, i, c] = points[i, c], gradients[i, c]
        if moved > 1e-20 * size and changed > steepest[0] * steepest[0] * moved:
            steepest[0] = sqrt(changed / moved)
    return 0


def watch(function: CFunction, last: Floats, steepest: Floats) -> CFunction:
    """The same function, raising steepest[0] to the greatest curvature between successive calls.

    `last` has shape (2, n, dim) and holds the previous call's points and gradients, or NaN. It
    must be called for all agents at once, with `out` zeroed.
    """
    return bind(_watched, np.array(function.handle, np.int64), last, steepest, keep=function)


def _by_lane(data: int, start: int, stop: int, width: int, scale: float, x: int, out: int) -> int:
    function, table = integers(data, 0, 2)[0], integers(data, 0, 2)[1]
    size = (stop - start) * width // LANES
    points, results = floats_at(x, (size, LANES)), floats_at(out, (size, LANES))
    scratch = np.empty((2, size))  # Allocated here, because threads share the function.
    for lane in range(LANES):
        for k in range(size):
            scratch[0, k], scratch[1, k] = points[k, lane], 0.0
        address = scratch.ctypes.data
        if call(
            function,
            (table, start, stop, width // LANES, scale, address, address + np.uint64(8 * size)),
        ):
            return 1
        for k in range(size):
            results[k, lane] += scratch[1, k]
    return 0


def over_lanes(function: CFunction) -> CFunction:
    """A function over lanes, which calls a plain one once for each."""
    return bind(_by_lane, np.array(function.handle, np.int64), keep=function, allocates=True)


def _picked(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    function, table = integers(data, 0, 2)[0], integers(data, 0, 2)[1]
    agents, first = integers(data, 1, stop), start
    for last in range(start + 1, stop + 1):
        if last == stop or agents[last] != agents[last - 1] + 1:
            skip, low, high = 8 * dim * (first - start), agents[first], agents[last - 1] + 1
            if call(function, (table, low, high, dim, scale, x + skip, out + skip)):
                return 1
            first = last
    return 0


def pick(function: CFunction, agents: Ints) -> CFunction:
    """A function whose agent i is agent `agents[i]` of another."""
    return bind(_picked, np.array(function.handle, np.int64), agents, keep=function)


def _padded(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    function, table = integers(data, 0, 3)[0], integers(data, 0, 3)[1]
    n, width = stop - start, integers(data, 0, 3)[2]
    points, results = floats_at(x, (n, dim)), floats_at(out, (n, dim))
    scratch = np.zeros((2, n, width))  # Allocated here, because threads share the function.
    for i in range(n):
        for c in range(width):
            scratch[0, i, c] = points[i, c]
    args = (table, start, stop, width, scale, scratch[0].ctypes.data, scratch[1].ctypes.data)
    if call(function, args):
        return 1
    for i in range(n):
        for c in range(width):
            results[i, c] += scratch[1, i, c]
    return 0


def pad(function: CFunction, width: int) -> CFunction:
    """A function of wider rows, of which the given one sees the first `width` numbers."""
    return bind(
        _padded, np.array([*function.handle, width], np.int64), keep=function, allocates=True
    )


def _excess(data: int, start: int, stop: int, dim: int, scale: float, x: int, out: int) -> int:
    links, level = integers(data, 0, 5), floats(data, 1, 1)[0]
    point, step, n = floats_at(x, dim), floats_at(out, dim), links[4]
    scratch = np.zeros((3, n, dim))
    for i in range(n):
        for c in range(dim):
            scratch[0, i, c] = point[c]
    points = scratch[0].ctypes.data
    if call(links[0], (links[1], 0, n, dim, 1.0, points, scratch[1].ctypes.data)):
        return 1
    value = 0.0
    for i in range(n):
        value += scratch[1, i, 0]
    if value - level <= 1e-15 * abs(level):
        return 0
    if call(links[2], (links[3], 0, n, dim, 1.0, points, scratch[2].ctypes.data)):
        return 1
    largest = squares = 0.0
    for c in range(dim):
        for i in range(n):
            step[c] += scratch[2, i, c]
        largest = max(largest, abs(step[c]))
    for c in range(dim):
        step[c] /= largest
        squares += step[c] * step[c]
    for c in range(dim):
        step[c] *= (value - level) / largest / squares
    return 0


def excess(value: CFunction, gradient: CFunction, n: int, level: float) -> CFunction:
    """A function of one point, for the set where the sum of n costs is at most `level`.

    It sets a zeroed `out` to the Polyak step c g / |g|^2, where c is the excess over the level and
    g the gradient. That is zero inside the set, and not finite at the minimiser of an empty one.
    """
    links = np.array([*value.handle, *gradient.handle, n], np.int64)
    return bind(_excess, links, np.array([level]), keep=(value, gradient), allocates=True)
