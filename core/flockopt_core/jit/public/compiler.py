"""Kernels as Numba makes them. None is cached, because its own cache can run stale code."""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from flockopt_core.jit.public import generic


def inline(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return numba.njit(function, forceinline=True, **options)


def kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return numba.njit(function, nogil=True, **options)


def c_function(
    function: Callable[..., Any], signature: Any, options: dict[str, Any], allocates: bool
) -> Any:
    return numba.cfunc(signature, **options)(function)


def _in_ctypes(kind: Any) -> Any:
    if isinstance(kind, types.CPointer):
        return ctypes.POINTER(_in_ctypes(kind.dtype))
    if isinstance(kind, types.Number | types.Boolean):
        return np.ctypeslib.as_ctypes_type(np.dtype(str(kind)))
    return {types.void: None, types.voidptr: ctypes.c_void_p}[kind]


def external(symbol: str, address: int, signature: Any) -> Any:
    return ctypes.CFUNCTYPE(*map(_in_ctypes, (signature.return_type, *signature.args)))(address)


@generic
def by_dimension(body: Any, dim: Any, args: Any) -> Any:
    def once_for_all(body: Any, dim: Any, args: Any) -> None:
        body(np.int64(dim), *args)

    return once_for_all
