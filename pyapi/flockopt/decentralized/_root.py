"""What the root of a tree does with a sweep's sums: the line search, the step and the verdict."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from flockopt._input import checks
from flockopt._problem.accuracy import Accuracy
from flockopt._problem.model import Model
from flockopt._problem.problem import Problem
from flockopt._result import Status
from flockopt._running.run import Judgement
from flockopt._stored import Record
from flockopt.costs._sums import Sums
from flockopt.decentralized._line_search import Line
from flockopt_core.support.arrays import Floats

# A whole step that leaves this share of the slope has met less curvature than stood in for it.
_STILL_STEEP, _GROWTH = 0.6, 0.05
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
    line: Line | None = None  # The search of which that is a trial,
    searched: Problem | None = None  # and its problem, if that has been replaced since.
    curvature: Any = None  # The method's own memory.
    damping: float = 1.0
    outward: tuple[int, float] = (0, 0.0)  # A run of long steps outward, and the last one's length.
    accuracy: Accuracy | None = None  # Of the last point that was accepted.
    accepted: bool = False  # Whether that is the point of the last sweep.
    stuck: bool = False  # Whether the last search found nothing better.

    def record(self) -> Record:
        return self._asdict() | {
            "line": self.line and self.line._asdict(),
            "accuracy": self.accuracy and self.accuracy._asdict(),
        }

    @classmethod
    def restored(cls, line: Record | None, accuracy: Record | None, **rest: Any) -> "Root":
        return cls(
            line=Line(**line) if line else None,
            accuracy=Accuracy(**accuracy) if accuracy else None,
            **rest,
        )


ModelAt = Callable[[Root, Sums, Floats | None], tuple[Model, Any]]


def decide(root: Root, sums: Sums, judged: Sums, valued: bool, model_at: ModelAt) -> Root:
    """Try another point of the line, or accept this one and step from it.

    `judged` are the sums of the cost that the line was begun on, and `valued` says whether that has
    values. Without a line, the sums must be finite. The next point may not be.
    """
    x, line, damping, change = root.point, root.line, root.damping, None
    if line is not None:
        usable = checks.is_finite(sums.numbers)
        if (search := line.after(judged if usable else sums, valued)) is not None or not usable:
            if search is None or search.exhausted:
                return root._replace(
                    point=line.start, line=None, searched=None, accepted=False, stuck=True
                )
            return root._replace(point=search.trial, line=search, accepted=False, stuck=False)
        still_steep = line.t == 1 and line.slope_at(judged) < _STILL_STEEP * line.slope
        damping = damping * _GROWTH if still_steep else min(damping / line.t, 1.0)
        change = judged.gradient - line.gradient

    model, curvature = model_at(root._replace(damping=damping), sums, change)
    target, line = model.step.target, Line.toward(x, sums, model.step)
    accuracy = Accuracy.of(x, model)
    return Root(target, line, None, curvature, damping, _outward(root, target), accuracy, True)


def _outward(root: Root, target: Floats) -> tuple[int, float]:
    (count, last), length = root.outward, float(abs(target - root.point).max())
    whole = root.line is not None and root.line.t == 1
    onward = whole and length > _NOT_SHORTER * last and abs(target).max() > abs(root.point).max()
    return count + 1 if onward else 0, length


@dataclass
class Verdict:
    """The root's own estimate of its distance from the minimiser, at the end of each sweep."""

    tol: float
    start: Floats  # The magnitudes at the start.
    patience: int = 4  # Sweeps without progress, at the level of rounding, before it gives up.
    best: float = math.inf
    idle: int = 0
    bar: float = math.inf  # Below this and `tol`, the estimate is worth confirming.

    def on(
        self,
        root: Root,
        ridged: bool,
        confirmed: Callable[[Accuracy, float], Accuracy] | None = None,
    ) -> Judgement:
        """`ridged` says that a minimiser is sure to exist. `confirmed` is a thorough estimate."""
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
        if root.outward[0] >= _LONG_RUN and not ridged:
            return Judgement(residual, x, halt=(Status.DIVERGED, NO_MINIMISER))
        if stalled and residual > tol:
            reached = f"at {residual:.1e}" if residual < math.inf else "where it cannot be measured"
            message = f"The residual has stopped falling, {reached}, and tol={tol:g}."
            return Judgement(
                residual, x, halt=(Status.PRECISION_LIMIT, f"{message} {AT_THE_LIMIT}")
            )
        return Judgement(residual, x, acceptable=False, measured=False)
