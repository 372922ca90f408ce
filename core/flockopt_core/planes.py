"""What Numba rounds share, including their calls of the Cython mixing and projections.

A method keeps its state in one array of planes, shaped (planes, n_rows, dim). The first n_own
rows of a plane belong to the block's agents. In planes that are sent, the other rows hold what
outside neighbours sent. A round reads the planes of one parity and writes those of the other,
so a round that fails leaves the last good one untouched.
"""

from numba import types

from flockopt_core.arrays import Floats
from flockopt_core.jit import VECTORISE, from_cython, kernel, view

_mix = from_cython("flockopt_core.network", "mix", types.void(*[types.intp] * 6))
_project_rows = from_cython("flockopt_core.sets", "project_rows", types.intc(*[types.intp] * 5))


@kernel(inline=True)
def flat(plane: Floats, n_own: int) -> Floats:
    """The block's own rows as one vector."""
    return view(plane, n_own * plane.shape[1])


@kernel(inline=True)
def mix(weights: int, n_own: int, sent: Floats, out: Floats) -> None:
    """out[:n_own] = W @ sent, where `weights` is the address of a `Block`."""
    _mix(weights, sent.ctypes.data, out.ctypes.data, sent.shape[1], 0, n_own)


@kernel(inline=True)
def project(constraint: tuple[int, int], n_own: int, x: Floats) -> bool:
    """Project x[:n_own], given the addresses of a set (0 for none) and of its scratch."""
    spec, work = constraint
    return spec == 0 or _project_rows(spec, x.ctypes.data, n_own, x.shape[1], work) == 0


@kernel(fastmath=VECTORISE, inline=True)
def all_finite(values: Floats) -> bool:
    total = 0.0
    for k in range(len(values)):
        total += 0.0 * values[k]
    return total == 0.0
