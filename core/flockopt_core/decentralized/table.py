"""What the two halves of a method's round work on, reached through one table of addresses.

A method keeps its state in one array of planes, shaped (planes, n_rows, dim). The first n_own
rows of a plane belong to the block's agents. In planes that are sent, the other rows hold what
neighbours sent. A round reads the planes of one parity and writes those of the other, so a round
that fails leaves the last good one untouched.

A method's module has `receive`, perhaps `send`, and the constants PLANES, ALTERNATING (the first
plane of each pair) and SENT (the planes that are sent, in even and in odd rounds).
"""

from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba import carray, types

from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.block import evaluate
from flockopt_core.elementary import all_finite
from flockopt_core.faults import Fault
from flockopt_core.jit import cached, doubles_at, from_cython, integers_at, kernel, view
from flockopt_core.mixing import mix

CALLBACK, PROJECTION, NOT_FINITE = (
    fault.value for fault in (Fault.CALLBACK, Fault.PROJECTION, Fault.NOT_FINITE)
)
X, STEP = 0, 2  # Every method has its estimates in planes 0 and 1, and its step sizes in plane 2.

_STATE, _N_OWN, _WEIGHTS, _GRADIENT, _OPERATOR, _OPTIONS, _LINKS = 0, 4, 5, 7, 9, 11, 12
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


@cache
def _compile(half: Callable[[int, int], int]) -> Any:
    compiler = partial(numba.cfunc, types.int64(types.int64, types.int64))
    return cached(compiler, half, error_model="numpy")


def halves(method: ModuleType) -> tuple[int, int]:
    """The addresses of a method's `send`, or 0, and of its `receive`."""
    send = _compile(method.send).address if hasattr(method, "send") else 0
    return send, _compile(method.receive).address


@kernel(inline=True)
def n_own(table: int) -> int:
    return integers_at(table)[_N_OWN]


@kernel(inline=True)
def rows(table: int, plane: int) -> Floats:
    """A whole plane."""
    entries = integers_at(table)
    n_rows, dim = entries[_STATE + 2], entries[_STATE + 3]
    return carray(doubles_at(entries[_STATE] + 8 * plane * n_rows * dim), (n_rows, dim))


@kernel(inline=True)
def own(table: int, plane: int) -> Floats:
    """The block's own rows of a plane, as one vector."""
    whole = rows(table, plane)
    return view(whole, n_own(table) * whole.shape[1])


@kernel(inline=True)
def option(table: int, index: int) -> float:
    return doubles_at(integers_at(table)[_OPTIONS])[index]


@kernel(inline=True)
def link_starts(table: int) -> Ints:
    """Agent i's links are those from starts[i] to starts[i + 1]."""
    return carray(integers_at(integers_at(table)[_LINKS]), n_own(table) + 1)


@kernel(inline=True)
def mixed(table: int, sent: int, out: int, weights: int) -> None:
    """Plane `out` = W @ plane `sent`, with the first or the second weights."""
    mix(integers_at(table)[_WEIGHTS + weights], n_own(table), rows(table, sent), rows(table, out))


@kernel(inline=True)
def gradient(table: int, at: int, out: int) -> int:
    """Plane `out` = the gradients at plane `at`. Returns 1 if a callback raised."""
    entries = integers_at(table)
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
    spec, work, x = (
        integers_at(table)[_OPERATOR],
        integers_at(table)[_OPERATOR + 1],
        rows(table, plane),
    )
    if spec == 0:
        return 0
    by = rows(table, steps).ctypes.data
    return PROJECTION if _prox_rows(spec, x.ctypes.data, n_own(table), x.shape[1], by, work) else 0
