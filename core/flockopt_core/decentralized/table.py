"""What the two halves of a method's round work on, reached through one table of addresses.

A method keeps its state in one array of planes, shaped (planes, n_rows, dim). The first n_own
rows of a plane belong to the block's agents. In planes that are sent, the other rows hold what
neighbours sent. A round reads the planes of one parity and writes those of the other, so a round
that fails leaves the last good one untouched.

A method's module has `receive`, perhaps `send`, and the constants PLANES, ALTERNATING (the first
plane of each pair) and SENT (the planes that are sent, in even and in odd rounds).
"""

from types import ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.compiled import evaluate
from flockopt_core.faults import Fault
from flockopt_core.jit import c_function, from_cython, kernel
from flockopt_core.jit.elementary import all_finite
from flockopt_core.jit.memory import floats, integers, integers_at, make_array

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


def _plane(whole: bool) -> Any:
    kind = types.Array(types.float64, 1 + whole, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.inttoptr(args[0], args[0].type.as_pointer())
        state, n_rows, dim, n = (
            builder.load(builder.gep(table, [args[0].type(slot)]))
            for slot in (_STATE, _STATE + 2, _STATE + 3, _N_OWN)
        )
        size = builder.mul(builder.mul(n_rows, dim), dim.type(8))
        shape = [n_rows, dim] if whole else [builder.mul(n, dim)]
        address = builder.add(state, builder.mul(args[1], size))
        return make_array(context, builder, kind, address, shape)

    return intrinsic(lambda typing_context, table, plane: (kind(types.int64, types.int64), emit))


# (table, plane): the whole plane, or the block's own rows of it as one vector.
rows, own = _plane(True), _plane(False)


@kernel(inline=True)
def option(table: int, index: int) -> float:
    return floats(table, _OPTIONS, index + 1)[index]


@kernel(inline=True)
def first_link(table: int, agent: int) -> int:
    """An agent's links run from its own first to that of the next agent."""
    return integers(table, _LINKS, agent + 1)[agent]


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
