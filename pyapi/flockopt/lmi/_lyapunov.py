"""A common quadratic Lyapunov function for many linear systems."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._result import Status
from flockopt._running.run import Run
from flockopt.lmi._lyapunov_exact import Decision, best_margin, unstable_member
from flockopt.lmi._random_projections import OVER_RELAXATION
from flockopt.lmi._result import LMIResult
from flockopt_core.lmi.lyapunov import failures, sweep
from flockopt_core.support.arrays import Floats

_MARGIN = 0.1  # That of the first stage's steps, as a share of a system's rate of decay.
_SAMPLE = 48  # So many systems are enough to choose the first coordinates.
_SUSPECT, _STALLED = 6, 12  # After these stages, look for an unstable system, and hand over.
_MOST_TRIES = 4  # Of a P that holds in better coordinates, and likewise of an exact solve.
_DEFINITE = 1e-13  # A P that is nearer to singular, for its diagonal, may be so by rounding.
_SINGULAR = 1e-14  # An eigenvalue below this share of the trace is rounding error.


def common_lyapunov(
    A: ArrayLike,
    *,
    discrete: bool = False,
    x0: ArrayLike | None = None,
    max_iter: int = 2000,
    max_time: float | None = None,
) -> LMIResult:
    """Find a positive definite P for which ``x @ P @ x`` decreases along every system.

    That is, ``A[i].T @ P + P @ A[i]`` is negative definite for every i. It proves stability under
    any switching among the systems. The units of the states do not matter. If Polyak steps stall,
    the active-set method decides.

    Parameters
    ----------
    A : array_like, shape (m, p, p) or (p, p)
        The system matrices.
    discrete : bool, default False
        Use the discrete-time condition, on ``A[i].T @ P @ A[i] - P``.
    x0 : array_like, shape (p, p), optional
        A positive definite warm start.
    max_iter : int, default 2000
        The most passes over the systems.
    max_time : float, optional
        The most seconds.

    Returns
    -------
    LMIResult
        ``x`` is P, scaled to a largest diagonal entry of one. ``success`` means that P and every
        inequality were found strictly definite, with `A` as given. ``residual`` is the fraction
        of the systems that fail. If the status is ``INFEASIBLE``, ``duals`` holds the certificate:
        positive semidefinite ``Z[i]``, not all zero, for which the sum of ``A[i] @ Z[i] + Z[i] @
        A[i].T``, or of ``A[i] @ Z[i] @ A[i].T - Z[i]``, is positive semidefinite.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.lmi.common_lyapunov([[[-1, 3], [0, -1]], [[-2, 1], [0, -1]]]).success
    True
    """
    run = Run(0.0, max_iter, max_time, False, False)
    discrete = checks.flag("discrete", discrete)
    states = labels.first(labels.of(A)[-2:])
    given, x0 = checks.real_array("A", labels.square("A", A)), labels.square("x0", x0, states)
    if given.ndim not in (2, 3) or given.shape[-1] != given.shape[-2] or given.size == 0:
        raise ValueError(f"A must have shape (m, p, p) or (p, p), got {given.shape}")
    p = given.shape[-1]
    systems = checks.floats("A", given).reshape(-1, p, p)

    # The work is done on T A inv(T), where P is T' Q T. Each stage ends by changing T so that
    # Q = I, which lets the steps follow a thin cone of solutions.
    sample = systems[:: -(-len(systems) // _SAMPLE)]
    with np.errstate(all="ignore"):
        T = _normaliser(sample, discrete) if x0 is None else _factor(x0, p)
        moved = _transformed(systems, T)
    longest = max(1, 2**27 // (len(systems) * (p + 4) ** 3))  # Ctrl-C is heard between stages.
    nit, stage, unproven, solves, decision = 0, 0, 0, 0, Decision()
    while True:
        Q = np.eye(p)
        passes = min(4 + 2 * stage, 16, longest, run.max_iter - nit)
        holds, done = sweep(moved, discrete, Q, passes, OVER_RELAXATION, _MARGIN / (1 + stage) ** 2)
        nit, stage = nit + done, stage + 1
        stop = run.is_over(nit)
        if stage == _SUSPECT and not holds:
            decision = unstable_member(systems, discrete)
        elif stage >= _STALLED and solves < _MOST_TRIES and not (holds or stop or decision.proof):
            decision, solves = best_margin(moved, T, discrete, run.deadline), solves + 1
            if decision.Q is not None:
                Q, holds = decision.Q, failures(moved, discrete, decision.Q)[0] == 0
            stop = run.is_over(nit)
        P = T.T @ Q @ T
        P = (P + P.T) / (2 * P.diagonal().max())
        unproven += holds
        # Steps may yet reach a P that is too ill-conditioned for the exact method to see.
        stop = stop or unproven >= _MOST_TRIES or bool(decision.proof and not decision.marginal)
        if holds or stop:
            failing, violation = failures(systems, discrete, P)
            success = failing == 0 and _is_positive_definite(P)
            if success or stop:
                break
        with np.errstate(all="ignore"):
            change = _root(Q)
            if change is not None and np.isfinite(better := _transformed(moved, change)).all():
                T, moved = change @ T, better
                T /= abs(T).max()

    if success:
        status, message = Status.CONVERGED, f"P holds for every system, after {nit} passes."
    elif decision.proof:
        status, message = Status.INFEASIBLE, decision.proof
    elif unproven < _MOST_TRIES and (solves < _MOST_TRIES or decision.refusal):
        status, limit = run.limit_reached(nit)
        message = (
            f"Reached {limit} after {nit} passes, with {failing} systems failing. Raise {limit}. "
            f"{decision.refusal}"
        ).strip()
    elif unproven >= _MOST_TRIES:
        status = Status.PRECISION_LIMIT
        message = (
            "P holds in better coordinates, but in these it cannot be told from rounding error. "
            "Choose states that are less nearly dependent."
        )
    else:
        status = Status.PRECISION_LIMIT
        message = "The systems are within rounding error of having a common P, and of having none."
    return LMIResult(
        success=success,
        status=status,
        message=message,
        x=P,
        fun=None,
        nit=nit,
        residual=failing / len(systems),
        x_agents=P[None].copy(),
        feasible=success,
        violation=violation,
        duals=None if success else decision.certificate,
    )


def _root(P: Floats) -> Floats | None:
    """T with T' T = P, if P is positive definite."""
    try:
        return np.asarray(np.linalg.cholesky(P).T, float) if np.isfinite(P).all() else None
    except np.linalg.LinAlgError:
        return None


