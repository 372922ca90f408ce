"""Costs that users write themselves."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from flockopt._input import checks
from flockopt._input.callbacks import UserFunction
from flockopt._stored import Given, Table
from flockopt.costs._cost import Cost
from flockopt.costs._differences import hessian_by_differences
from flockopt_core.costs.adapters import over_lanes, pick
from flockopt_core.costs.compiled import Form
from flockopt_core.costs.handle import CFunction
from flockopt_core.costs.sums import Order, Sums
from flockopt_core.support.arrays import Floats, Ints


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
        Passed to all the functions; arrays are not copied. For a jitted gradient they must be
        arrays, numbers, or tuples of those.
    inplace : bool, default False
        Call ``gradient(i, x, out, *args)``, which fills the zeroed (dim,) array `out`. In jitted
        code, making a new array for each agent takes longer than most gradients.
    hessian : callable, optional
        ``hessian(i, x, *args)`` returns agent i's (dim, dim) Hessian, for the Newton methods.
        Without it they take differences of gradients, and `flockopt.minimize` prefers L-BFGS.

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

    _is_repeatable = False

    _table = Table(
        gradient=Given("_gradient.function"),
        n_agents=Given("_n_agents"),
        dim=Given("_dim"),
        value=Given("_value", lambda value: value.function),
        args=Given("_gradient.args"),
        inplace=Given("_gradient.inplace"),
        hessian=Given("_hessian"),
        agents="_numbers",
    )

    def __init__(
        self,
        gradient: Callable[..., Any],
        n_agents: int,
        dim: int,
        value: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
        *,
        inplace: bool = False,
        hessian: Callable[..., Any] | None = None,
    ) -> None:
        self._gradient = UserFunction("gradient", gradient, args, inplace=inplace)
        self._value = None if value is None else UserFunction("value", value, args, scalar=True)
        self._n_agents = checks.count("n_agents", n_agents, at_least=1)
        self._dim = checks.count("dim", dim, at_least=1)
        checks.fits_in_memory(16 * self._n_agents * self._dim, f"the gradient of {self}")
        self._has_value = value is not None
        self._hessian, self._has_hessian = hessian, hessian is not None
        if hessian is not None:
            checks.function("hessian", hessian)
        self._numbers: Ints | None = None  # In a subset, the i that each agent is called with.

    @property
    def _agents(self) -> Iterable[int]:
        return range(self._n_agents) if self._numbers is None else self._numbers.tolist()

    def _compile(self, form: Form) -> CFunction:
        if form == Form.OVER_LANES:
            return over_lanes(self._c_gradient)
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
        return np.concatenate(list(map(self._value, self._agents, x.copy())))

    def _add_hessian(self, sums: Sums, x: Floats, scale: float) -> None:
        shape = self._dim, self._dim
        if self._hessian is not None:
            for i in self._agents:
                given = self._hessian(i, x.copy(), *self._gradient.args)
                hessian = checks.real_array("the result of hessian", given)
                if hessian.shape != shape and (hessian.size, self._dim) != (1, 1):
                    raise ValueError(
                        f"hessian must return shape {shape}, got {hessian.shape} for agent {i}"
                    )
                sums.add_hessian(scale / 2 * (hessian.reshape(shape) * 1.0 + hessian.T))
        elif sums.order > Order.DIAGONAL:
            sums.add_hessian(scale * hessian_by_differences(self, x))
