"""A line-search method in sweeps: what the agents answer, and what the root concludes.

The steppers and `NewtonNode` both run these. They differ in how the answers reach the root.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from flockopt._input import checks
from flockopt._problem.accuracy import Accuracy
from flockopt._problem.model import Model, measure
from flockopt._problem.problem import Problem
from flockopt._result import Status
from flockopt._running.run import Judgement
from flockopt._stored import Field, Table
from flockopt.costs._cost import Cost
from flockopt.costs._sums import Order, Sums
from flockopt.decentralized._line_search import Line
from flockopt_core.support.arrays import Floats

# If a whole step leaves this share of the slope, the damping was too strong, and is scaled by this.
_STILL_STEEP, _RELAXATION = 0.6, 0.05
_LONG_RUN = 30  # Whole steps outward, none much shorter than the last, that suggest no minimiser.
_NOT_SHORTER = 0.8
_STEP_ROUNDING = 1e-13  # In units of `Accuracy.rounding`.

NO_MINIMISER = (
    "The cost keeps falling as x grows, so it probably has no minimiser. Add a regulariser or a "
    "constraint; for classes that can be separated, give l2."
)
AT_THE_LIMIT = (
    "If rounding is the limit, raise tol, or centre the features. For a cost with kinks use "
    "method='dual_averaging'."
)


class Root(NamedTuple):
    """What the root knows between sweeps."""

    point: Floats  # To go down next.
    line: Line | None = None  # The line search of which that is a trial.
    searched: Cost | None = None  # The cost that the search began on, if that has been replaced.
    curvature: Any = None  # The method's own memory.
    damping: float = 1.0  # The factor on the curvature that is assumed where there is none.
    outward: tuple[int, float] = (0, 0.0)  # A run of long steps outward, and the last one's length.
    accuracy: Accuracy | None = None  # Of the last point that was accepted.
    accepted: bool = False  # Whether that is the point of the last sweep.
    stuck: bool = False  # Whether the last search found nothing better.


_LINE = Table(
    start="start",
    target="target",
    value="value",
    gradient="gradient",
    tilt="bound_slope",
    slope="slope",
    t="t",
    short="short",
    long="long",
)
_ACCURACY = Table(
    x="x", target="target", doubt="error", spread="spread", scale="scale", inflation="inflation"
)


def root_entry(source: str, curvature: Field | str = "curvature") -> Field:
    """How a `Root` is stored, given how its method stores `curvature`."""
    return Table(
        point="point",
        line=_LINE.field("line", Line),
        searched="searched",
        curvature=curvature,
        damping="damping",
        outward="outward",
        accuracy=_ACCURACY.field("accuracy", Accuracy),
        accepted="accepted",
        stuck="stuck",
    ).field(source, Root)


class Answer(NamedTuple):
    """The sums of some agents at one point."""

    sums: Sums
    searched: Sums  # Those of `Root.searched`, since values of two costs cannot be compared.
    has_values: bool  # Whether that cost has values, and not only gradients.
    terms: float | None = None  # As for `newton_model`.


class Descent(ABC):
    """A method supplies the model that gives each step. Its state is all in the `Root`."""

    patience = 4  # Sweeps without progress, at the level of rounding, before a run gives up.

    @abstractmethod
    def order(self, problem: Problem, root: Root) -> Order:
        """How much of the curvature the next sweep is to bring."""

    @abstractmethod
    def model(self, problem: Problem, root: Root, answer: Answer) -> tuple[Model, Any]:
        """The model at an accepted point, and the new `Root.curvature`."""

    @abstractmethod
    def carried_over(self, curvature: Any) -> Any:
        """What is left of that memory for another cost."""

    def confirmed(self, problem: Problem, accuracy: Accuracy, tol: float) -> Accuracy:
        """For a method whose own estimate can be too small: a thorough one."""
        return accuracy

    def answer(self, problem: Problem, x: Floats, order: Order, searched: Cost | None) -> Answer:
        """That of all the problem's agents, merged over the processes that hold them."""
        sums = measure(problem, x, order)
        if searched is None:
            return Answer(sums, sums, problem.every_cost("_has_value"))
        earlier = measure(problem, x, Order.GRADIENT, searched)
        return Answer(sums, earlier, problem.group.all(searched._has_value))

    def conclude(self, problem: Problem, root: Root, answer: Answer) -> Root:
        """Try another point of the line, or accept this one and step from it.

        Without a line, the sums must be finite. The next point may not be.
        """
        x, line, damping, sums = root.point, root.line, root.damping, answer.sums
        if line is not None:
            usable = checks.is_finite(sums.numbers)
            search = line.after(answer.searched if usable else sums, answer.has_values)
            if search is not None and not search.exhausted:
                return root._replace(point=search.trial, line=search, accepted=False, stuck=False)
            if search is not None or not usable:
                return root._replace(
                    point=line.start, line=None, searched=None, accepted=False, stuck=True
                )
            still_steep = line.t == 1 and line.slope_at(answer.searched) < _STILL_STEEP * line.slope
            damping = damping * _RELAXATION if still_steep else min(damping / line.t, 1.0)

        model, curvature = self.model(problem, root._replace(damping=damping), answer)
        target, line = model.step.target, Line.toward(x, sums, model.step)
        accuracy = Accuracy.of(x, model)
        return Root(target, line, None, curvature, damping, _outward(root, target), accuracy, True)


