"""Costs that users write themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt import _checks
from flockopt._callbacks import UserFunction
from flockopt.costs._cost import Cost
from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.adapters import over_lanes, pick
from flockopt_core.costs.block import Form
from flockopt_core.costs.handle import BlockFunction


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
        self._gradient = UserFunction("gradient", gradient, args, inplace=inplace)
        self._value = None if value is None else UserFunction("value", value, args, scalar=True)
        self._n_agents = _checks.count("n_agents", n_agents, at_least=1)
        self._dim = _checks.count("dim", dim, at_least=1)
        _checks.fits_in_memory(16 * self._n_agents * self._dim, f"the gradient of {self}")
        self._has_value = value is not None
        self._numbers: Ints | None = None  # In a subset, the i that each agent is called with.

    def _compile(self, form: Form) -> BlockFunction:
        if form == Form.OVER_LANES:
            return over_lanes(self._block)
        function = self._value if form == Form.VALUE else self._gradient
        assert function is not None
        compiled = function.compile(self._dim)
        return compiled if self._numbers is None else pick(compiled, self._numbers)

    def _take(self, agents: Ints) -> Cost:
        numbers = agents if self._numbers is None else self._numbers[agents]
        return self._like(len(agents), _numbers=np.array(numbers, np.int64))

    def _values(self, x: Floats) -> Floats:
        # Through Python, because a few values do not repay compiling a wrapper.
        assert self._value is not None
        numbers = range(len(x)) if self._numbers is None else self._numbers.tolist()
        return np.concatenate(list(map(self._value, numbers, x.copy())))
