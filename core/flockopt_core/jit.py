"""How the Numba kernels are compiled, and how they reach raw memory and Cython."""

from collections.abc import Callable
from typing import Any, TypeVar

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

F = TypeVar("F", bound=Callable[..., Any])

DOUBLES = types.CPointer(types.float64)

# Fused multiply-adds and reordered sums, which vector units need. Never `nnan` or `ninf`:
# they delete the checks for NaN.
FUSED = {"contract"}
VECTORISE = {"contract", "reassoc"}


def cached(compiler: Callable[..., Any], function: F, **options: Any) -> Any:
    """Compile with an on-disk cache, or without one where nothing is writable."""
    try:
        return compiler(cache=True, **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return compiler(**options)(function)


def kernel(*, fastmath: set[str] | None = None, inline: bool = False) -> Callable[[F], F]:
    """Decorate a nopython, nogil, cached kernel; an `inline` one is for other kernels to call."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath or False}
    if inline:
        return numba.njit(forceinline=True, no_cpython_wrapper=True, **options)
    return lambda function: cached(numba.njit, function, **options)


def from_cython(module: str, name: str, signature: Any) -> Any:
    """Make a function declared in a .pxd file callable from kernels, which stay cacheable."""
    symbol = f"{module}.{name}".replace(".", "_")
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(module, name))
    return types.ExternalFunction(symbol, signature)


def _pointer_cast(dtype: Any) -> Any:
    pointer = types.CPointer(dtype)

    def cast(typing_context: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(pointer))

        return pointer(types.int64), emit

    return intrinsic(cast)


doubles_at = _pointer_cast(types.float64)
integers_at = _pointer_cast(types.int64)


@kernel(inline=True)
def view(array: Any, shape: Any) -> Any:
    """A C-ordered float64 array under another shape. Its own views cost no reference counting."""
    return numba.carray(doubles_at(array.ctypes.data), shape)


@kernel(inline=True)
def borrow(array: Any) -> Any:
    """The same under its own shape."""
    return view(array, array.shape)


@intrinsic
def on_stack(typing_context: Any, length: Any) -> Any:
    """A pointer to `length` doubles in the calling kernel's frame; `length` is a constant."""
    if not isinstance(length, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=length.literal_value)

    return DOUBLES(length), emit


@intrinsic
def use_wide_vectors(typing_context: Any) -> Any:
    """Let the calling kernel use 512-bit vectors where there are any. LLVM's default is 256."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite's own `add` accepts only a fixed list of attributes.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), emit


@intrinsic
def by_dimension(typing_context: Any, body: Any, dim: Any, args: Any) -> Any:
    """Call `body(dim, *args)`, with a copy of the inline kernel for each dim from 1 to 4.

    In those copies `dim` is a constant, so the loops over it unroll.
    """
    call = typing_context.resolve_function_type(body, (types.int64, *args), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, size, packed = values
        rest = cgutils.unpack_tuple(builder, packed)
        function = context.get_function(body, call)
        generic, done = builder.append_basic_block(), builder.append_basic_block()
        switch = builder.switch(size, generic)
        copies = [(generic, size)]
        for constant in map(size.type, range(1, 5)):
            copies.append((builder.append_basic_block(), constant))
            switch.add_case(constant, copies[-1][0])
        for block, argument in copies:
            builder.position_at_end(block)
            function(builder, [argument, *rest])
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.void(body, types.int64, args), emit
