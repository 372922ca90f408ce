"""Newton's method as messages, and what its root does about faults that one process never meets."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt._problem.model import whole_factor
from flockopt._problem.problem import Problem
from flockopt._problem.recession import candidates, falls_for_ever
from flockopt._result import Status
from flockopt.costs._asymptote import Asymptote
from flockopt.costs._cost import CONTRADICTION, LONE_ONE, NEGATIVE_ONE
from flockopt.costs._scores import Residuals
from flockopt.decentralized._covariance import by_the_model
from flockopt.decentralized._descent import AT_THE_LIMIT, NO_MINIMISER, verdict
from flockopt.decentralized._newton import PLAIN
from flockopt.nodes._jobs import NOBODY, WORKING, Job
from flockopt.nodes._tree_protocol import Role
from flockopt_core.costs.sums import Order, Sums, merged_factor
from flockopt_core.decentralized.descent import Answer, ConvergenceTest, Root
from flockopt_core.problem.hessian import Hessian
from flockopt_core.support.arrays import Floats

# The kinds of question. The first three say what became of the point before: a first point is
# accepted unseen, and so is no better than any other. The x of the last is a direction, and the
# answer is how the cost behaves far along that.
_REJECTED, _ACCEPTED, _WAS_FIRST, _RAY = range(4)
_RISING = 1e200  # It stands for an infinite slope, which a message cannot hold.
_FAR = 1e-3  # A run that stalls with a larger error may have had a bad start.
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
    """Those of a question and of an answer.

    The first question after convergence goes on with the upper triangle of the covariance, which
    has a negative diagonal entry for a variable that is not determined.
    """
    question = [
        ("x", float, (dim,)),
        ("kind", float, ()),
        ("culprit", float, ()),  # The agent behind a failure, or NOBODY.
    ]
    answer = [
        ("flags", float, (len(_Flags._fields),)),
        ("searched_value", float, ()),  # Of the cost that the line search began on.
        ("searched_gradient", float, (dim,)),
        ("first_order", float, Sums(dim, Order.GRADIENT).first_order.shape),  # Of the present one.
        ("factor", float, (dim * (dim + 1) // 2,)),  # The upper triangle of its Hessian's factor.
        # Version 2 ends here.
        ("residuals", float, (len(Residuals._fields),)),
        ("without_residuals", float, ()),  # How many agents' costs have none,
        ("outdated", float, ()),  # and how many answers are of version 2.
    ]
    return np.dtype(question), np.dtype(answer)


def _fields(numbers: Floats, layout: np.dtype) -> np.void:
    """A view of a message, by name."""
    return np.frombuffer(numbers, layout, 1)[0]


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
        # As the root: the directions left to try, and what follows if the cost falls along none.
        self.rays: list[Floats] = []
        self.after_rays: tuple[Floats, int] = start, WORKING
        # The last point that it was asked about, and the best that is known. Each has the tick at
        # which this agent gave the data behind it, or None.
        self.asked: tuple[Floats, int | None] = start, None
        self.best: tuple[Floats, int | None] = self.asked
        self.answered_at: int | None = None
        self.began_elsewhere = False  # As the root: whether the run has not come from `start`.
        self.triangle = np.triu_indices(len(start))
        self.down, self.up = _layouts(len(start))
        self.answer_size, self.result_size = self.up.itemsize // 8, len(self.triangle[0])
        self.covariance: Floats | None = None  # At the last convergence, as it was sent.

    def question(self, x: Floats, kind: int = _REJECTED, culprit: float = NOBODY) -> Floats:
        return np.array([(x, kind, culprit)], self.down).view(float)

    def culprit(self, job: Job) -> int:
        culprit = _fields(job.question, self.down)["culprit"]
        return int(culprit) if culprit >= 0 else job.root

    def follow(self, job: Job, in_turn: bool, clock: int) -> None:
        asked = _fields(job.question, self.down)
        if job.verdict == Status.CONVERGED:
            self.asked = self.best = asked["x"].copy(), clock
            if len(result := job.question[self.down.itemsize // 8 :]):
                self.covariance = result.copy()
        elif in_turn and asked["kind"] == _ACCEPTED:
            self.best = self.asked
        if job.verdict != Status.CONVERGED:
            self.covariance = None
        if job.verdict != WORKING or asked["kind"] == _RAY:
            self.asked = self.asked if in_turn else self.best
            return
        # After a rejection, the new trial comes from the same data as the last.
        is_retrial = in_turn and asked["kind"] == _REJECTED
        self.asked = asked["x"].copy(), self.asked[1] if is_retrial else self.answered_at
        self.answered_at = clock

    def answer(self, question: Floats, was_counted: bool) -> Floats:
        asked, cost = _fields(question, self.down), self.problem.cost
        searched, measured = self.earlier_costs if was_counted else (cost, cost)
        if asked["kind"] == _RAY:
            self.earlier_costs = searched, measured
            return self.along(asked["x"].copy())
        if asked["kind"] != _REJECTED:  # A new line begins at the last point.
            searched = measured
        own = Problem(cost, None)  # The root adds the regulariser, once.
        # Any agent may become the root, and then knows no Hessian, so all go by QR.
        here = Root(asked["x"].copy(), curvature=(None, True))
        here.searched = None if searched is cost else searched
        with np.errstate(all="ignore"):
            answer = PLAIN.answer(own, here)
            factor = whole_factor(answer.sums, cost._has_hessian)
            residuals = cost._residuals(here.point)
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
        noise = residuals or (0.0, 0.0), residuals is None, 0.0
        return self.finite(np.array([(*fields, *noise)], self.up).view(float))

    def upgraded(self, sums: Floats) -> Floats:
        if len(sums) != self.up.fields["residuals"][1] // 8:  # type: ignore[index]
            return sums
        sums = np.pad(sums, (0, self.answer_size - len(sums)))
        _fields(sums, self.up)["outdated"] = 1.0
        return sums

    def along(self, direction: Floats) -> Floats:
        """The answer to a ray: an `Asymptote`, at the start of `first_order`."""
        answer = np.zeros(self.answer_size)
        with np.errstate(all="ignore"):
            found = self.problem.cost._asymptote(direction)
        is_known = abs(found.slope) + found.terms < _RISING
        _fields(answer, self.up)["first_order"][:3] = found if is_known else (_RISING, 0, 0)
        return answer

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
        asked = _fields(question, self.down)
        if verdict in (Status.DIVERGED, _OVERFLOW):
            return self.begin_at(self.start)
        knows_better = self.best[1] is not None or asked["kind"] == _RAY
        # A trial may be wild, and is no place to begin, unless it follows an accepted point.
        knows_better |= verdict == WORKING and asked["kind"] != _ACCEPTED
        return self.begin_at(self.best[0] if knows_better else asked["x"])

    def begin_at(self, x: Floats) -> Floats:
        self.root, self.rays = Root(self.problem.project(x.copy())), []
        self.began_elsewhere = not np.array_equal(x, self.start)
        self.test = ConvergenceTest(self.test.tol, self.test.start)
        return self.question(self.root.point)

    def conclude(self, sums: Floats, new_data: bool, same_agents: bool) -> tuple[Floats, int]:
        fields, root = _fields(sums, self.up), self.root
        if self.rays:
            return self.after_a_ray(Asymptote(*fields["first_order"][:3]), same_agents)
        flags = _Flags(*fields["flags"].tolist())
        if flags.lone_one and flags.negative_one:
            return self.question(root.point, culprit=flags.lone_one - 1), _AMBIGUOUS
        if new_data:  # A minimiser that drifts is no sign that there is none.
            self.test, root = ConvergenceTest(self.test.tol, self.test.start), root.copy()
            root.outward = 0, 0.0
        if root.line is not None and not same_agents:  # Sums over other agents cannot be compared.
            # The trial is kept unless the cost rises there more steeply than it fell at first.
            with np.errstate(all="ignore"):
                gradient = self.unpacked(fields, flags, root.point).sums.gradient
                rise = gradient @ (root.line.target - root.line.start)
            if flags.overflow or not rise <= abs(root.line.slope):
                return self.begin_at(root.line.start), WORKING
            root, self.began_elsewhere = Root(root.point), True
        if flags.overflow and root.line is None:
            if not np.array_equal(root.point, self.start):
                return self.begin_at(self.start), WORKING
            return self.question(root.point, culprit=flags.overflow - 1), _OVERFLOW
        self.test.has_minimiser = bool(flags.has_ridge)
        with np.errstate(all="ignore"):
            answer = self.unpacked(fields, flags, root.point)
            question, status = self.step(root, answer)
            if status == Status.CONVERGED and not fields["outdated"]:
                question = np.r_[question, self.covariance_from(answer.sums, fields)]
        return question, status

    def covariance_from(self, sums: Sums, fields: np.void) -> Floats:
        """As a question holds it, or no numbers if there is none. The sums have been factorised."""
        residuals = None if fields["without_residuals"] else Residuals(*fields["residuals"])
        assert sums.factor is not None
        matrix = by_the_model(hessian := Hessian(sums.factor), residuals)
        if hessian.is_regular and np.isnan(matrix).any():  # No row is left for the variance.
            return np.zeros(0)
        numbers = np.where(np.isnan(matrix), -1.0, matrix)[self.triangle]
        return numbers if checks.is_finite(numbers) else np.zeros(0)

    def step(self, root: Root, answer: Answer) -> tuple[Floats, int]:
        try:
            self.root = following = PLAIN.conclude(self.problem, root, answer)
        except np.linalg.LinAlgError:
            return self.question(root.point), _OVERFLOW
        following.curvature = None
        kind = _ACCEPTED if root.line is not None else _WAS_FIRST
        outcome = self.question(following.point, kind if following.accepted else _REJECTED), WORKING
        if following.model is None:
            return outcome
        found = verdict(self.test, following)
        if found.acceptable and not found.halt:
            return self.question(following.model.x), Status.CONVERGED
        if found.halt and self.began_elsewhere and not found.residual < _FAR:
            return self.begin_at(self.start), WORKING  # It may have been handed a wild trial.
        if found.halt:
            outcome = self.question(following.model.x), int(found.halt[0])
        if self.test.runs_away or self.test.stalled:
            self.rays, self.after_rays = (
                candidates(self.problem, following.model),
                outcome,
            )
        return (self.question(self.rays[0], _RAY), WORKING) if self.rays else outcome

    def after_a_ray(self, found: Asymptote, same_agents: bool) -> tuple[Floats, int]:
        assert self.root.model is not None
        if not same_agents:
            return self.begin_at(self.root.model.x), WORKING
        direction, *self.rays = self.rays
        if falls_for_ever(self.problem, direction, found):
            self.rays = []
            return self.question(self.root.model.x), Status.DIVERGED
        return (self.question(self.rays[0], _RAY), WORKING) if self.rays else self.after_rays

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
