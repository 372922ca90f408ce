"""What the one-call functions return. Results stored by 0.1 name this module, so it stays here."""

from dataclasses import dataclass, field
from enum import IntEnum

from flockopt._stored import StoredResult
from flockopt_core.support.arrays import Floats, Ints


class Status(IntEnum):
    """Why a run stopped. Only ``CONVERGED``, which is 0, is a success.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.average(range(50), fo.Network.ring(50), max_iter=5).status
    <Status.ITERATION_LIMIT: 1>
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    TIME_LIMIT = 2
    DIVERGED = 3
    INFEASIBLE = 4
    PRECISION_LIMIT = 5
    UNBOUNDED = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class History(StoredResult):
    """A run's progress, with one entry for each time that the stopping test was made.

    Attributes
    ----------
    nit : ndarray, shape (k,)
        Rounds done.
    time : ndarray, shape (k,)
        Seconds since the run began.
    residual : ndarray, shape (k,)
        What the test compared with ``tol``.
    x : ndarray, shape (k, ...)
        The answer so far.
    fun : ndarray, shape (k,), or None
        The objective at `x`, if there is one.
    n_bytes : ndarray, shape (k,), or None
        The payload sent so far, if it is counted.

    Examples
    --------
    >>> import flockopt as fo
    >>> history = fo.average(range(50), fo.Network.ring(50), history=True).history
    >>> int(history.nit[0]), float(history.residual[0])
    (0, 1.0)
    """

    nit: Ints
    time: Floats
    residual: Floats
    x: Floats
    fun: Floats | None
    n_bytes: Ints | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(StoredResult):
    """The outcome of a run.

    Attributes
    ----------
    success : bool
        True only if `residual` was computed at the returned point and met ``tol``.
    status : Status
        Why the run stopped.
    message : str
        The same in words, with what to try next.
    x : ndarray
        The answer: the mean of the agents' copies.
    fun : float or None
        The objective at `x`, if there is one.
    nit : int
        Rounds done.
    residual : float
        What was compared with ``tol``; each function says how it is defined.
    x_agents : ndarray, shape (n, ...)
        Each agent's copy of the answer.
    n_messages, n_bytes : int or None
        For consensus and the decentralized solvers: the messages sent, each from one agent to one
        neighbour, and their payload.
    method : str or None
        For `average` and `minimize`: the method that ran.
    history : History or None
        Present if ``history=True`` was passed.

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.average([[0, 1], [2, 3]], fo.Network.path(2))
    >>> result.success, result.x
    (True, array([1., 2.]))
    """

    success: bool
    status: Status
    message: str
    x: Floats
    fun: float | None
    nit: int
    residual: float
    x_agents: Floats = field(repr=False)
    n_messages: int | None = None
    n_bytes: int | None = None
    method: str | None = None
    history: History | None = field(default=None, repr=False)
