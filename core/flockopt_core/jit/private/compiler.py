"""Kernels without Numba's runtime, which load from the cache without its compiler."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from flockopt_core.jit.private.cache import cached

# Without its runtime, Numba counts no references and refuses to compile an allocation.
_BARE = {"_nrt": False, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_BARE, **options)


def kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    options = options | _BARE
    return cached(numba.njit(function, nogil=True, **options), function, options)


def c_function(
    function: Callable[..., Any], signature: Any, options: dict[str, Any], allocates: bool
) -> Any:
    options = options | {"_nrt": allocates}
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
    cached(compiled, function, options).compile()
    return compiled


def external(symbol: str, address: int, signature: Any) -> Any:
    llvmlite.binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, signature)


@intrinsic
def by_dimension(typing_context: Any, body: Any, dim: Any, args: Any) -> Any:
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
