"""How the Numba kernels are compiled and cached, and how they reach Cython.

Whatever stands on Numba's private parts is in `private`, and has a twin in `public` that gives the
same answers, up to rounding, on the public interface alone. `choice` picks between them. Kernels
import only this module, `arguments`, `elementary`, `memory` and `simd`.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

from numba.extending import get_cython_function_address

from flockopt_core.jit.choice import part

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds and reordered sums, which vector units need. Never `nnan` or `ninf`:
# they delete the checks for NaN.
FUSED = {"contract"}
VECTORISE = {"contract", "reassoc"}

_compiler = part("compiler")

# (body, dim, args): call `body(dim, *args)`, with a copy of the inline kernel for each dim from 1
# to 4. In those copies `dim` is a constant, so the loops over it unroll.
by_dimension = _compiler.by_dimension


def _options(fastmath: set[str] | None) -> dict[str, Any]:
    return {"error_model": "numpy", "fastmath": fastmath or False}


def kernel(*, fastmath: set[str] | None = None, inline: bool = False) -> Callable[[F], F]:
    """Decorate a nopython, nogil, cached kernel; an `inline` one is for other kernels to call.

    It can neither allocate nor return an array.
    """
    make = _compiler.inline if inline else _compiler.kernel
    return lambda function: make(function, _options(fastmath))


@cache
def c_function(
    function: Callable[..., Any], signature: Any, vectorise: bool = False, allocates: bool = False
) -> Any:
    """A cached kernel with a C signature, whose `address` other kernels can call."""
    options = _options(VECTORISE if vectorise else None)
    return _compiler.c_function(function, signature, options, allocates)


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
    address = get_cython_function_address(module, name)
    return _compiler.external(f"{module}.{name}".replace(".", "_"), address, signature)
