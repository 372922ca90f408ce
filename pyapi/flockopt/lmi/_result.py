"""What the LMI solvers return."""

from dataclasses import dataclass

from flockopt._result import Result


@dataclass(frozen=True, kw_only=True, eq=False)
class LMIResult(Result):
    """A `Result` with evidence. ``success`` implies that every constraint was checked at ``x``.

    Attributes
    ----------
    feasible : bool
        Whether every constraint holds at ``x``. With an objective this can be true without success.
    violation : float
        The largest eigenvalue of any constraint that fails at ``x``, or 0 if none does.
    lower_bound : float or None
        With an objective, a proven bound on the optimum, which is -inf if none was found.

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.lmi.solve([[[2.0]]], [[[[-1.0]]]], c=[1.0])  # min z with 2 - z <= 0
    >>> result.feasible, result.violation, round(result.lower_bound, 6)
    (True, 0.0, 2.0)
    """

    feasible: bool
    violation: float
    lower_bound: float | None = None
