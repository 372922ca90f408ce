"""Time steps of

    dx = -(scale * grad f(x) + gamma L x + L z) dt + noise,    dz = L x dt + noise,

which is (7) of Mateos-Nunez and Cortes, "Noise-to-state exponentially stable distributed convex
optimization on weight-balanced digraphs".

Paths go in bundles of `LANES`, on the last axis, so that every loop is vector code. A bundle does
all its steps while it is in the cache. Its state has the shape (PLANES, n, dim * LANES).

With additive noise G dW, the schemes are Euler-Maruyama and Roessler's SRA1 (strong order 1.5)::

    y' = y + dt F(y) + G dW
    y' = y + dt (F(y) + 2 F(y + 3/4 dt F(y) + 3/2 G dZ)) / 3 + G dW

dZ is the mean of W over the step, which is (dW + dV / sqrt(3)) / 2 for an independent increment dV.
"""

from math import sqrt
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.block import LANES, call
from flockopt_core.elementary import all_finite
from flockopt_core.faults import Fault
from flockopt_core.jit import FUSED, borrow, kernel, use_wide_vectors, view
from flockopt_core.sde.normals import fill

# SUM and SQUARES are over time, of x - ORIGIN.
X, Z, ORIGIN, SUM, SQUARES, PLANES = 0, 1, 2, 3, 4, 5
WORK_PLANES = 11

Csr = tuple[Ints, Ints, Floats]

inline = kernel(fastmath=FUSED, inline=True)


@intrinsic
def _add_lanes(typing_context: Any, target: Any, factor: Any, source: Any) -> Any:
    """target += factor * source, at two addresses. Numba would make that loop scalar code."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, index = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        y, x = (builder.inttoptr(args[k], vector.as_pointer()) for k in (0, 2))
        first = builder.insert_element(vector(ir.Undefined), args[1], index(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))
        change = builder.fmul(factors, builder.load(x, align=8))
        builder.store(builder.fadd(builder.load(y, align=8), change), y, align=8)
        return context.get_dummy_value()

    return types.void(target, types.float64, source), emit


@inline
def _drift(
    y: Floats, laplacian: Csr, gradient: tuple[int, int], gamma: float, scale: float, out: Floats
) -> int:
    """out = F(y) for y = (x, z); returns 1 if the cost's callback raised.

    The portable Cython mixing would take a third of a step here, for want of wide vectors.
    """
    (starts, heard, weights), n, width = laplacian, y.shape[1], y.shape[2]
    x, dx, flat = np.int64(y.ctypes.data), np.int64(out.ctypes.data), view(out, out.size)
    z, dz = x + 8 * n * width, dx + 8 * n * width
    for k in range(len(flat)):
        flat[k] = 0.0
    for i in range(n):
        for k in range(starts[i], starts[i + 1]):
            for c in range(0, width, LANES):
                mine, theirs = 8 * (i * width + c), 8 * (heard[k] * width + c)
                _add_lanes(dz + mine, weights[k], x + theirs)
                _add_lanes(dx + mine, -weights[k], z + theirs)
    _add(out[X], -gamma, out[Z])
    return call(gradient[0], (gradient[1], 0, n, width, -scale, x, dx))


@inline
def _add_noise(factors: Floats, normals: Floats, weight: float, y: Floats) -> None:
    """y += weight * G normals.

    factors[v, s, i] is what source s of agent i does to its x (v = 0) or z (v = 1): a (dim, dim)
    matrix, or a (dim, 1) diagonal. `normals` is (sources, n, dim, LANES).
    """
    _, sources, n, dim, columns = factors.shape
    rows, row_bytes = n * dim, 8 * LANES
    factors = view(factors, (2, sources, rows, columns))
    for v in range(2):
        for s in range(sources):
            target = np.int64(y.ctypes.data) + v * rows * row_bytes
            source = np.int64(normals.ctypes.data) + s * rows * row_bytes
            for e in range(columns):
                for row in range(rows):
                    if factors[v, s, row, e] != 0:
                        other = row if columns == 1 else row - row % dim + e
                        factor = weight * factors[v, s, row, e]
                        _add_lanes(target + row * row_bytes, factor, source + other * row_bytes)


@inline
def _add(y: Floats, factor: float, change: Floats) -> None:
    target, source = view(y, y.size), view(change, y.size)
    for k in range(y.size):
        target[k] += factor * source[k]


@kernel(fastmath=FUSED)
def run(
    states: Floats,
    streams: Floats,
    steps: int,
    laplacian: Csr,
    gradient: tuple[int, int],
    factors: Floats,
    settings: tuple[float, float, float],
    second_order: bool,
    supplied: Floats,
    work: Floats,
) -> int:
    """Advance some bundles, and return a `Fault`.

    `gradient` is the handle of the cost's function over lanes, and `settings` is
    (gamma, scale, dt). `supplied` is empty, or (bundles, steps, k, LANES)
    standard normals to use: those of dW, then for SRA1 those of dV. `work` is WORK_PLANES planes.
    """
    states, streams, supplied, work = (
        borrow(states),
        borrow(streams),
        borrow(supplied),
        borrow(work),
    )
    use_wide_vectors()
    factors = borrow(factors)
    (gamma, scale, dt), size = settings, states[0, X].size
    slope, stage, second = work[0:2], work[2:4], work[4:6]
    count = factors.shape[1] * size
    drawn = view(work[6:], (2, (count // LANES * (1 + second_order) + 1) // 2, LANES))
    for bundle in range(len(states)):
        y, state = states[bundle, :2], view(states[bundle], (PLANES, size))
        for step in range(steps):
            if count and not supplied.size:
                fill(streams[bundle], drawn)
            normals = (
                view(supplied[bundle, step], 2 * count) if supplied.size else view(drawn, 2 * count)
            )
            if _drift(y, laplacian, gradient, gamma, scale, slope):
                return Fault.CALLBACK.value
            if second_order:
                for k in range(2 * size):
                    view(stage, 2 * size)[k] = view(y, 2 * size)[k]
                _add(stage, 0.75 * dt, slope)
                _add_noise(factors, normals, 0.75 * sqrt(dt), stage)
                _add_noise(factors, normals[count:], 0.75 * sqrt(dt / 3), stage)
                if _drift(stage, laplacian, gradient, gamma, scale, second):
                    return Fault.CALLBACK.value
                _add(y, 2 * dt / 3, second)
            _add(y, dt / 3 if second_order else dt, slope)
            _add_noise(factors, normals, sqrt(dt), y)

            x, origin, total, squares = state[X], state[ORIGIN], state[SUM], state[SQUARES]
            for k in range(size):
                total[k] += x[k] - origin[k]
            for k in range(size):
                squares[k] += (x[k] - origin[k]) ** 2
        if not all_finite(view(state, state.size)):
            return Fault.NOT_FINITE.value
    return 0