def _outward(root: Root, target: Floats) -> tuple[int, float]:
    (count, last), length = root.outward, float(abs(target - root.point).max())
    whole = root.line is not None and root.line.t == 1
    onward = whole and length > _NOT_SHORTER * last and abs(target).max() > abs(root.point).max()
    return count + 1 if onward else 0, length


@dataclass
class ConvergenceTest:
    """The root's own estimate of its distance from the minimiser, at the end of each sweep."""

    tol: float
    start: Floats  # The magnitudes at the start.
    patience: int = Descent.patience
    best: float = math.inf  # The residual when it last halved,
    idle: int = 0  # and the sweeps since.
    bar: float = math.inf  # Below this and `tol`, the estimate is worth confirming.

    TABLE = Table(
        tol="tol", start="start", patience="patience", best="best", idle="idle", bar="bar"
    )

    def judge(
        self,
        root: Root,
        has_ridge: bool,
        confirmed: Callable[[Accuracy, float], Accuracy] | None = None,
    ) -> Judgement:
        """With a ridge, a minimiser is sure to exist. `confirmed` is a thorough estimate."""
        assert root.accuracy is not None
        tol, accuracy = self.tol, root.accuracy
        x, residual = accuracy.x.copy(), accuracy.residual(tol, self.start)
        improved = residual < self.best / 2
        self.best, self.idle = (residual, 0) if improved else (self.best, self.idle + 1)
        at_rounding = (abs(accuracy.target - x) <= _STEP_ROUNDING * accuracy.rounding).all()
        stalled = (root.stuck or at_rounding) and self.idle >= self.patience
        settling = root.accepted and root.outward[0] < _LONG_RUN // 6
        if stalled or (settling and residual <= min(self.bar, tol)):
            own = residual
            residual = confirmed(accuracy, tol).residual(tol, self.start) if confirmed else own
            if residual <= tol and root.accepted:
                return Judgement(residual, x)
            self.bar = own * max(min(tol / residual, 0.5), 1e-2) if residual else self.bar
        if root.outward[0] >= _LONG_RUN and not has_ridge:
            return Judgement(residual, x, halt=(Status.DIVERGED, NO_MINIMISER))
        if stalled and residual > tol:
            reached = f"at {residual:.1e}" if residual < math.inf else "where it cannot be measured"
            message = f"The residual has stopped falling, {reached}, and tol={tol:g}."
            halt = Status.PRECISION_LIMIT, f"{message} {AT_THE_LIMIT}"
            return Judgement(residual, x, halt=halt)
        return Judgement(residual, x, acceptable=False, measured=False)
