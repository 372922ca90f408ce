"""Newton's method as messages, and what its root does about faults that one process never meets."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt._problem.model import whole_factor
from flockopt._problem.problem import Problem
from flockopt._result import Status
from flockopt.costs._cost import CONTRADICTION, LONE_ONE, NEGATIVE_ONE
from flockopt.costs._sums import Order, Sums, merged_factor
from flockopt.decentralized._descent import (
    AT_THE_LIMIT,
    NO_MINIMISER,
    Answer,
    ConvergenceTest,
    Root,
)
from flockopt.decentralized._newton import NewtonDescent
from flockopt.nodes._jobs import NOBODY, WORKING, Job
from flockopt.nodes._tree_protocol import Role
from flockopt_core.support.arrays import Floats

_NEWTON = NewtonDescent()
_OVERFLOW, _AMBIGUOUS = 100, 101  # Verdicts beside those of `Status`.


class _Flags(NamedTuple):
    """Each is one more than the number of the last agent that it applies to, or else 0."""

    overflow: float
    no_values: float
    no_hessian: float
    has_ridge: float
    lone_one: float  # The two readings of a label 1, which contradict each other.
    negative_one: float


def _layouts(dim: int) -> tuple[np.dtype, np.dtype]:
    """Those of a question and of an answer."""
    question = [
        ("x", float, (dim,)),
        ("accepted", float, ()),  # Whether the point before it was.
        ("culprit", float, ()),  # The agent behind a failure, or NOBODY.
    ]
    answer = [
        ("flags", float, (len(_Flags._fields),)),
        ("searched_value", float, ()),  # Of the cost that the line search began on.
        ("searched_gradient", float, (dim,)),
        ("first_order", float, Sums(dim, Order.GRADIENT).first_order.shape),  # Of the present one.
        ("factor", float, (dim * (dim + 1) // 2,)),  # The upper triangle of its Hessian's factor.
    ]
    return np.dtype(question), np.dtype(answer)


def _fields(numbers: Floats, layout: np.dtype) -> np.void:
    """A view of a message, by name."""
    return np.frombuffer(numbers, layout)[0]


class NewtonRole(Role):
    """The agents send factors of their Hessians in every sweep, since any may become the root."""

    FAILURES: ClassVar = {
        Status.DIVERGED: f"The root, agent {{}}, has given up. {NO_MINIMISER}",
        Status.PRECISION_LIMIT: f"At agent {{}}, the error stays above tol. {AT_THE_LIMIT}",
        Status.ITERATION_LIMIT: "The root, agent {}, has given up: are the costs convex?",
        _OVERFLOW: "The cost of agent {} overflows, or its gradient is not finite; check its data.",
        _AMBIGUOUS: f"The labels of agent {{}} are ambiguous: {CONTRADICTION}.",
    }

    def __init__(self, agent: int, problem: Problem, start: Floats, tol: float) -> None:
        self.agent, self.problem, self.start = agent, problem, start
        self.root, self.test = Root(start), ConvergenceTest(tol, abs(start))
        # The cost that the line search began on, and that of the last answer.
        self.earlier_costs = problem.cost, problem.cost
        self.triangle = np.triu_indices(len(start))
        self.down, self.up = _layouts(len(start))
        self.answer_size = self.up.itemsize // 8

    def question(self, x: Floats, accepted: bool = False, culprit: float = NOBODY) -> Floats:
        return np.array([(x, accepted, culprit)], self.down).view(float)

    def point(self, question: Floats) -> Floats:
        return _fields(question, self.down)["x"].copy()

    def culprit(self, job: Job) -> int:
        culprit = _fields(job.question, self.down)["culprit"]
        return int(culprit) if culprit >= 0 else job.root

    def answer(self, question: Floats, was_counted: bool) -> Floats:
        asked, cost = _fields(question, self.down), self.problem.cost
        searched, measured = self.earlier_costs if was_counted else (cost, cost)
        if asked["accepted"]:  # A new line begins at the last point.
            searched = measured
        own, x = Problem(cost, None), asked["x"].copy()  # The root adds the regulariser, once.
        with np.errstate(all="ignore"):
            answer = _NEWTON.answer(own, x, Order.FACTOR, None if searched is cost else searched)
            factor = whole_factor(answer.sums, cost._has_hessian)
        self.earlier_costs, self.updated = (searched, cost), False
        flags = _Flags(
            overflow=False,
            no_values=not (cost._has_value and answer.has_values),
            no_hessian=not cost._has_hessian,
            has_ridge=bool(np.all(cost._ridge)),
            lone_one=LONE_ONE in cost._readings_of_one,
            negative_one=NEGATIVE_ONE in cost._readings_of_one,
        )
        sums = answer.searched.value, answer.searched.gradient, answer.sums.first_order
        fields = np.multiply(flags, self.agent + 1), *sums, factor[self.triangle]
        return self.finite(np.array([fields], self.up).view(float))

    def merge(self, answers: list[Floats]) -> Floats:
        rows = np.array(answers)
        each = np.frombuffer(rows, self.up)
        with np.errstate(all="ignore"):
            factor, total = merged_factor([*map(self.factor, each)]), rows.sum(axis=0)
        merged = _fields(total, self.up)
        merged["flags"], merged["factor"] = each["flags"].max(axis=0), factor[self.triangle]
        return self.finite(total)

    def factor(self, answer: np.void) -> Floats:
        factor = np.zeros((len(self.start),) * 2)
        factor[self.triangle] = answer["factor"]
        return factor

    def finite(self, answer: Floats) -> Floats:
        """The answer, or else zeros with the flag of an overflow."""
        if checks.is_finite(answer):
            return answer
        flags, zeros = _Flags(*_fields(answer, self.up)["flags"]), np.zeros_like(answer)
        _fields(zeros, self.up)["flags"] = flags._replace(overflow=flags.overflow or self.agent + 1)
        return zeros

    def lead(self, question: Floats, verdict: int) -> Floats:
        failed = verdict in (Status.DIVERGED, _OVERFLOW)
        self.root = Root(self.start if failed else self.problem.project(self.point(question)))
        self.test = ConvergenceTest(self.test.tol, self.test.start)
        return self.question(self.root.point)

    def conclude(self, sums: Floats, new_data: bool, same_agents: bool) -> tuple[Floats, int]:
        fields, root = _fields(sums, self.up), self.root
        flags = _Flags(*fields["flags"].tolist())
        if flags.lone_one and flags.negative_one:
            return self.question(root.point, culprit=flags.lone_one - 1), _AMBIGUOUS
        if new_data:
            self.test = ConvergenceTest(self.test.tol, self.test.start)
        if root.line is not None and not same_agents:  # Sums over other agents cannot be compared.
            if flags.overflow:
                return self.lead(self.question(root.line.start), WORKING), WORKING
            root = Root(root.point)
        if flags.overflow and root.line is None:
            if not np.array_equal(root.point, self.start):
                return self.lead(self.question(self.start), WORKING), WORKING
            return self.question(root.point, culprit=flags.overflow - 1), _OVERFLOW
        with np.errstate(all="ignore"):
            return self.step(root, self.unpacked(fields, flags, root.point), bool(flags.has_ridge))

    def step(self, root: Root, answer: Answer, has_ridge: bool) -> tuple[Floats, int]:
        try:
            following = _NEWTON.conclude(self.problem, root, answer)
        except np.linalg.LinAlgError:
            return self.question(root.point), _OVERFLOW
        if not checks.is_finite(following.point):
            return self.question(root.point), Status.DIVERGED
        self.root = following._replace(curvature=None)
        if following.accuracy is not None:
            judgement = self.test.judge(following, has_ridge)
            if judgement.halt or judgement.acceptable:
                status = judgement.halt[0] if judgement.halt else Status.CONVERGED
                return self.question(following.accuracy.x), status
        return self.question(following.point, following.accepted), WORKING

    def unpacked(self, fields: np.void, flags: _Flags, x: Floats) -> Answer:
        """The whole team's answer at x, with the smooth part of the regulariser."""
        sums, searched = Sums(len(x), Order.FACTOR), Sums(len(x), Order.GRADIENT)
        sums.first_order[:], sums.factor = fields["first_order"], self.factor(fields)
        searched.gradient[:] = fields["searched_gradient"]
        searched.add_value(fields["searched_value"])
        if flags.overflow:
            sums.add_value(math.inf)
        if self.problem.ridge is not None:
            sums.add_ridge(self.problem.ridge, x)
            searched.add_ridge(self.problem.ridge, x)
        # The root cannot measure the rounding of a Hessian by differences, so it assumes the least.
        terms = math.sqrt(abs(sums.misfit)) if flags.no_hessian else None
        return Answer(sums, searched, not flags.no_values, terms)
