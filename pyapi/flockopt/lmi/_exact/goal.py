"""What a solve is to achieve, what a program was found to be, and whether that will do."""

import math
from collections.abc import Callable, Mapping
from time import perf_counter
from types import MappingProxyType
from typing import Any, NamedTuple

from flockopt._result import Status
from flockopt.lmi._exact.accuracy import ROUNDING, Residuals
from flockopt.lmi._exact.certificates import CERTAIN, SHARP
from flockopt.sets import ConvexSet
from flockopt_core.support.arrays import Floats

NEARLY = 1e-3  # An answer with a larger error than this says little.


class Answer(NamedTuple):
    """A claim that a program is solved, infeasible or unbounded. The check fills in the error."""

    claim: Status
    x: Floats  # A point, or a ray if it is unbounded.
    z: Floats  # The duals of the point, or the certificate if it is infeasible.
    s: Floats  # The solver's own slack.
    error: float = math.inf
    accuracy: Residuals | None = None  # Only a point has one.
    inside: bool = True  # False if the point was to meet the inequalities exactly, and does not.


class Goal(NamedTuple):
    """With `max_violation`, the answer must be feasible to within that.

    Otherwise it is enough that violations be within `tol` of each constraint's size.
    """

    tol: float
    atol: float | None
    deadline: float
    max_iter: int
    max_violation: float | None = None
    convex_set: ConvexSet | None = None  # What the problem's cones stand for, if they do.
    polish: Callable[[Floats], Floats | None] | None = None  # Finds a feasible point close by.
    settings: Mapping[str, Any] = MappingProxyType({})  # The user's own, for Clarabel.
    verbose: bool = False
    report: Callable[[int, Floats, float], None] = lambda nit, x, error: None  # After each pass.
    spend: Callable[[float], None] = lambda seconds: None  # Gets the estimate of each attempt.

    def is_late(self) -> bool:
        return perf_counter() >= self.deadline

    def rough(self, tol: float, atol: float | None) -> "Goal":
        """The goal of a program that is only a step on the way."""
        return self._replace(tol=tol, atol=atol, max_violation=None, polish=None)

    def accepts(self, answer: Answer) -> bool:
        if answer.accuracy is None:
            return answer.error <= CERTAIN
        return answer.error <= self.tol and (answer.inside or answer.accuracy.primal <= ROUNDING)

    def shortfall(self, answer: Answer) -> float:
        """The error, by a measure in which large terms that cancel are no excuse."""
        if answer.accuracy is None:
            return answer.error
        accuracy = answer.accuracy
        residual = accuracy.residual(accuracy.scale(self.tol, self.atol, largest_terms=1.0))
        return max(residual, accuracy.strict_primal)

    def is_met(self, answer: Answer) -> bool:
        """Whether there is no call to try again."""
        if answer.accuracy is None:
            return answer.error <= SHARP
        return answer.inside and self.shortfall(answer) <= self.tol

    def better(self, old: Answer, new: Answer) -> Answer:
        def rank(answer: Answer) -> tuple[float, ...]:
            # A solution that passes its check beats a certificate that barely does, unless it
            # is feasible only beside terms that cancel.
            accepted, accuracy = self.accepts(answer), answer.accuracy
            is_doubtful = accuracy is not None and accuracy.strict_primal > self.tol
            solves = accepted and accuracy is not None and not is_doubtful
            proves = accepted and accuracy is None
            order = self.is_met(answer), solves, proves, accepted
            return *(not each for each in order), self.shortfall(answer)

        return min(new, old, key=rank)
