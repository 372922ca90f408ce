"""Raw memory in Numba kernels. These arrays own nothing, so no reference is counted."""

from numba import types

from flockopt_core.jit.choice import part

_memory = part("memory")

# (address, shape): the float64 or int64 array there.
floats_at, integers_at = _memory.array_at(types.float64), _memory.array_at(types.int64)

# (table, slot, shape): the same, for the address in a slot of the int64 array at `table`.
floats, integers = _memory.array_in_table(types.float64), _memory.array_in_table(types.int64)
indices = _memory.array_in_table(types.int32)

# (array, shape): the memory from the start of a C-ordered array, under another shape.
view = _memory.view

# (room, shape): float64 scratch. `room`, a constant, is at least its size. It lasts only while the
# array itself or a slice of it is in use, and not a `view` or its address.
on_stack = _memory.on_stack

# (signature): for kernels, a function of (address, args) that calls the C function there.
caller = _memory.caller
