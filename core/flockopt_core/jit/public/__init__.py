"""The twins of the private parts, on Numba's public interface alone."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload


def generic(choose: Callable[..., Any], literal: bool = False) -> Any:
    """For kernels: a function whose body `choose` picks, from the types of the arguments."""

    def function(*arguments: Any) -> Any:
        raise TypeError(f"{choose.__name__} is only for kernels")

    function.__name__ = function.__qualname__ = choose.__name__
    options = {"error_model": "numpy"}
    overload(function, jit_options=options, strict=False, prefer_literal=literal)(choose)
    return function
