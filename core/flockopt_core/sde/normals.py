"""Standard normals for a bundle of paths at once. Each path has its own xoshiro256++ stream."""

from typing import Any

from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from flockopt_core.arrays import Floats
from flockopt_core.costs.block import LANES
from flockopt_core.elementary import bits_of, normal_radius, on_circle
from flockopt_core.jit import FUSED, kernel, on_stack, use_wide_vectors, view

_RUN = 16  # Pairs at a time.
_ROOM, _WORDS = 4 * LANES, 2 * _RUN * LANES


@intrinsic
def _draw(typing_context: Any, state: Any, out: Any) -> Any:
    """One step of xoshiro256++ in every lane, on two addresses, as vector instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(64), LANES)

        def rotate(words: Any, k: int) -> Any:
            return builder.or_(builder.shl(words, vector(k)), builder.lshr(words, vector(64 - k)))

        start, result = (builder.inttoptr(address, vector.as_pointer()) for address in args)
        slots = [builder.gep(start, [ir.IntType(32)(k)]) for k in range(4)]
        a, b, c, d = (builder.load(slot, align=8) for slot in slots)
        builder.store(builder.add(rotate(builder.add(a, d), 23), a), result, align=8)
        c, d = builder.xor(c, a), builder.xor(d, b)
        shifted = builder.shl(b, vector(17))
        after = builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted), rotate(d, 45)
        for slot, words in zip(slots, after, strict=True):
            builder.store(words, slot, align=8)
        return context.get_dummy_value()

    return types.void(state, out), emit


@kernel(fastmath=FUSED)
def fill(streams: Floats, out: Floats) -> None:
    """Fill `out`, of shape (2, pairs, LANES). `streams` is (4, LANES) words, stored as doubles."""
    use_wide_vectors()
    state, words = carray(on_stack(_ROOM), _ROOM), carray(on_stack(_WORDS), (2, _RUN * LANES))
    total, streams = out.shape[1], view(streams, streams.size)
    out = view(out, (2, total * LANES))
    for k in range(len(streams)):
        state[k] = streams[k]
    for first in range(0, total, _RUN):
        pairs = min(_RUN, total - first)
        for pair in range(pairs):
            _draw(state.ctypes.data, words[0, pair * LANES :].ctypes.data)
            _draw(state.ctypes.data, words[1, pair * LANES :].ctypes.data)
        # Short loops of their own let the long chains of arithmetic in each overlap.
        for k in range(pairs * LANES):
            words[0, k] = normal_radius(bits_of(words[0, k]))
        left, right = out[0, first * LANES :], out[1, first * LANES :]
        for k in range(pairs * LANES):
            left[k], right[k] = on_circle(words[0, k], bits_of(words[1, k]))
    for k in range(len(streams)):
        streams[k] = state[k]
