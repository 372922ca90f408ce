"""How the Numba kernels are compiled and cached, and how they reach Cython."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import get_cython_function_address, intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds and reordered sums, which vector units need. Never `nnan` or `ninf`:
# they delete the checks for NaN.
FUSED = {"contract"}
VECTORISE = {"contract", "reassoc"}


@cache
def _state_of_the_core() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*"))
    sources = (path.read_bytes() for path in files if path.suffix in (".py", ".pxd"))
    return f"{hashlib.sha256(b''.join(sources)).hexdigest()} {numba.config.BOUNDSCHECK}"


class _Cache(FunctionCache):
    """Numba's own cache notices a changed kernel, but not a changed callee in another file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _state_of_the_core()


class _QuickCache(_Cache):
    """Numba's own cache loads the whole compiler before it looks, which takes half a second.

    Machine code that does not allocate needs none of it. After a miss, compiling loads it.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(PermissionError):  # On Windows, another process is writing the entry.
            return self._load_overload(sig, target_context)


def _cached(compiled: Any, function: Callable[..., Any], allocates: bool) -> Any:
    """Give a kernel a cache on disk, unless nothing is writable."""
    try:
        compiled._cache = (_Cache if allocates else _QuickCache)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
    return compiled


def _options(fastmath: set[str] | None, allocates: bool) -> dict[str, Any]:
    # Without its runtime, Numba counts no references and refuses to compile an allocation.
    return {"error_model": "numpy", "fastmath": fastmath or False, "_nrt": allocates}


def kernel(*, fastmath: set[str] | None = None, inline: bool = False) -> Callable[[F], F]:
    """Decorate a nopython, nogil, cached kernel; an `inline` one is for other kernels to call.

    It can neither allocate nor return an array.
    """
    options = _options(fastmath, False) | {"no_cfunc_wrapper": True}
    if inline:
        return numba.njit(forceinline=True, no_cpython_wrapper=True, **options)
    return lambda function: _cached(numba.njit(function, nogil=True, **options), function, False)


@cache
def c_function(
    function: Callable[..., Any], signature: Any, vectorise: bool = False, allocates: bool = False
) -> Any:
    """A cached kernel with a C signature, whose `address` other kernels can call."""
    options = _options(VECTORISE if vectorise else None, allocates)
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
    _cached(compiled, function, allocates).compile()
    return compiled


def specialised(template: F, **names: Any) -> F:
    """A copy of a function in which these global names have other values, such as kernels.

    Unlike a closure it can be cached. Its name, and so its cache, depends on the values, and for a
    function on the file that defines it.
    """
    described = [_described(value) for value in names.values()]
    tag = hashlib.sha256(repr([*names, *described]).encode()).hexdigest()[:12]
    copy = FunctionType(template.__code__, template.__globals__ | names)
    copy.__qualname__ = copy.__name__ = f"{template.__name__}_{tag}"
    return cast(F, copy)


def _described(value: Any) -> str:
    function = getattr(value, "py_func", value)
    if not isinstance(function, FunctionType):
        return repr(value)
    source = Path(function.__code__.co_filename)
    digest = hashlib.sha256(source.read_bytes() if source.is_file() else function.__code__.co_code)
    return f"{function.__module__}.{function.__qualname__} {digest.hexdigest()}"


def from_cython(module: str, name: str, signature: Any) -> Any:
    """Make a function declared in a .pxd file callable from kernels, which stay cacheable."""
    symbol = f"{module}.{name}".replace(".", "_")
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(module, name))
    return types.ExternalFunction(symbol, signature)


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
