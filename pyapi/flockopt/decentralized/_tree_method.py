"""The stepper of a `Descent`: Newton's method or L-BFGS."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import UNCHANGED
from flockopt._problem.problem import Problem
from flockopt._running.exclusive import exclusive
from flockopt._running.run import Judgement
from flockopt._running.stepper import DivergenceError
from flockopt._stored import Field, Table
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._descent import NO_MINIMISER, ConvergenceTest, Descent, Root, root_entry
from flockopt.decentralized._solver import (
    CURVATURE_OUT_OF_RANGE,
    PROBLEM_ON_NETWORK,
    Solver,
    common_start,
    finite_gradients,
)
from flockopt.network._network import AnyNetwork, Network, mixing_of
from flockopt.network._sweeps import Progress, SweepStepper, progress_entry
from flockopt.network._tree import Tree, spanning_tree
from flockopt.regularizers._regularizer import Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.support.arrays import Floats, Ints


def table_with(curvature: Field) -> Table:
    """That of a `TreeMethod`, given how its method stores `Root.curvature`."""
    return PROBLEM_ON_NETWORK | Table(
        size_at_start="_start_size",
        progress=progress_entry(root_entry("root", curvature)),
    )


class TreeMethod(SweepStepper, Solver):
    """A subclass names its `_method`."""

    _method: ClassVar[Descent]
    _rounds_between_tests = None

    def __init__(
        self,
        cost: Cost,
        network: AnyNetwork,
        *,
        constraint: ConvexSet | None = None,
        regularizer: Regularizer | None = None,
        x0: ArrayLike | None = None,
    ) -> None:
        self._set_up(cost, network, constraint, regularizer)
        start = common_start(self._problem, x0)
        self._start_size, self._progress = abs(start), Progress(Root(start), start)

    def _construct(self, *args: Any, **given: Any) -> None:
        self._set_up(**given)

    def _check_size(self, dim: int) -> None:
        return

    def _sweep(self, root: Root) -> tuple[Floats, int, int, Root]:
        method, problem, x = self._method, self._problem, root.point
        order, group, cost, dim = method.order(problem, root), problem.group, problem.cost, len(x)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            answer = method.answer(problem, x, order, root.searched)
            if root.line is None and not checks.is_finite(answer.sums.numbers):
                where = "the present estimates" if self.nit else "x0"
                group.all_or_none(finite_gradients, cost, np.full(self._shape, x), where)
                raise ValueError(CURVATURE_OUT_OF_RANGE)
            following = method.conclude(problem, root, answer)
        if not checks.is_finite(following.point):
            raise DivergenceError(f"Diverged in round {self.nit + 1}. {NO_MINIMISER}")

        up = answer.sums.message_size
        for is_needed in cost._has_linear_pieces, cost._has_scatter:  # The secant, the scatter.
            up += 0 if group.all(not is_needed) else dim
        if root.searched is not None:  # Its value and gradient.
            up += 1 + dim
        return x, dim if self.nit else 0, up, following

    def _set_up(
        self,
        cost: Cost,
        network: AnyNetwork,
        constraint: ConvexSet | None,
        regularizer: Regularizer | None,
    ) -> None:
        self._shape = as_cost("cost", cost).n_agents, cost.dim
        self._check_size(cost.dim)
        self._tree, self._network = self._tree_for(network, cost), network
        self._problem = self._posed(cost, network._mixing, constraint, regularizer)
        self._group.same("the number of variables", cost.dim)

    def _tree_for(self, network: AnyNetwork, cost: Cost) -> Tree:
        mixing = mixing_of(network, cost.n_agents, "cost", split=True)
        return spanning_tree(mixing, type(self).__name__, "method='newton_tracking'")

    @exclusive
    def update(
        self,
        *,
        cost: Cost | None = None,
        network: AnyNetwork | None = None,
        constraint: ConvexSet | None = UNCHANGED,
        regularizer: Regularizer | None = UNCHANGED,
    ) -> None:
        """Replace parts of the problem from the next sweep on, and carry on from the present point.

        Parameters
        ----------
        cost, constraint, regularizer
            As for `FirstOrderMethod.update`.
        network : Network, optional
            A new network of the same agents. The sweep under way is dropped, and a tree is built.
        """
        root, tree = self._progress.root, None
        problem = self._revised(cost, constraint, regularizer)
        network = self._network if network is None else self._same_agents(network, problem)
        if network is not self._network:
            tree = self._tree_for(network, problem.cost)
        if problem is not self._problem:
            root = self._root_for(problem)
        self._problem, self._progress = problem, self._progress._replace(root=root)
        if tree is not None:
            self._move_to(network, tree, root._replace(accepted=False), self._progress.held)

    def _root_for(self, problem: Problem) -> Root:
        """What the root keeps for a new problem. If only the cost is new, its search goes on."""
        old, root = self._problem, self._progress.root
        same_operator = problem.operator is old.operator
        # A step on a quadratic cost is sure to have been good, so it needs no test.
        testable = same_operator and not old.every_cost("_is_quadratic")
        line = root.line if old.group.all(testable and problem.cost is not old.cost) else None
        point = root.point if same_operator else problem.project(root.point.copy())
        if not problem.every_cost("_has_bound"):
            x = np.full(self._shape, point if line is None else line.start)
            old.group.all_or_none(finite_gradients, problem.cost, x, "the present estimates")
        searched = line and (root.searched or old.cost)
        return Root(point, line, searched, self._method.carried_over(root.curvature))

    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        self._check_size(problem.cost.dim)
        tree, start = self._tree_for(network, problem.cost), problem.project(x.mean(axis=0))
        finite_gradients(problem.cost, np.full(x.shape, start), "the present estimates")
        self._start_size = np.pad(self._start_size, (0, len(start) - len(self._start_size)))
        self._problem, self._shape = problem, x.shape
        self._move_to(network, tree, Root(start), start)

    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        convergence = ConvergenceTest(tol, self._start_size, self._method.patience)

        def test(x_agents: Floats) -> Judgement:
            root = self._progress.root
            if root.accuracy is None:
                return Judgement(math.inf, self._progress.held.copy(), measured=False)
            if self._has_news:
                confirmed = partial(self._method.confirmed, self._problem)
                return convergence.judge(root, bool(np.all(self.cost._ridge)), confirmed)
            residual = root.accuracy.residual(tol, self._start_size)
            return Judgement(residual, root.accuracy.x.copy(), acceptable=False, measured=False)

        return test
