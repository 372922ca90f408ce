"""From a user's function to a C function. Numba loads only if the function is jitted."""

import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt._input import checks
from flockopt_core.costs.callback import Callback
from flockopt_core.costs.handle import CFunction
from flockopt_core.support.arrays import Floats


def is_jitted(function: object) -> bool:
    return "numba" in sys.modules and sys.modules["numba"].extending.is_jitted(function)


class UserFunction:
    """``function(*leading, *args)``, which returns as many numbers as x has, or one if `scalar`.

    `leading` is "i, x", "x" or "x, step"; the C function takes the step at the end of x. If
    `inplace`, the function fills an array that follows x. If `finite`, a result that is not, for an
    x that is, raises.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        *,
        leading: str = "i, x",
        inplace: bool = False,
        scalar: bool = False,
        finite: bool = False,
    ) -> None:
        checks.function(name, function)
        checks.instance("args", args, tuple, "a tuple, such as (data,)")
        self._name, self.function, self._leading, self._scalar = name, function, leading, scalar
        self.inplace = checks.flag("inplace", inplace)
        self._finite = finite
        self.args = _for_numba("args", args) if is_jitted(function) else args

    def __call__(self, i: int, x: Floats) -> Floats:
        """The checked result of one call from Python."""
        name, leading = self._name, [i, x] if self._leading == "i, x" else [x]
        if self._leading == "x, step":
            x, leading = x[:-1], [x[:-1], float(x[-1])]
        if self.inplace:
            out = np.zeros(len(x))
            returned = self.function(*leading, out, *self.args)
            if returned is not None and not np.array_equal(returned, out, equal_nan=True):
                raise ValueError(f"with inplace=True, {name} must write its result into `out`")
            return out
        result = checks.real_array(f"the result of {name}", self.function(*leading, *self.args))
        if self._scalar and result.size != 1:
            raise ValueError(f"{name} must return one number, got shape {result.shape}")
        if not self._scalar and result.shape != x.shape and (result.shape, len(x)) != ((), 1):
            whose = f" for agent {i}" if self._leading == "i, x" else ""
            raise ValueError(f"{name} must return shape {x.shape}, got {result.shape}{whose}")
        if self._finite and not np.isfinite(result).all() and np.isfinite(x).all():
            checks.all_finite(f"the result of {name}", result)
        return np.ascontiguousarray(result, np.float64).reshape(-1)

    def compile(self, dim: int) -> CFunction:
        callback = Callback(self)
        through_python = CFunction(*callback.handle, callback)
        if not is_jitted(self.function):
            return through_python

        from numba import NumbaError

        from flockopt_core.costs import jitted

        function = jitted.indexed(self.function, self._leading)
        shape = jitted.Shape(
            dim + (self._leading == "x, step"),
            1 if self._scalar else dim,
            self.inplace,
            self._finite,
        )
        try:
            return jitted.wrap(function, self.args, shape, through_python)
        except NumbaError as error:
            call = f"({self._leading}, {'out, ' * self.inplace}*args)"
            result = "" if self.inplace else " -> a number" if self._scalar else " -> dim numbers"
            raise TypeError(
                f"Numba could not compile {self._name}{call}{result}; see above"
            ) from error


def _for_numba(name: str, value: Any) -> Any:
    """`value` as numbers, native arrays and tuples of those, which compiled code can be handed."""
    if isinstance(value, tuple):
        items = [_for_numba(f"{name}[{k}]", item) for k, item in enumerate(value)]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    array = checks.real_array(name, value)
    if array.dtype == np.float16 or array.dtype.itemsize > 8:
        array = array.astype(np.float64)
    array = np.require(array, array.dtype.newbyteorder("="), "A")
    return array[()] if isinstance(value, numbers.Number | np.generic) else array
