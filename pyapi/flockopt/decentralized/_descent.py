"""The parts of a line-search method that are not compiled: its records, and its verdicts in words.

The core's `decentralized/descent.pyx` has the method itself.
"""

import math
from collections.abc import Callable

from flockopt._result import Status
from flockopt._running.run import Judgement
from flockopt._stored import Field, Table
from flockopt_core.decentralized.descent import ConvergenceTest, Root
from flockopt_core.decentralized.line_search import Line
from flockopt_core.problem.model import Model

NO_MINIMISER = (
    "The cost falls for ever along a ray that the constraint allows, so it has no minimiser. Add a "
    "regulariser or bounds; for classes that can be separated, give l2."
)
AT_THE_LIMIT = (
    "If rounding is the limit, raise tol, or centre the features. For a cost with kinks use "
    "method='dual_averaging'."
)
STILL_FALLING = (
    "The cost keeps falling as x grows, and has become too flat or x too large to follow it. It is "
    "not known whether there is a minimiser farther out. A regulariser would bring one nearer."
)

_LONG_RUN = 30  # Steps outward.

_LINE = Table(
    start="start",
    target="target",
    value="value",
    gradient="gradient",
    tilt="bound_slope",
    slope="slope",
    t="t",
    short="too_short",
    long="too_long",
)
_MODEL = Table(
    x="x", target="target", doubt="error", spread="spread", scale="scale", inflation="inflation"
)
TEST = Table(tol="tol", start="start", patience="patience", best="best", idle="idle", bar="bar")


def root_entry(source: str, curvature: Field | str = "curvature") -> Field:
    """How a `Root` is stored, given how its method stores `curvature`."""
    return Table(
        point="point",
        line=_LINE.field("line", Line),
        searched="searched",
        curvature=curvature,
        sample=Field("sample", tuple, optional=True),
        damping="damping",
        outward="outward",
        accuracy=_MODEL.field("model", Model),
        accepted="accepted",
        stuck="stuck",
    ).field(source, Root)


def verdict(
    test: ConvergenceTest, root: Root, confirmed: Callable[[Model, float], Model] | None = None
) -> Judgement:
    """Short of DIVERGED, which needs a ray. `confirmed` is a thorough estimate of the error."""
    assert root.model is not None
    test.judge(root)
    tol, x, residual = test.tol, root.model.x.copy(), test.residual
    if test.met or test.stalled:
        if confirmed is not None:
            residual = confirmed(root.model, tol).residual(tol, test.start)
        if residual <= tol and root.accepted:
            return Judgement(residual, x)
        if residual:
            test.bar = test.residual * max(min(tol / residual, 0.5), 1e-2)
    if not test.stalled or residual <= tol:
        return Judgement(residual, x, acceptable=False, measured=False)
    if root.overflowed or root.outward[0] > _LONG_RUN:
        return Judgement(residual, x, halt=(Status.PRECISION_LIMIT, STILL_FALLING))
    reached = f"at {residual:.1e}" if residual < math.inf else "where it cannot be measured"
    message = f"The residual has stopped falling, {reached}, and tol={tol:g}. {AT_THE_LIMIT}"
    return Judgement(residual, x, halt=(Status.PRECISION_LIMIT, message))
