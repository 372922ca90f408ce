"""The stepper of a `Descent`: Newton's method or L-BFGS."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input.checks import UNCHANGED
from flockopt._problem.accuracy import NOISY, is_noisy
from flockopt._problem.problem import Problem
from flockopt._problem.recession import has_no_minimiser
from flockopt._result import Status
from flockopt._running.exclusive import exclusive
from flockopt._running.run import Judgement
from flockopt._running.stepper import DivergenceError
from flockopt._stored import Field, Table
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._descent import NO_MINIMISER, STILL_FALLING, root_entry, verdict
from flockopt.decentralized._solver import (
    CURVATURE_OUT_OF_RANGE,
    MOST_VARIABLES,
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
from flockopt_core.decentralized.descent import ConvergenceTest, Root
from flockopt_core.support.arrays import Floats, Ints


def table_with(curvature: Field) -> Table:
    """That of a `TreeMethod`, given how its method stores `Root.curvature`."""
    return PROBLEM_ON_NETWORK | Table(
        size_at_start="_start_size",
        progress=progress_entry(root_entry("root", curvature)),
    )


def _instead_of_a_tree(dim: int) -> str:
    return f"method={'newton_tracking' if dim <= MOST_VARIABLES else 'push_pull'!r}"


class TreeMethod(SweepStepper, Solver):
    """A subclass gives the `Descent`, which must also say what `patience` its test needs, what is
    `carried_over` to a new cost, and how an estimate of the error is `confirmed`, if it need be.
    """

    _rounds_between_tests = None
    _test: ConvergenceTest | None = None  # That of the run under way.
    _most_sweeps_at_once = 1000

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
        root = self._cold_root(start) if x0 is None else Root(start)
        self._start_size, self._progress = abs(start), Progress(root, start)

    def _construct(self, *args: Any, **given: Any) -> None:
        self._set_up(**given)

    def _check_size(self, dim: int) -> None:
        return

    @abstractmethod
    def _method_for(self, problem: Problem) -> Any: ...

    def _cold_root(self, start: Floats) -> Root:
        return Root(start)

    def _sweeps(
        self, test: ConvergenceTest | None, most: int, deadline: float
    ) -> tuple[Floats, Root, list[int]]:
        """As `Descent.sweeps`."""
        problem, root = self._problem, self._progress.root
        x, following, sizes = self._method.sweeps(
            problem, root, test, most, problem.group.clock, deadline
        )
        if following is None:
            where = "the present estimates" if self.nit else "x0"
            problem.group.all_or_none(finite_gradients, self.cost, np.full(self._shape, x), where)
            raise ValueError(CURVATURE_OUT_OF_RANGE)
        return x, following, sizes

    def _sweep(self, root: Root) -> tuple[Floats, int, int, Root]:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            x, following, (up,) = self._sweeps(None, 1, math.inf)
        if following.overflowed:
            raise DivergenceError(f"Diverged in round {self.nit + 1}. {STILL_FALLING}")
        return x, len(x) if self.nit else 0, up, following

    @exclusive
    def _advance(self, rounds: int, deadline: float = math.inf) -> None:
        """In a run, which gives a deadline, whole sweeps go on until its test finds something."""
        most = min(self._whole_sweeps_in(rounds), self._most_sweeps_at_once)
        if deadline == math.inf or not most:
            super()._advance(rounds, deadline)
            return
        x, root, sizes = self._sweeps(self._test, most, deadline)
        self._count_whole_sweeps(x, sizes, root)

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
        self._method = self._method_for(self._problem)
        self._problem.group.same("the number of variables", cost.dim)

    def _tree_for(self, network: AnyNetwork, cost: Cost) -> Tree:
        mixing = mixing_of(network, cost.n_agents, "cost", split=True)
        return spanning_tree(mixing, type(self).__name__, _instead_of_a_tree(cost.dim))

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
            root, self._method = self._root_for(problem), self._method_for(problem)
        self._problem, self._progress = problem, self._progress._replace(root=root)
        if tree is not None:
            root = root.copy()
            root.accepted = False
            self._move_to(network, tree, root, self._progress.held)

    def _root_for(self, problem: Problem) -> Root:
        """What the root keeps for a new problem. If only the cost is new, its search goes on."""
        old, root = self._problem, self._progress.root
        same_operator = problem.operator is old.operator
        # A step on a quadratic cost is sure to have been good, so it needs no test.
        testable = same_operator and root.sample is None and not old.every_cost("_is_quadratic")
        line = root.line if old.group.all(testable and problem.cost is not old.cost) else None
        point = root.point
        if line is None and root.line is not None and root.line.t > 1:
            point = root.line.target  # A longer trial needs the test that it will not get.
        point = point if same_operator else problem.project(point.copy())
        if not problem.every_cost("_has_bound"):
            x = np.full(self._shape, point if line is None else line.start)
            old.group.all_or_none(finite_gradients, problem.cost, x, "the present estimates")
        searched = line and (root.searched or old.cost)
        curvature = self._method.carried_over(root.curvature)
        return Root(point, line=line, searched=searched, curvature=curvature)

    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        self._check_size(problem.cost.dim)
        tree, start = self._tree_for(network, problem.cost), problem.project(x.mean(axis=0))
        finite_gradients(problem.cost, np.full(x.shape, start), "the present estimates")
        self._start_size = np.pad(self._start_size, (0, len(start) - len(self._start_size)))
        self._problem, self._shape, self._method = problem, x.shape, self._method_for(problem)
        self._move_to(network, tree, Root(start), start)

    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        self._test = test = ConvergenceTest(tol, self._start_size, self._method.patience)
        ridge = self.cost._ridge
        test.has_minimiser = self._problem.group.all(
            ridge if type(ridge) is float else np.all(ridge)
        )
        test.refines = self._method.confirmed is None and self._problem.objective.is_quadratic
        return self._judge

    def _judge(self, x_agents: Floats) -> Judgement:
        problem, root, test = self._problem, self._progress.root, self._test
        assert test is not None
        if root.model is None:
            return Judgement(math.inf, self._progress.held.copy(), measured=False)
        if not self._has_news:
            residual = root.model.residual(test.tol, self._start_size)
            return Judgement(residual, root.model.x.copy(), acceptable=False, measured=False)

        confirmed = self._method.confirmed
        found = verdict(test, root, confirmed and partial(confirmed, problem))
        if (found.acceptable or test.met) and is_noisy(problem, root.model.x):
            return found._replace(residual=math.inf, halt=(Status.PRECISION_LIMIT, NOISY))
        if found.acceptable and not found.halt:
            return found._replace(fun=problem.value_from(root.model))
        if (test.runs_away or test.stalled) and has_no_minimiser(problem, root.model):
            return found._replace(halt=(Status.DIVERGED, NO_MINIMISER))
        return found
