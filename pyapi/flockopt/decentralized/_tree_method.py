"""What Newton's method and L-BFGS share: sweeps, a line search at the root, and its verdict."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import UNCHANGED
from flockopt._problem.accuracy import Accuracy
from flockopt._problem.model import Model, measure
from flockopt._problem.problem import Problem
from flockopt._result import Status
from flockopt._running.exclusive import exclusive
from flockopt._running.run import Judgement
from flockopt._running.stepper import DivergenceError
from flockopt._stored import Record
from flockopt.costs._cost import Cost, as_cost
from flockopt.costs._sums import Order, Sums
from flockopt.decentralized._line_search import Line
from flockopt.decentralized._solver import Solver, common_start, finite_gradients
from flockopt.network._network import AnyNetwork, Network, mixing_of
from flockopt.network._sweeps import Progress, SweepStepper
from flockopt.network._tree import Sweep, Tree, spanning_tree
from flockopt.regularizers._regularizer import Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.arrays import Floats, Ints

# A whole step that leaves this share of the slope has met less curvature than stood in for it.
_STILL_STEEP, _GROWTH = 0.6, 0.05
_LONG_RUN = 30  # Whole steps outward, none much shorter than the last, that suggest no minimiser.
_NOT_SHORTER = 0.8
_STEP_ROUNDING = 1e-13  # In units of `Accuracy.rounding`.


class Root(NamedTuple):
    """What the root knows between sweeps."""

    point: Floats  # To go down next.
    line: Line | None = None  # The search of which that is a trial,
    searched: Problem | None = None  # and its problem, if that has been replaced since.
    curvature: Any = None  # The method's own memory.
    damping: float = 1.0
    outward: tuple[int, float] = (0, 0.0)  # A run of long steps outward, and the last one's length.
    accuracy: Accuracy | None = None  # Of the last point that was accepted.
    accepted: bool = False  # Whether that is the point of the last sweep.
    stuck: bool = False  # Whether the last search found nothing better.


class TreeMethod(SweepStepper, Solver):
    """A method gives `_order` and `_model`."""

    _rounds_between_tests = None
    _patience = 4  # Sweeps without progress, at the level of rounding, before a run gives up.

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
        x, line, damping, change = root.point, root.line, root.damping, None
        usable = checks.is_finite(sums.numbers)
        if line is not None:
            valued = (root.searched or self._problem).every_cost("_has_value")
            if (search := line.after(judged if usable else sums, valued)) is not None or not usable:
                if search is None or search.exhausted:
                    return root._replace(
                        point=line.start, line=None, searched=None, accepted=False, stuck=True
                    )
                return root._replace(point=search.trial, line=search, accepted=False, stuck=False)
            still_steep = line.t == 1 and line.slope_at(judged) < _STILL_STEEP * line.slope
            damping = damping * _GROWTH if still_steep else min(damping / line.t, 1.0)
            change = judged.gradient - line.gradient
        elif not usable:
            self._group.all_or_none(
                finite_gradients,
                self.cost,
                np.full(self._shape, x),
                "x0" if not self.nit else "the present estimates",
            )
            raise ValueError(
                "the cost's curvature is out of the range of a float; rescale its data"
            )

        model, curvature = self._model(root._replace(damping=damping), sums, change)
        if not checks.is_finite(model.step.target):
            raise DivergenceError(f"Diverged in round {self.nit + 1}. {_NO_MINIMISER}")
        line = Line.toward(x, sums, model.step)
        outward = _outward(root, model.step.target)
        accuracy = Accuracy.of(x, model)
        return Root(model.step.target, line, None, curvature, damping, outward, accuracy, True)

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
            self._move_to(network, tree, self._progress.held)

    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        self._check_size(problem.cost.dim)
        tree, start = self._tree_for(network, problem.cost), problem.project(x.mean(axis=0))
        finite_gradients(problem.cost, np.full(x.shape, start), "the present estimates")
        self._start_size = np.pad(self._start_size, (0, len(start) - len(self._start_size)))
        self._problem, self._shape = problem, x.shape
        self._progress = self._progress._replace(root=Root(start))
        self._move_to(network, tree, start)

    def _move_to(self, network: AnyNetwork, tree: Tree, held: Floats) -> None:
        root = self._progress.root._replace(accepted=False)
        self._progress = Progress(root, held, nit=self.nit, traffic=self._traffic())
        self._network, self._tree = network, tree

    def _advice(self) -> str:
        return f"A sweep takes {2 * self._tree.depth} rounds on this network."

    def _confirmed(self, accuracy: Accuracy, tol: float) -> Accuracy:
        """For a method whose own estimate can be too small: a thorough one."""
        return accuracy

    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        return _RootTest(self, tol)

    def _record(self) -> Record:
        now, root = self._progress, self._progress.root
        known = root._asdict() | {
            "line": root.line and root.line._asdict(),
            "searched": root.searched and root.searched.cost,
            "curvature": None if root.curvature is None else self._stored(root.curvature),
            "accuracy": root.accuracy and root.accuracy._asdict(),
        }
        progress = now._asdict() | {"root": known, "sweep": now.sweep and now.sweep._asdict()}
        return self._problem_record() | {"size_at_start": self._start_size, "progress": progress}

    def _restore(self, size_at_start: Floats, progress: Record, **problem: Any) -> None:
        self._set_up(**problem)
        known, sweep = progress["root"], progress["sweep"]
        root = Root(**known)._replace(
            line=known["line"] and Line(**known["line"]),
            searched=known["searched"] and self._problem.with_cost(known["searched"]),
            curvature=None if known["curvature"] is None else self._revived(known["curvature"]),
            accuracy=known["accuracy"] and Accuracy(**known["accuracy"]),
        )
        self._start_size = size_at_start
        self._progress = Progress(**progress)._replace(root=root, sweep=sweep and Sweep(**sweep))


_NO_MINIMISER = (
    "The cost keeps falling as x grows, so it probably has no minimiser. Add a regulariser or a "
    "constraint; for classes that can be separated, give l2."
)


def _outward(root: Root, target: Floats) -> tuple[int, float]:
    (count, last), length = root.outward, float(abs(target - root.point).max())
    whole = root.line is not None and root.line.t == 1
    onward = whole and length > _NOT_SHORTER * last and abs(target).max() > abs(root.point).max()
    return count + 1 if onward else 0, length


class _RootTest:
    """The root's own estimate of its distance from the minimiser, at the end of each sweep."""

    def __init__(self, solver: TreeMethod, tol: float) -> None:
        self._solver, self._tol = solver, tol
        self._best, self._idle, self._bar = math.inf, 0, tol

    def __call__(self, x_agents: Floats) -> Judgement:
        solver, tol = self._solver, self._tol
        root, start = solver._progress.root, solver._start_size
        if root.accuracy is None:
            return Judgement(math.inf, solver._progress.held.copy(), measured=False)
        x, residual = root.accuracy.x.copy(), root.accuracy.residual(tol, start)
        if not solver._has_news:
            return Judgement(residual, x, acceptable=False, measured=False)

        improved = residual < self._best / 2
        self._best, self._idle = (residual, 0) if improved else (self._best, self._idle + 1)
        step = abs(root.accuracy.target - x)
        at_rounding = (step <= _STEP_ROUNDING * root.accuracy.rounding).all()
        stalled = (root.stuck or at_rounding) and self._idle >= solver._patience
        settling = root.accepted and root.outward[0] < _LONG_RUN // 6
        if stalled or (settling and residual <= self._bar):
            own, residual = residual, solver._confirmed(root.accuracy, tol).residual(tol, start)
            if residual <= tol and root.accepted:
                return Judgement(residual, x)
            self._bar = own * max(min(tol / residual, 0.5), 1e-2) if residual else self._bar
        if root.outward[0] >= _LONG_RUN and not np.all(solver.cost._ridge):
            return Judgement(residual, x, halt=(Status.DIVERGED, _NO_MINIMISER))
        if stalled and residual > tol:
            reached = f"at {residual:.1e}" if residual < math.inf else "where it cannot be measured"
            message = (
                f"After {solver.nit} rounds the residual has stopped falling, {reached}, and "
                f"tol={tol:g}. If rounding is the limit, raise tol, or centre the features. For a "
                "cost with kinks use method='dual_averaging'."
            )
            return Judgement(residual, x, halt=(Status.PRECISION_LIMIT, message))
        return Judgement(residual, x, acceptable=False, measured=False)
