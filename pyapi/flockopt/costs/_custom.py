"""Costs that users write themselves."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from flockopt import _checks
from flockopt.costs._cost import Cost
from flockopt_core.arrays import Floats
from flockopt_core.costs import jitted
from flockopt_core.costs.adapters import over_lanes
from flockopt_core.costs.block import BlockFunction
from flockopt_core.costs.callback import Callback


class Custom(Cost):
    """A convex cost given by your own gradient function.

    A function under ``numba.njit`` runs compiled inside the solver. Any other runs as Python.
    Either way, what it raises reaches the caller.

    Parameters
    ----------
    gradient : callable
        ``gradient(i, x, *args)`` returns agent i's gradient, or a subgradient, at the (dim,)
        array x: an array or tuple of `dim` numbers, or one number if `dim` is 1.
    n_agents, dim : int
        The numbers of agents and of variables.
    value : callable, optional
        ``value(i, x, *args)`` returns agent i's cost. Without it, ``Result.fun`` is None.
    args : tuple, optional
        Passed to both functions; arrays are not copied. For a jitted gradient they must be
        arrays, numbers, or tuples of those.
    inplace : bool, default False
        Call ``gradient(i, x, out, *args)``, which fills the zeroed (dim,) array `out`. In jitted
        code, making a new array for each agent takes longer than most gradients.

    Examples
    --------
    >>> import numpy as np
    >>> def pull(i, x, anchors):
    ...     return x - anchors[i]
    >>> Custom(pull, 2, 1, args=(np.array([[1.0], [5.0]]),)).gradient([2.0])
    array([[ 1.],
           [-3.]])
    """

    _has_bound = False

    def __init__(
        self,
        gradient: Callable[..., Any],
        n_agents: int,
        dim: int,
        value: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
        *,
        inplace: bool = False,
    ) -> None:
        if not callable(gradient):
            raise TypeError(f"gradient must be a function, got {_checks.describe(gradient)}")
        if value is not None and not callable(value):
            raise TypeError(f"value must be a function or None, got {_checks.describe(value)}")
        self._n_agents = _checks.count("n_agents", n_agents, at_least=1)
        self._dim = _checks.count("dim", dim, at_least=1)
        _checks.fits_in_memory(16 * self._n_agents * self._dim, f"the gradient of {self}")
        self._inplace = _checks.flag("inplace", inplace)
        _checks.instance("args", args, tuple, "a tuple, such as (data,)")
        self._args = _for_numba("args", args) if is_jitted(gradient) else args
        self._gradient, self._value, self._has_value = gradient, value, value is not None

    def _compile(self, lanes: bool) -> BlockFunction:
        if lanes:
            return over_lanes(self._block)
        callback = Callback(partial(_one_gradient, self._gradient, self._args, self._inplace))
        through_python = BlockFunction(*callback.handle, callback)
        if not is_jitted(self._gradient):
            return through_python
        try:
            return jitted.wrap(self._gradient, self._args, self._dim, self._inplace, through_python)
        except NumbaError as error:
            form = "(i, x, out, *args)" if self._inplace else "(i, x, *args) -> dim numbers"
            raise TypeError(f"Numba could not compile gradient{form}; see above") from error

    def _values(self, x: Floats) -> Floats:
        assert self._value is not None
        values = [self._value(i, point, *self._args) for i, point in enumerate(x.copy())]
        array = _checks.floats("the results of value", values, finite=False)
        if array.size != len(x):
            raise ValueError(f"value must return one number, got shape {array.shape[1:]}")
        return array.ravel()


def _one_gradient(
    gradient: Callable[..., Any], args: tuple[Any, ...], inplace: bool, i: int, x: Floats
) -> Floats:
    if inplace:
        out = np.zeros(len(x))
        returned = gradient(i, x, out, *args)
        if returned is not None and not np.array_equal(returned, out, equal_nan=True):
            raise ValueError("with inplace=True, gradient must write its result into `out`")
        return out
    result = _checks.real_array("the result of gradient", gradient(i, x, *args))
    if result.shape != x.shape and (result.shape, len(x)) != ((), 1):
        raise ValueError(f"gradient must return shape {x.shape}, got {result.shape} for agent {i}")
    return np.ascontiguousarray(result, np.float64)


def _for_numba(name: str, value: Any) -> Any:
    """`value` as numbers, native arrays and tuples of those, which compiled code can be handed."""
    if isinstance(value, tuple):
        items = [_for_numba(f"{name}[{k}]", item) for k, item in enumerate(value)]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    array = _checks.real_array(name, value)
    if array.dtype == np.float16 or array.dtype.itemsize > 8:
        array = array.astype(np.float64)
    array = np.require(array, array.dtype.newbyteorder("="), "A")
    return array[()] if isinstance(value, numbers.Number | np.generic) else array
