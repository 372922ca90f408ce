"""What the LMI solvers return."""

from dataclasses import dataclass, field

from flockopt._result import Result
from flockopt_core.support.arrays import Floats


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
    duals : ndarray, shape (m, p, p), or a list if the sizes differ, or None
        A positive semidefinite ``Z[i]`` for each constraint. At an optimum,
        ``c[j] + sum_i trace(F[i][j] @ Z[i])`` is zero, unless `constraint` binds. If the status is
        ``INFEASIBLE``, they are the certificate: that sum is zero without c, and
        ``sum_i trace(F0[i] @ Z[i])`` is positive. None if they were not computed.
    ray : ndarray, shape (dim,), or None
        If the status is ``UNBOUNDED``, a direction from ``x`` that stays feasible, with
        ``c @ ray == -1``.

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.lmi.solve([[[2.0]]], [[[[-1.0]]]], c=[1.0])  # min z with 2 - z <= 0
    >>> result.feasible, result.violation, round(result.lower_bound, 6), result.duals.round(6)
    (True, 0.0, 2.0, array([[[1.]]]))
    """

    feasible: bool
    violation: float
    lower_bound: float | None = None
    duals: Floats | list[Floats] | None = field(default=None, repr=False)
    ray: Floats | None = None
