"""What Newton's method and L-BFGS share: sweeps, a line search at the root, and its verdict."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import UNCHANGED
from flockopt._problem.accuracy import Accuracy
from flockopt._problem.model import Model, measure
from flockopt._problem.problem import Problem
from flockopt._running.exclusive import exclusive
from flockopt._running.run import Judgement
from flockopt._running.stepper import DivergenceError
from flockopt._stored import Record
from flockopt.costs._cost import Cost, as_cost
from flockopt.costs._sums import Order, Sums
from flockopt.decentralized._root import NO_MINIMISER, Root, Verdict, decide
from flockopt.decentralized._solver import Solver, common_start, finite_gradients
from flockopt.network._network import AnyNetwork, Network, mixing_of
from flockopt.network._sweeps import Progress, SweepStepper
from flockopt.network._tree import Tree, spanning_tree
from flockopt.regularizers._regularizer import Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.support.arrays import Floats, Ints


class TreeMethod(SweepStepper, Solver):
    """A method gives `_order` and `_model`."""

    _rounds_between_tests = None
    _patience = Verdict.patience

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

    @abstractmethod
    def _order(self, root: Root) -> Order:
        """How much of the curvature the next sweep is to bring."""

    @abstractmethod
    def _model(self, root: Root, sums: Sums, change: Floats | None) -> tuple[Model, Any]:
        """The model at an accepted point, and the new `Root.curvature`.

        `change` is that of the gradient since the start of the line, if there was one.
        """

    @abstractmethod
    def _forgetting(self, curvature: Any) -> Any:
        """What is left of that memory for another cost."""

    @abstractmethod
    def _stored(self, curvature: Any) -> Any: ...

    @abstractmethod
    def _revived(self, stored: Any) -> Any: ...

    def _check_size(self, dim: int) -> None:
        return

    def _sweep(self, root: Root) -> tuple[Floats, int, int, Root]:
        problem, x, order = self._problem, root.point, self._order(root)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            sums = measure(problem, x, order)
            # Values of two costs cannot be compared, so agents keep the old one for this sweep.
            judged = sums if root.searched is None else measure(root.searched, x, Order.GRADIENT)
            following = self._decide(root, sums, judged)
        dim, cost = len(x), problem.cost
        curvature = (0, dim, *[dim * (dim + 1) // 2] * 2)[order]
        up = 2 + dim + curvature + (dim + 1) * (judged is not sums)
        up += dim * sum(
            not self._group.all(not has) for has in (cost._has_linear_pieces, cost._has_scatter)
        )
        return x, dim * (self.nit > 0), up, following

    def _decide(self, root: Root, sums: Sums, judged: Sums) -> Root:
        if root.line is None and not checks.is_finite(sums.numbers):
            where = "the present estimates" if self.nit else "x0"
            x = np.full(self._shape, root.point)
            self._group.all_or_none(finite_gradients, self.cost, x, where)
            raise ValueError(
                "the cost's curvature is out of the range of a float; rescale its data"
            )
        valued = (root.searched or self._problem).every_cost("_has_value")
        following = decide(root, sums, judged, valued, self._model)
        if not checks.is_finite(following.point):
            raise DivergenceError(f"Diverged in round {self.nit + 1}. {NO_MINIMISER}")
        return following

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
        old, root = self._problem, self._progress.root
        problem = self._revised(cost, constraint, regularizer)
        network = None if network is None else self._same_agents(network, problem)
        moved = network is not None and network is not self._network
        tree = (
            self._tree_for(network, problem.cost) if network is not None and moved else self._tree
        )
        if problem is not old:
            # A step on a quadratic cost is sure to have been good, so it needs no test.
            testable = problem.operator is old.operator and not old.every_cost("_is_quadratic")
            testable = self._group.all(testable and problem.cost is not old.cost)
            point = (
                root.point
                if problem.operator is old.operator
                else problem.project(root.point.copy())
            )
            if not problem.every_cost("_has_bound"):
                x = np.full(
                    self._shape, point if root.line is None or not testable else root.line.start
                )
                self._group.all_or_none(finite_gradients, problem.cost, x, "the present estimates")
            line = root.line if testable else None
            root = Root(
                point, line, line and (root.searched or old), self._forgetting(root.curvature)
            )
        self._problem = problem
        self._progress = self._progress._replace(root=root)
        if network is not None and moved:
            self._move_to(network, tree, root._replace(accepted=False), self._progress.held)

    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        self._check_size(problem.cost.dim)
        tree, start = self._tree_for(network, problem.cost), problem.project(x.mean(axis=0))
        finite_gradients(problem.cost, np.full(x.shape, start), "the present estimates")
        self._start_size = np.pad(self._start_size, (0, len(start) - len(self._start_size)))
        self._problem, self._shape = problem, x.shape
        self._move_to(network, tree, Root(start), start)

    def _advice(self) -> str:
        return f"A sweep takes {2 * self._tree.depth} rounds on this network."

    def _confirmed(self, accuracy: Accuracy, tol: float) -> Accuracy:
        """For a method whose own estimate can be too small: a thorough one."""
        return accuracy

    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        verdict = Verdict(tol, self._start_size, self._patience)

        def test(x_agents: Floats) -> Judgement:
            root = self._progress.root
            if root.accuracy is None:
                return Judgement(math.inf, self._progress.held.copy(), measured=False)
            if self._has_news:
                return verdict.on(root, bool(np.all(self.cost._ridge)), self._confirmed)
            residual = root.accuracy.residual(tol, self._start_size)
            return Judgement(residual, root.accuracy.x.copy(), acceptable=False, measured=False)

        return test

    def _record(self) -> Record:
        now, root = self._progress, self._progress.root
        known = root.record() | {
            "searched": root.searched and root.searched.cost,
            "curvature": None if root.curvature is None else self._stored(root.curvature),
        }
        progress = now.record(known)
        return self._problem_record() | {"size_at_start": self._start_size, "progress": progress}

    def _restore(self, size_at_start: Floats, progress: Record, **problem: Any) -> None:
        self._set_up(**problem)
        known = progress["root"]
        root = Root.restored(**known)._replace(
            searched=known["searched"] and self._problem.with_cost(known["searched"]),
            curvature=None if known["curvature"] is None else self._revived(known["curvature"]),
        )
        self._start_size = size_at_start
        self._progress = Progress.restored(progress, root)
