"""What the two halves of a method's round work on, reached through one table of addresses.

A method keeps its state in one array of planes, shaped (planes, n_rows, dim). The first n_own
rows of a plane belong to the block's agents. In planes that are sent, the other rows hold what
neighbours sent. A round reads the planes of one parity and writes those of the other, so a round
that fails leaves the last good one untouched.

A method's module has `receive`, perhaps `send`, and the constants PLANES, ALTERNATING (the first
plane of each pair) and SENT (the planes that are sent, in even and in odd rounds).
"""

from types import ModuleType

import numpy as np
from numba import types

from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.block import evaluate
from flockopt_core.elementary import all_finite
from flockopt_core.faults import Fault
from flockopt_core.jit import c_function, from_cython, kernel
from flockopt_core.memory import floats, floats_at, integers, integers_at, view

CALLBACK, PROJECTION, NOT_FINITE = (
    fault.value for fault in (Fault.CALLBACK, Fault.PROJECTION, Fault.NOT_FINITE)
)
X, STEP = 0, 2  # Every method has its estimates in planes 0 and 1, and its step sizes in plane 2.

_STATE, _N_OWN, _WEIGHTS, _GRADIENT, _OPERATOR, _OPTIONS, _LINKS = 0, 4, 5, 7, 9, 11, 12
_LENGTH = 13
_HALF = types.int64(types.int64, types.int64)
_mix = from_cython("flockopt_core.network", "mix", types.void(*[types.intp] * 6))
_prox_rows = from_cython("flockopt_core.regularizers", "prox_rows", types.intc(*[types.intp] * 6))


def build(
    state: Floats,
    n_own: int,
    weights: tuple[int, int],
    gradient: tuple[int, int],
    operator: tuple[int, int],
    options: Floats,
    link_starts: Ints,
) -> Ints:
    """The table. `weights` are the addresses of two `Block`s; `operator` is zeros for none."""
    head = state.ctypes.data, *state.shape, n_own
    tail = options.ctypes.data, link_starts.ctypes.data
    return np.array([*head, *weights, *gradient, *operator, *tail], np.int64)


def halves(method: ModuleType) -> tuple[int, int]:
    """The addresses of a method's `send`, or 0, and of its `receive`."""
    send = c_function(method.send, _HALF).address if hasattr(method, "send") else 0
    return send, c_function(method.receive, _HALF).address


@kernel(inline=True)
def n_own(table: int) -> int:
    return integers_at(table, _LENGTH)[_N_OWN]


@kernel(inline=True)
def rows(table: int, plane: int) -> Floats:
    """A whole plane."""
    entries = integers_at(table, _LENGTH)
    n_rows, dim = entries[_STATE + 2], entries[_STATE + 3]
    return floats_at(entries[_STATE] + 8 * plane * n_rows * dim, (n_rows, dim))


@kernel(inline=True)
def own(table: int, plane: int) -> Floats:
    """The block's own rows of a plane, as one vector."""
    whole = rows(table, plane)
    return view(whole, n_own(table) * whole.shape[1])


@kernel(inline=True)
def option(table: int, index: int) -> float:
    return floats(table, _OPTIONS, index + 1)[index]


@kernel(inline=True)
def link_starts(table: int) -> Ints:
    """Agent i's links are those from starts[i] to starts[i + 1]."""
    return integers(table, _LINKS, n_own(table) + 1)


@kernel(inline=True)
def mixed(table: int, sent: int, out: int, weights: int) -> None:
    """Plane `out` = W @ plane `sent`, with the first or the second weights."""
    block, x = integers_at(table, _LENGTH)[_WEIGHTS + weights], rows(table, sent)
    _mix(block, x.ctypes.data, rows(table, out).ctypes.data, x.shape[1], 0, n_own(table))


@kernel(inline=True)
def gradient(table: int, at: int, out: int) -> int:
    """Plane `out` = the gradients at plane `at`. Returns 1 if a callback raised."""
    entries = integers_at(table, _LENGTH)
    handle = entries[_GRADIENT], entries[_GRADIENT + 1]
    return evaluate(handle, rows(table, at), rows(table, out)[: n_own(table)])


@kernel(inline=True)
def finite(table: int, plane: int) -> bool:
    return all_finite(own(table, plane))


@kernel(inline=True)
def settle(table: int, plane: int, steps: int) -> int:
    """Apply the regulariser and the constraint to a plane, if it is finite; returns a `Fault`."""
    if not finite(table, plane):
        return NOT_FINITE
    entries, x = integers_at(table, _LENGTH), rows(table, plane)
    spec, work = entries[_OPERATOR], entries[_OPERATOR + 1]
    if spec == 0:
        return 0
    by = rows(table, steps).ctypes.data
    return PROJECTION if _prox_rows(spec, x.ctypes.data, n_own(table), x.shape[1], by, work) else 0
