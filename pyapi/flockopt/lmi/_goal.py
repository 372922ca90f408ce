"""What a conic program was found to be, and whether that will do."""

from collections.abc import Callable
from typing import NamedTuple

from flockopt._result import Status
from flockopt.lmi._program import ROUNDING, Accuracy
from flockopt_core.arrays import Floats

# The error that is sought in a certificate, and the most that is accepted, whatever `tol` is.
_SHARP, CERTAIN = 1e-8, 1e-6


class Answer(NamedTuple):
    """What a program was found to be: solved, infeasible or unbounded; with the error of that."""

    claim: Status
    error: float
    x: Floats  # A point, or a ray if it is unbounded.
    duals: Floats  # Those of the point, or the certificate if it is infeasible.
    accuracy: Accuracy | None = None
    inside: bool = True  # False if the point was to meet the inequalities exactly, and does not.


class Goal(NamedTuple):
    """`polish` maps a point to a feasible one close by, or to None. If `strict`, one is needed."""

    tol: float
    atol: float | None
    deadline: float
    polish: Callable[[Floats], Floats | None] | None = None
    strict: bool = False

    def accepts(self, answer: Answer) -> bool:
        if answer.accuracy is None:
            return answer.error <= CERTAIN
        return answer.error <= self.tol and (answer.inside or answer.accuracy.primal <= ROUNDING)

    def is_met(self, answer: Answer) -> bool:
        """Whether there is no call to try again. Large terms that cancel are no excuse here."""
        if answer.accuracy is None:
            return answer.error <= _SHARP
        scale = answer.accuracy.scale(self.tol, self.atol, largest_terms=1.0)
        return answer.inside and answer.accuracy.residual(scale) <= self.tol

    def better(self, old: Answer, new: Answer) -> Answer:
        return min(new, old, key=lambda it: (not self.is_met(it), not self.accepts(it), it.error))
