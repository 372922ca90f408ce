"""From a kernel's fault code to an exception."""

from flockopt.sets._set import projection_error
from flockopt_core.costs.callback import take_error
from flockopt_core.support.outcomes import Outcome


def raise_unless_diverged(fault: int) -> None:
    """What to do about divergence is up to each method."""
    if fault == Outcome.CALLBACK:
        raise take_error()
    if fault == Outcome.PROJECTION:
        raise projection_error()
