"""The root of an allocation, whose search is in `flockopt_core/allocation/root.pyx`."""

from typing import Any

import numpy as np

from flockopt._input.checks import Flags
from flockopt._result import Status
from flockopt._stored import Record
from flockopt.allocation._survey import Survey
from flockopt_core.allocation.root import Root, Verdict
from flockopt_core.allocation.sweep import Phase, Question
from flockopt_core.support.arrays import Floats

FAILURES = {
    Status.INFEASIBLE: "The demand cannot be met within the bounds.",
    Status.DIVERGED: "The cost keeps falling as the shares grow, or it overflows; add bounds.",
    Status.PRECISION_LIMIT: (
        "The residual has stopped falling. Raise tol, and check that the costs have no kinks."
    ),
    Status.ITERATION_LIMIT: "The search does not settle; check that the costs are convex.",
}

_STATUSES = [Status.__members__.get(verdict.name) for verdict in Verdict]
_VECTORS = "slack", "start", "direction"
_OTHERS = "search", "hold", "residual", "steps", "centres", "sweeps", "surveys", "infeasible"


def cold(r: int) -> Root:
    return Root(Question(r))


def decide(root: Root, sums: Floats, limits: Flags, tol: float) -> Root:
    """The next question, or a verdict. `limits` says which resources are upper limits."""
    if (asked := root.question).phase != Phase.SURVEY:
        return root.following(sums, limits, tol)
    earlier = asked.volumes if root.surveys else None
    return root.surveyed(*Survey.of(sums, asked.r).start(limits, earlier))


def status_of(root: Root) -> Status | None:
    return _STATUSES[root.verdict]


def record_of(root: Root) -> Record:
    known = {"question": root.question.numbers, "verdict": Verdict(root.verdict).name}
    vectors = {name: np.array(getattr(root, name)) for name in _VECTORS}
    return known | vectors | {name: getattr(root, name) for name in _OTHERS}


def restored(question: Floats, verdict: str, **rest: Any) -> Root:
    root = Root(Question.of(question))
    root.verdict = Verdict[verdict]
    for name, value in rest.items():
        setattr(root, name, np.array(value) if name in _VECTORS else value)
    return root
