"""Time steps of

    dx = -(scale * grad f(x) + gamma L x + L z) dt + noise,    dz = L x dt + noise,

which is (7) of Mateos-Nunez and Cortes, "Noise-to-state exponentially stable distributed convex
optimization on weight-balanced digraphs".

Paths go in bundles of `LANES`, on the last axis, so that every loop is vector code. A bundle does
all its steps while it is in the cache. Its state has the shape (PLANES, n, dim, LANES).

With additive noise G dW, the schemes are Euler-Maruyama and Roessler's SRA1 (strong order 1.5)::

    y' = y + dt F(y) + G dW
    y' = y + dt (F(y) + 2 F(y + 3/4 dt F(y) + 3/2 G dZ)) / 3 + G dW

dZ is the mean of W over the step, which is (dW + dV / sqrt(3)) / 2 for an independent increment dV.
"""

from math import sqrt
from typing import Any

from flockopt_core.costs.compiled import LANES, call
from flockopt_core.jit import kernel
from flockopt_core.jit.elementary import all_finite
from flockopt_core.jit.memory import view
from flockopt_core.jit.simd import full, load, store, use_wide_vectors
from flockopt_core.sde.normals import fill
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.outcomes import Outcome

# SUM and SQUARES are over time, of x - ORIGIN.
X, Z, ORIGIN, SUM, SQUARES, PLANES = 0, 1, 2, 3, 4, 5
WORK_PLANES = 11
_CALLBACK, _NOT_FINITE = Outcome.CALLBACK.value, Outcome.NOT_FINITE.value

Csr = tuple[Ints, Ints, Floats]


@kernel(inline=True)
def _drift(
    y: Floats, laplacian: Csr, gradient: tuple[int, int], gamma: float, scale: float, out: Floats
) -> int:
    """out = F(y), for (2, n, dim, LANES) arrays; returns 1 if the cost's callback raised.

    The portable Cython mixing would take a third of a step here, for want of wide vectors.
    """
    (starts, heard, weights), n, dim = laplacian, y.shape[1], y.shape[2]
    for i in range(n):
        for c in range(dim):
            of_x = of_z = full(LANES, 0.0)
            for k in range(starts[i], starts[i + 1]):
                of_x += weights[k] * load(LANES, y, heard[k] * dim + c)
                of_z += weights[k] * load(LANES, y, (n + heard[k]) * dim + c)
            store(out, i * dim + c, -gamma * of_x - of_z)
            store(out, (n + i) * dim + c, of_x)
    arguments = gradient[1], 0, n, dim * LANES, -scale, y.ctypes.data, out.ctypes.data
    return call(gradient[0], arguments)


@kernel(inline=True)
def _noise(G: Csr, row: int, normals: Floats, first: int) -> Any:
    """G[row] @ normals[first:]."""
    (starts, sources, sizes), noisy = G, full(LANES, 0.0)
    for k in range(starts[row], starts[row + 1]):
        noisy += sizes[k] * load(LANES, normals, first + sources[k])
    return noisy


@kernel()
def run(
    states: Floats,
    streams: Floats,
    steps: int,
    laplacian: Csr,
    gradient: tuple[int, int],
    noise: tuple[Csr, int],
    settings: tuple[float, float, float],
    second_order: bool,
    supplied: Floats,
    work: Floats,
) -> int:
    """Advance some bundles, and return an `Outcome`.

    `gradient` is the handle of the cost's function over lanes. `noise` is G, with a row for each
    number in (x, z), and its number of columns. `settings` is (gamma, scale, dt). `supplied` is
    empty, or (bundles, steps, k, LANES) standard normals to use: those of dW, then for SRA1 those
    of dV. `work` is WORK_PLANES planes.
    """
    use_wide_vectors()
    (gamma, scale, dt), (G, n_sources) = settings, noise
    n, dim = states.shape[2], states.shape[3]
    rows, root = n * dim, sqrt(dt)
    pairs = view(work, (4, 2, n, dim, LANES))
    slope, stage, second = pairs[0], pairs[1], pairs[2]
    drawn = view(pairs[3], (2, (n_sources * (1 + second_order) + 1) // 2, LANES))
    for bundle in range(len(states)):
        y, stream = view(states[bundle], (2, n, dim, LANES)), view(streams[bundle], (4, LANES))
        for step in range(steps):
            if supplied.size:
                normals = view(supplied[bundle, step], drawn.shape)
            else:
                fill(stream, drawn)
                normals = drawn
            if _drift(y, laplacian, gradient, gamma, scale, slope):
                return _CALLBACK
            if second_order:
                for row in range(2 * rows):
                    noisy = _noise(G, row, normals, 0) + sqrt(1 / 3) * _noise(
                        G, row, normals, n_sources
                    )
                    change = dt * load(LANES, slope, row) + root * noisy
                    store(stage, row, load(LANES, y, row) + 0.75 * change)
                if _drift(stage, laplacian, gradient, gamma, scale, second):
                    return _CALLBACK
                for row in range(2 * rows):
                    mean = 1 / 3 * load(LANES, slope, row) + 2 / 3 * load(LANES, second, row)
                    store(slope, row, mean)

            for row in range(2 * rows):
                change = dt * load(LANES, slope, row) + root * _noise(G, row, normals, 0)
                new = load(LANES, y, row) + change
                store(y, row, new)
                if row < rows:
                    offset = new - load(LANES, y, ORIGIN * rows + row)
                    total, squares = SUM * rows + row, SQUARES * rows + row
                    store(y, total, load(LANES, y, total) + offset)
                    store(y, squares, load(LANES, y, squares) + offset * offset)
        if not all_finite(view(y, PLANES * rows * LANES)):
            return _NOT_FINITE
    return 0
