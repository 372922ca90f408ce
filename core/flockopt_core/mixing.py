"""The Cython mixing, for Numba kernels to call."""

from numba import types

from flockopt_core.arrays import Floats
from flockopt_core.jit import from_cython, kernel

_mix = from_cython("flockopt_core.network", "mix", types.void(*[types.intp] * 6))


@kernel(inline=True)
def mix(weights: int, n_own: int, sent: Floats, out: Floats) -> None:
    """out[:n_own] = W @ sent, where `weights` is the address of a `Block`."""
    _mix(weights, sent.ctypes.data, out.ctypes.data, sent.shape[1], 0, n_own)
