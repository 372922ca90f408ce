"""Newton's method on a spanning tree."""

from typing import NamedTuple

from flockopt._input import checks
from flockopt._problem.model import Hessian, Model, hessian_at, newton_model
from flockopt.costs._sums import Order, Sums
from flockopt.decentralized._root import Root
from flockopt.decentralized._tree_method import TreeMethod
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

    def _check_size(self, dim: int) -> None:
        check_hessians("method='newton'", dim, 10, "method='lbfgs'")

    def _order(self, root: Root) -> Order:
        if root.curvature is not None and root.curvature.lasting:
            return Order.GRADIENT
        return Order.FACTOR if root.curvature and root.curvature.by_qr else Order.GRAM

    def _model(self, root: Root, sums: Sums, change: Floats | None) -> tuple[Model, "_Known"]:
        problem = self._problem
        if sums.order == Order.GRADIENT:
            known = root.curvature
        else:
            hessian = hessian_at(problem, root.point, sums)
            lasting = hessian if problem.every_cost("_is_quadratic") else None
            known = _Known(lasting, not hessian.well_conditioned)
        hessian = known.lasting or hessian
        return newton_model(problem, root.point, sums, hessian, root.damping), known

    def _forgetting(self, curvature: "_Known | None") -> "_Known | None":
        return curvature and _Known(None, curvature.by_qr)

    def _stored(self, curvature: "_Known") -> tuple[Floats | None, bool]:
        return curvature.lasting.factor if curvature.lasting else None, curvature.by_qr

    def _revived(self, stored: tuple[Floats | None, bool]) -> "_Known":
        return _Known(None if stored[0] is None else Hessian(stored[0]), stored[1])


class _Known(NamedTuple):
    lasting: Hessian | None  # A quadratic cost's, which need not be sent again.
    by_qr: bool  # Whether the last one was too badly conditioned to be summed.
