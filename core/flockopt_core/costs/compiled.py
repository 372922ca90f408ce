"""The C signature, which lets one cached solver work on every cost.

::

    int64 function(int64 data, int64 start, int64 stop, int64 dim, double scale,
                   int64 x, int64 out)

It adds `scale` times the gradients of agents start to stop to `out`. `x` and `out`
are addresses of agent `start`'s rows. `data` is the address of a table that only the function
understands. It returns 0, or 1 if a user's callback raised.

A function over lanes evaluates each agent at `LANES` points at once. Its rows are (dim, LANES)
arrays, and it is passed their whole width, dim * LANES, in place of dim. A function for
values adds each agent's to the first number of its row.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
from numba import types

from flockopt_core.costs.handle import CFunction, on_arrays
from flockopt_core.jit import c_function, kernel
from flockopt_core.jit.memory import caller, view
from flockopt_core.support.arrays import Floats

SIGNATURE = types.int64(*[types.int64] * 4, types.float64, types.int64, types.int64)
LANES = 32

# (address, args): call the C function there with a tuple of arguments.
call = caller(SIGNATURE)


class Form(IntEnum):
    """The C functions that a cost has."""

    GRADIENT = 0
    OVER_LANES = 1
    VALUE = 2


def bind(
    function: Callable[..., int], *arrays: np.ndarray, keep: object = None, allocates: bool = False
) -> CFunction:
    """Compile a C function whose table holds the addresses of these C-ordered arrays.

    It reaches them by `memory.floats` and `memory.integers`. `keep` owns whatever the arrays point
    to in turn.
    """
    address = c_function(function, SIGNATURE, vectorise=True, allocates=allocates).address
    return on_arrays(address, arrays, keep)


@kernel()
def evaluate(handle: tuple[int, int], x: Floats, out: Floats) -> int:
    """Set out[i] to agent i's gradient at x[i], for each row of `out`."""
    flat = view(out, out.size)
    for k in range(flat.size):
        flat[k] = 0.0
    function, data = handle
    return call(function, (data, 0, len(out), x.shape[1], 1.0, x.ctypes.data, out.ctypes.data))