def _is_positive_definite(P: Floats) -> bool:
    return _root(P - _DEFINITE * np.diag(P.diagonal())) is not None


def _factor(x0: ArrayLike, p: int) -> Floats:
    P = checks.floats("x0", x0, (p, p))
    T = _root(P / 2 + P.T / 2)
    if T is None:
        raise ValueError("x0 must be positive definite")
    return T / abs(T).max()


def _transformed(systems: Floats, T: Floats) -> Floats:
    return T @ (systems.reshape(-1, len(T)) @ np.linalg.inv(T)).reshape(systems.shape)


def _normaliser(sample: Floats, discrete: bool) -> Floats:
    """The coordinates in which some systems have the least total Frobenius norm.

    Eigenvalues do not depend on coordinates, so these make the systems as near normal as they can
    be together, whatever coordinates they came in. For normal systems P = I works. The minimum has
    sum(A' A) = sum(A A'), and each step moves toward that.
    """
    p = sample.shape[1]
    total, previous = np.eye(p), np.inf
    sizes = np.maximum(abs(sample).max(axis=(1, 2)), np.finfo(float).tiny)
    middle = np.einsum("ijj->i", sample) / p
    sample = (sample - middle[:, None, None] * total) / sizes[:, None, None]  # I never changes.
    # A Jordan block has no minimum. Shrinking it far below its stability margin gains nothing.
    margins = (1 - np.minimum(abs(middle), 1) if discrete else middle) / sizes
    ridge = 0.1 * (np.minimum(abs(margins), 1e3) ** 2).sum() * total
    powers = np.array([[0.17], [-0.17]])  # A damped step: larger powers can overshoot.
    for _ in range(100):
        both = np.array([sample, sample.swapaxes(-1, -2)]).reshape(2, -1, p)
        grams = both.swapaxes(-1, -2) @ both + ridge
        size = grams[0].trace()
        if not 0 < size < 0.97 * previous:  # The rest is left to the Polyak steps.
            break
        values, vectors = np.linalg.eigh(grams)
        scales = np.maximum(values / size, _SINGULAR)[:, None] ** powers[:, None]
        forward = (vectors * scales) @ vectors.swapaxes(-1, -2)
        backward = (vectors / scales) @ vectors.swapaxes(-1, -2)
        change = forward[0] @ forward[1]
        sample = change @ sample @ (backward[1] @ backward[0])
        total, previous = change @ total, size
    return total
