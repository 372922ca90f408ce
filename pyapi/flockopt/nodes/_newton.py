"""A node of Newton's method.

A question is a point x, whether the point before it was accepted, and an agent to blame or -1. An
answer is `_Marks`; the value and gradient of the cost that the line search began on; the present
cost's `Sums`; and the upper triangle of a factor of its Hessian.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._problem.model import Hessian, Model, measure, newton_model, whole_factor
from flockopt._problem.problem import Problem
from flockopt._result import Status
from flockopt._stored import Record
from flockopt.costs._cost import CONTRADICTION, LONE_ONE, NEGATIVE_ONE, Cost, one_agents
from flockopt.costs._sums import Order, Sums
from flockopt.decentralized._newton import check_hessians
from flockopt.decentralized._root import AT_THE_LIMIT, NO_MINIMISER, Root, Verdict, decide
from flockopt.decentralized._solver import common_start, finite_gradients
from flockopt.nodes._jobs import NOBODY, WORKING
from flockopt.nodes._sweeps import SweepNode
from flockopt.regularizers._regularizer import Regularizer, checked_regularizer
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.support.arrays import Floats

_OVERFLOW, _AMBIGUOUS = 100, 101  # Verdicts beside those of `Status`.


class _Marks(NamedTuple):
    """Each is one more than the number of the last agent that it applies to, or else 0."""

    overflow: float
    no_values: float
    no_hessian: float
    ridged: float
    lone_one: float
    negative_one: float


_N_MARKS = len(_Marks._fields)


class NewtonNode(SweepNode):
    """One agent of `flockopt.Newton`. It needs no step size, no weights and no list of neighbours.

    It uses whichever links work both ways at the time, and outlives loss, reboots and the death of
    any agent. Every node learns the answer, that it has `converged`, and its `contributors`.

    Parameters
    ----------
    cost : Cost
        This agent's own, with ``n_agents=1``.
    agent : int
        Its number, which no other agent has.
    n_agents : int
        The size of the whole team.
    constraint, regularizer, x0, tol
        As for `flockopt.minimize`, and the same on all agents, since any may become the root.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> nodes = [NewtonNode(cost.subset(i), agent=i, n_agents=3) for i in range(3)]
    >>> while not all(node.converged for node in nodes):
    ...     messages = [node.send() for node in nodes]
    ...     _ = [node.receive(messages) for node in nodes]
    >>> nodes[2].x.round(6), nodes[2].contributors
    (array([3.]), [0, 1, 2])
    """

    _FAILURES: ClassVar = {
        Status.DIVERGED: f"The root, agent {{}}, has given up. {NO_MINIMISER}",
        Status.PRECISION_LIMIT: f"At agent {{}}, the error stays above tol. {AT_THE_LIMIT}",
        Status.ITERATION_LIMIT: "The root, agent {}, has given up: are the costs convex?",
        _OVERFLOW: "The cost of agent {} overflows, or its gradient is not finite; check its data.",
        _AMBIGUOUS: f"The labels of agent {{}} are ambiguous: {CONTRADICTION}.",
    }

    def __init__(
        self,
        cost: Cost,
        agent: int,
        n_agents: int,
        *,
        constraint: ConvexSet | None = None,
        regularizer: Regularizer | None = None,
        x0: ArrayLike | None = None,
        tol: float = 1e-8,
    ) -> None:
        dim = one_agents(cost).dim
        check_hessians("NewtonNode", dim, 40, "SolverNode")
        columns = labels.first(map(labels.columns_of, (cost, constraint, regularizer)))
        parts = (
            checked_constraint(constraint, dim, columns),
            checked_regularizer(regularizer, dim, columns),
        )
        self._axes = labels.Axes([columns])
        self._problem = Problem(
            cost, *parts, n_total=checks.count("n_agents", n_agents, at_least=1)
        )
        self._start = common_start(self._problem, x0)
        finite_gradients(cost, self._start[None], "x0")
        self._verdict = Verdict(checks.number("tol", tol, at_least=0), abs(self._start))
        self._searched = self._measured = cost  # At the start of the line, and in the last answer.
        self._root, self._triangle = Root(self._start), np.triu_indices(dim)
        size = _N_MARKS + (1 + dim) + (2 + 3 * dim) + dim * (dim + 1) // 2
        self._join(f"newton {dim}", agent, n_agents, _question(self._start), size)

    def _record(self) -> Record:
        problem = self._problem
        return super()._record() | {
            "cost": problem.cost,
            "constraint": problem.constraint,
            "regularizer": problem.regularizer,
            "x0": self._start,
            "earlier_costs": (self._searched, self._measured),
            "root": self._root.record(),
            "test": dataclasses.asdict(self._verdict),
        }

    def _restore(
        self, messages: Record, earlier_costs: Any, root: Record, test: Record, **problem: Any
    ) -> None:
        NewtonNode.__init__(self, **problem)
        self._start, (self._searched, self._measured) = problem["x0"], earlier_costs
        self._root, self._verdict = Root.restored(**root), Verdict(**test)
        self._resume(**messages)

    @property
    def x(self) -> Floats:
        """A copy of the last point that this agent was sent."""
        return self._known[:-2].copy()

    def update(self, cost: Cost) -> None:
        """Replace this agent's cost. The team solves again, from its present answer."""
        if one_agents(cost).dim != (dim := self._problem.cost.dim):
            raise ValueError(f"cost must have dim={dim}, got {cost}")
        cost = cost._matched("cost", None, self._axes.columns)
        problem = self._problem.with_cost(cost)
        if not cost._has_bound:
            finite_gradients(cost, self._start[None], "x0")
        self._problem, self._updated = problem, True

    def _culprit(self, question: Floats) -> int:
        return int(question[-1]) if question[-1] >= 0 else super()._culprit(question)

    def _answer(self, question: Floats, unbroken: bool) -> Floats:
        x, accepted, cost = question[:-2].copy(), question[-2], self._problem.cost
        searched = (self._measured if accepted else self._searched) if unbroken else cost
        own = Problem(cost, None)
        with np.errstate(all="ignore"):
            judged = sums = measure(own, x, Order.FACTOR)
            if searched is not cost:  # Values of two costs cannot be compared.
                judged = measure(Problem(searched, None), x, Order.GRADIENT)
            factor = whole_factor(sums, cost._has_hessian)
        self._searched, self._measured, self._updated = searched, cost, False
        readings = cost._readings_of_one
        marks = _Marks(
            False,
            not (cost._has_value and searched._has_value),
            not cost._has_hessian,
            bool(np.all(cost._ridge)),
            LONE_ONE in readings,
            NEGATIVE_ONE in readings,
        )
        marked = np.multiply(marks, self._agent + 1)
        first_order = sums.numbers[: 2 + 3 * len(x)]
        parts = marked, [judged.value], judged.gradient, first_order, factor[self._triangle]
        return self._finite(np.concatenate(parts))

    def _merge(self, answers: list[Floats]) -> Floats:
        rows, split = np.array(answers), len(answers[0]) - len(self._triangle[0])
        with np.errstate(all="ignore"):
            factor = np.asarray(np.linalg.qr(np.vstack([*map(self._factor, rows)]), mode="r"))
            added = rows[:, _N_MARKS:split].sum(axis=0)
        marks = rows[:, :_N_MARKS].max(axis=0)
        return self._finite(np.concatenate([marks, added, factor[self._triangle]]))

    def _factor(self, answer: Floats) -> Floats:
        factor = np.zeros((len(self._start),) * 2)
        factor[self._triangle] = answer[-len(self._triangle[0]) :]
        return factor

    def _finite(self, answer: Floats) -> Floats:
        if not checks.is_finite(answer):
            answer[0], answer[_N_MARKS:] = answer[0] or self._agent + 1, 0.0
        return answer

    def _lead(self, question: Floats) -> Floats:
        failed = self._said.job.verdict in (Status.DIVERGED, _OVERFLOW)
        self._root = Root(self._start if failed else self._problem.project(question[:-2].copy()))
        self._verdict = Verdict(self._verdict.tol, self._verdict.start)
        return _question(self._root.point)

    def _conclude(self, sums: Floats, renewed: bool, unbroken: bool) -> tuple[Floats, int]:
        marks, root = _Marks(*sums[:_N_MARKS].tolist()), self._root
        if marks.lone_one and marks.negative_one:
            return _question(root.point, blamed=marks.lone_one - 1), _AMBIGUOUS
        if renewed:
            self._verdict = Verdict(self._verdict.tol, self._verdict.start)
        if root.line is not None and not unbroken:  # Sums over other agents cannot be compared.
            if marks.overflow:
                return self._lead(_question(root.line.start)), WORKING
            root = Root(root.point)
        if marks.overflow and root.line is None:
            if not np.array_equal(root.point, self._start):
                return self._lead(_question(self._start)), WORKING
            return _question(root.point, blamed=marks.overflow - 1), _OVERFLOW

        def model_at(root: Root, present: Sums, _: Any) -> tuple[Model, None]:
            hessian = Hessian(whole_factor(present, True))
            # The root cannot measure the rounding of a Hessian by differences, so it excuses least.
            terms = math.sqrt(abs(present.misfit)) if marks.no_hessian else None
            return newton_model(problem, root.point, present, hessian, root.damping, terms), None

        problem = self._problem
        with np.errstate(all="ignore"):
            present, judged = self._as_sums(sums, root.point)
            try:
                following = decide(root, present, judged, not marks.no_values, model_at)
            except np.linalg.LinAlgError:
                return _question(root.point), _OVERFLOW
            if not checks.is_finite(following.point):
                return _question(root.point), Status.DIVERGED
            self._root = following
            if following.accuracy is not None:
                judgement = self._verdict.on(following, bool(marks.ridged))
                if judgement.halt or judgement.acceptable:
                    return _question(following.accuracy.x), (judgement.halt or [Status.CONVERGED])[
                        0
                    ]
        return _question(following.point, following.accepted), WORKING

    def _as_sums(self, numbers: Floats, x: Floats) -> tuple[Sums, Sums]:
        """Those of the present costs, and of the costs that the line search began on."""
        dim, ridge = len(x), self._problem.ridge
        present, judged = Sums(dim, Order.FACTOR), Sums(dim, Order.GRADIENT)
        value, *rest = np.split(numbers[_N_MARKS:], [1, 1 + dim, 3 + 4 * dim])
        judged.numbers[:1], judged.gradient[:], present.numbers[: 2 + 3 * dim] = value, *rest[:2]
        present.factor = self._factor(numbers)
        if numbers[0]:
            present.numbers[0] = math.inf
        if ridge is not None:
            present.add_ridge(ridge, x)
            judged.add_ridge(ridge, x)
        return present, judged


def _question(x: Floats, accepted: bool = False, blamed: float = NOBODY) -> Floats:
    return np.append(x, [accepted, blamed])
