"""Sets that are given by a function."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.callbacks import UserFunction
from flockopt._stored import Given, Table
from flockopt.sets._set import ConvexSet, encoded
from flockopt_core.costs.handle import CFunction
from flockopt_core.sets.projections import Kind
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from flockopt.costs import Cost

_FAR, _STAYS = 1e100, 1e-9  # A ray is tried so far out, and may stray by this share of that.


class Custom(ConvexSet):
    """A closed convex set given by your own projection.

    A function under ``numba.njit`` runs compiled. Any other runs as Python. Either way, what it
    raises reaches the caller.

    Parameters
    ----------
    project : callable
        ``project(x, *args)`` returns the nearest point of the set to the (dim,) array x.
    dim : int
        The number of variables.
    args : tuple, optional
        As for `flockopt.costs.Custom`.

    Examples
    --------
    >>> import numpy as np
    >>> orthant = Custom(lambda x: np.maximum(x, 0), dim=2)
    >>> float(orthant.distance([-3, 4]))
    3.0
    """

    _needs_python = True
    _kind = Kind.CUSTOM
    _dim: int

    _table = Table(
        project=Given("_project.function"), dim=Given("_dim"), args=Given("_project.args")
    )

    def __init__(self, project: Callable[..., Any], dim: int, args: tuple[Any, ...] = ()) -> None:
        self._project = UserFunction("project", project, args, leading="x", finite=True)
        self._dim = checks.count("dim", dim, at_least=1)
        checks.fits_in_memory(64 * self._dim, f"a set of dim {self._dim:,}")

    @cached_property
    def _c_function(self) -> CFunction:
        return self._project.compile(self._dim)

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._c_function.handle]

    def _allows(self, x: Floats, direction: Floats) -> bool:
        move = _FAR * (1 + abs(x).max()) / abs(direction).max() * direction
        try:
            return bool(self.distance(x + move) <= _STAYS * abs(move).max())
        except (ArithmeticError, ValueError):  # The user's function need not work so far out.
            return False


class Sublevel(ConvexSet):
    """The points with ``cost.value(x) <= level``.

    Its projection takes tens to thousands of evaluations of the cost, and is good to about 1e-7
    of the point's size. It raises ValueError if the set is empty.

    Parameters
    ----------
    cost : Cost
        The sum over its agents counts. A custom cost needs its ``value``.
    level : float

    Examples
    --------
    >>> import flockopt as fo
    >>> ellipse = Sublevel(fo.costs.Quadratic([[2, 0], [0, 8]], [[0, 0]]), level=4)
    >>> ellipse.project([[5, 0], [0, 5]]).round(6)
    array([[2., 0.],
           [0., 1.]])
    """

    _needs_python = True
    _kind = Kind.SUBLEVEL

    _table = Table(cost=Given("_cost"), level=Given("_level"))

    def __init__(self, cost: "Cost", level: float) -> None:
        from flockopt.costs._cost import as_cost

        self._cost, self._level = as_cost("cost", cost), checks.number("level", level)
        if not cost._has_value:
            raise ValueError("cost must have a value: pass value= to costs.Custom")
        self._dim, self._axes = cost.dim, labels.Axes([cost._axes.columns])
        checks.fits_in_memory(16 * cost.dim**2, f"a sublevel set of dim {cost.dim:,}")

    def _permuted(self, name: str, order: list[int]) -> "Sublevel":
        return Sublevel(self._cost._reordered(name, order), self._level)

    @cached_property
    def _c_function(self) -> CFunction:
        from flockopt_core.costs.adapters import excess

        cost = self._cost
        return excess(cost._c_value, cost._c_gradient, cost.n_agents, self._level)

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [self._c_function.handle]

    def _allows(self, x: Floats, direction: Floats) -> bool:
        return self._cost._asymptote(direction).slope <= 0

    def _pieces(self, dim: int) -> list[Floats]:
        return [super()._encode(dim)]

    def _encode(self, dim: int) -> Floats:
        return encoded(Kind.POLYHEDRON, self._pieces(dim))
