"""Newton's method on a spanning tree."""

from typing import NamedTuple

from flockopt._input import checks
from flockopt._problem.model import Hessian, Model, hessian_at, newton_model
from flockopt._problem.problem import Problem
from flockopt._stored import Field
from flockopt.costs._sums import Order
from flockopt.decentralized._descent import Answer, Descent, Root
from flockopt.decentralized._tree_method import TreeMethod, table_with
from flockopt_core.support.arrays import Floats

MOST_VARIABLES = 3000  # Beyond this the root's factorisation takes too long for Ctrl-C.


def check_hessians(method: str, dim: int, copies: int, instead: str) -> None:
    """Refuse a problem whose Hessians are too large."""
    size = 4 * dim * (dim + 1)
    what = f"{method} with {dim:,} variables, whose Hessians take {size / 1e6:,.0f} MB a message,"
    try:
        checks.fits_in_memory(2 * copies * size, what)
    except MemoryError as error:
        raise MemoryError(f"{error}; use {instead}") from None
    if dim > MOST_VARIABLES:
        raise ValueError(f"{what} is beyond its limit of {MOST_VARIABLES:,}; use {instead}")


class _Memory(NamedTuple):
    constant: Hessian | None  # A quadratic cost's, which need not be sent again.
    by_qr: bool  # Whether the last Hessian was too badly conditioned to be summed.

    def saved(self) -> tuple[Floats | None, bool]:
        return self.constant.factor if self.constant else None, self.by_qr

    @classmethod
    def loaded(cls, stored: tuple[Floats | None, bool]) -> "_Memory":
        factor, by_qr = stored
        return cls(None if factor is None else Hessian(factor), by_qr)


class NewtonDescent(Descent):
    def order(self, problem: Problem, root: Root) -> Order:
        if root.curvature and root.curvature.constant:
            return Order.GRADIENT
        return Order.FACTOR if root.curvature and root.curvature.by_qr else Order.GRAM

    def model(self, problem: Problem, root: Root, answer: Answer) -> tuple[Model, _Memory]:
        x, sums, memory = root.point, answer.sums, root.curvature
        if sums.order == Order.GRADIENT:
            hessian = memory.constant
        else:
            hessian = hessian_at(problem, x, sums)
            constant = hessian if problem.every_cost("_is_quadratic") else None
            memory = _Memory(constant, not hessian.well_conditioned)
        return newton_model(problem, x, sums, hessian, root.damping, answer.terms), memory

    def carried_over(self, curvature: _Memory | None) -> _Memory | None:
        return curvature and _Memory(None, curvature.by_qr)


class Newton(TreeMethod):
    """Newton's method, in sweeps over a spanning tree: about ten, however the data is scaled.

    A sweep sends x down the tree, and adds up the agents' values, gradients and Hessians on the way
    back. The root takes the step, with the constraint and the regulariser. A sweep lasts twice the
    tree's depth in rounds, and an agent's estimate is the last point that it was sent.

    Parameters
    ----------
    cost : Cost
        The agents' costs, which must be differentiable. A custom one may give its ``hessian``.
    network : Network
        Its links that go both ways must connect all agents. Its weights are not used.
    constraint : ConvexSet, optional
        A set that the root knows. Every estimate stays in it.
    regularizer : Regularizer, optional
        A penalty that the root adds once to the sum of the costs.
    x0 : array_like, shape (dim,) or (n, dim), optional
        The start, or starts whose mean is taken; the origin by default.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> fo.Newton(cost, fo.Network.path(3)).step(5).round(6).ravel()
    array([3., 3., 3.])
    """

    _method = NewtonDescent()
    _table = table_with(Field("curvature", _Memory.saved, _Memory.loaded))

    def _check_size(self, dim: int) -> None:
        check_hessians("method='newton'", dim, 10, "method='lbfgs'")
