"""Newton's method on a spanning tree."""

from typing import Any, NamedTuple

import numpy as np

from flockopt._problem.model import hessian_at, newton_model
from flockopt._problem.problem import Problem
from flockopt._stored import Field
from flockopt.decentralized._solver import check_hessians
from flockopt.decentralized._tree_method import TreeMethod, table_with
from flockopt_core.costs.sums import Order, Sums
from flockopt_core.decentralized import descent
from flockopt_core.decentralized.descent import Answer, Root
from flockopt_core.problem.hessian import Hessian, if_well_conditioned
from flockopt_core.support.arrays import Floats

# Data is large if it has this many rows for each agent, so that a pass takes longer than a sweep's
# messages, and this many for each variable, so that a sample can stand for it.
_ROWS_AN_AGENT, _ROWS_A_VARIABLE = 4096, 1500
_STRIDE = 32  # The sample is one row in so many,
_MOST_ON_A_SAMPLE = 12  # for at most so many sweeps.
# A Hessian is kept once a step expects to remove less than this share of the misfit, and for as
# long as each step cuts that by this factor.
_NEAR, _CONTRACTION = 1e-4, 1e-2


class NewtonDescent(descent.Newton):
    """The compiled method, with what it needs for flat directions and for constraints."""

    hessian_by_qr = staticmethod(hessian_at)
    general_model = staticmethod(newton_model)
    patience = 4
    confirmed = None

    def carried_over(self, curvature: Any) -> Any:
        """What is left of its memory for another cost."""
        return curvature and (None, curvature[1])


class _Sample(NamedTuple):
    start: Floats
    value: float  # There, on the sample.
    sweeps_left: int  # With none, the next sweep is the first on all the rows.


class _OnLargeData(NewtonDescent):
    """More sweeps, but cheaper ones: first on a sample, and last with a Hessian that is kept."""

    def answer(self, problem: Problem, root: Root) -> Answer:
        if root.sample is None or not _Sample(*root.sample).sweeps_left:
            return super().answer(problem, root)
        sums = problem.objective.measure(root.point, Order.GRAM, _STRIDE)
        return Answer(sums, sums, problem.objective.has_values)

    def conclude(self, problem: Problem, root: Root, answer: Answer) -> Root:
        if root.sample is None:
            return super().conclude(problem, root, answer)
        sums, sample = answer.sums, _Sample(*root.sample)
        if not sample.sweeps_left:  # Rows outside the sample may make its fit a very bad start.
            if sums.is_finite() and sums.value <= sample.value + abs(sample.value):
                return super().conclude(problem, Root(root.point), answer)
            return Root(sample.start)
        if root.line is None:
            sample = sample._replace(value=sums.value)
        if not (if_well_conditioned(sums) if sums.is_finite() else root.line):
            return Root(sample.start)  # The sample does not determine the fit.

        following = super().conclude(problem, Root(root.point, line=root.line), answer)
        # A fit on a sample is about this far above the least value on all the rows.
        noise = len(root.point) * _STRIDE * sums.misfit / _count_rows(problem)
        line = following.line
        if line is None or (following.accepted and -line.slope < noise):
            return Root(following.point, sample=sample._replace(sweeps_left=0))
        if sample.sweeps_left == 1:
            return Root(line.start, sample=sample._replace(sweeps_left=0))
        sample = sample._replace(sweeps_left=sample.sweeps_left - 1)
        return Root(following.point, line=line, sample=sample)

    def keep(self, root: Root, hessian: Hessian, sums: Sums) -> None:
        if not hessian.well_conditioned:
            return
        expected = np.square(sums.gradient / hessian.scale @ hessian.inverse).sum()
        if sums.order == Order.GRADIENT:
            worth_keeping = root.line is not None and expected < -_CONTRACTION * root.line.slope
        else:
            worth_keeping = expected < _NEAR * sums.misfit
        if worth_keeping:
            root.curvature = hessian, False


def _count_rows(problem: Problem) -> float:
    return float(problem.group.total(problem.cost._n_rows))


def _saved(memory: tuple[Hessian | None, bool]) -> tuple[Floats | None, bool]:
    kept, by_qr = memory
    return None if kept is None else kept.factor.copy(), by_qr


def _loaded(stored: tuple[Floats | None, bool]) -> tuple[Hessian | None, bool]:
    factor, by_qr = stored
    return None if factor is None else Hessian(factor), by_qr


PLAIN, _ON_LARGE_DATA = NewtonDescent(), _OnLargeData()


class Newton(TreeMethod):
    """Newton's method, in sweeps over a spanning tree: about ten, however the data is scaled.

    A sweep sends x down the tree, and adds up the agents' values, gradients and Hessians on the way
    back. The root takes the step, with the constraint and the regulariser. A sweep lasts twice the
    tree's depth in rounds, and an agent's estimate is the last point that it was sent.

    With thousands of rows on each agent, it first fits a sample of them, and keeps the Hessian once
    it is near. That takes a few more sweeps, and far less time.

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

    _table = table_with(Field("curvature", _saved, _loaded))

    def _method_for(self, problem: Problem) -> NewtonDescent:
        enough = max(_ROWS_AN_AGENT * problem.n_total, _ROWS_A_VARIABLE * problem.cost.dim)
        is_large = _count_rows(problem) >= enough and not problem.objective.is_quadratic
        return _ON_LARGE_DATA if is_large else PLAIN

    def _cold_root(self, start: Floats) -> Root:
        if self._method is PLAIN:
            return Root(start)
        return Root(start, sample=_Sample(start, 0.0, _MOST_ON_A_SAMPLE))

    def _check_size(self, dim: int) -> None:
        check_hessians("method='newton'", dim, 10, "method='lbfgs'")
