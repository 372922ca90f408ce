"""Tuples of arrays and numbers, handed to a C function as one table of addresses and shapes."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types

from flockopt_core.jit.choice import part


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
    """For kernels: a function from the address of the entries that `pack` wrote to the arguments.

    Its name depends on their types, and so does the cache of a kernel `specialised` with it.
    """
    tag = hashlib.sha256(_described(arg_types).encode()).hexdigest()[:12]
    return part("memory").unpacker(arg_types, f"unpack_{tag}")


def _described(kind: Any) -> str:
    """Numba's own name for a named tuple leaves out the fields."""
    items = [_described(item) for item in kind] if isinstance(kind, types.BaseTuple) else []
    return f"{kind} {getattr(kind, 'fields', '')} {items}"
