"""Tuples of arrays and numbers, handed to a C function as one table of addresses and shapes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic


def pack(value: Any, owners: list[np.ndarray]) -> Iterator[int]:
    """Table entries for an argument: the address, shape and strides of each array or number."""
    if isinstance(value, tuple):
        for item in value:
            yield from pack(item, owners)
    else:
        array = np.asarray(value)
        owners.append(array)
        yield from (array.ctypes.data, *array.shape, *array.strides)


def unpacker(arg_types: Any) -> Any:
    """An intrinsic that rebuilds the tuple of arguments from the entries that `pack` wrote."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.inttoptr(args[0], args[0].type.as_pointer())
        position = -1

        def entry() -> Any:
            nonlocal position
            position += 1
            return builder.load(builder.gep(table, [context.get_constant(types.intp, position)]))

        def build(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [build(item) for item in kind])
            dtype = getattr(kind, "dtype", kind)
            stored = context.get_data_type(dtype)
            address = builder.inttoptr(entry(), stored.as_pointer())
            if not isinstance(kind, types.Array):
                return context.unpack_value(builder, kind, address)
            array = context.make_array(kind)(context, builder)
            shape = [entry() for _ in range(kind.ndim)]
            strides = [entry() for _ in range(kind.ndim)]
            itemsize = context.get_abi_sizeof(stored)
            context.populate_array(
                array, data=address, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
            )
            return array._getvalue()

        return build(arg_types)

    return intrinsic(lambda typing_context, table: (arg_types(table), emit))
