"""A common quadratic Lyapunov function for many linear systems."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._result import Status
from flockopt._running.run import Run
from flockopt.lmi._result import LMIResult
from flockopt_core.arrays import Floats
from flockopt_core.lmi.lyapunov import failures, sweep

_RELAXATION, _MARGIN = 1.8, 0.1
_SAMPLE = 48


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
    any switching among the systems. The units of the states do not matter.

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
        of the systems that fail.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.lmi.common_lyapunov([[[-1, 3], [0, -1]], [[-2, 1], [0, -1]]]).success
    True
    """
    run = Run(0.0, max_iter, max_time, False, False)
    discrete = checks.flag("discrete", discrete)
    given = checks.real_array("A", A)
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
    nit, stage, unproven, proof = 0, 0, 0, ""
    while True:
        Q = np.eye(p)
        passes = min(4 + 2 * stage, 16, longest, run.max_iter - nit)
        holds, done = sweep(moved, discrete, Q, passes, _RELAXATION, _MARGIN / (1 + stage) ** 2)
        nit, stage = nit + done, stage + 1
        P = T.T @ Q @ T
        P = (P + P.T) / (2 * P.diagonal().max())
        stop = run.is_over(nit)
        if stage == 6 and not holds:
            proof = _why_impossible(systems, discrete)
        if holds or stop or proof:
            failing, violation = failures(systems, discrete, P)
            success = failing == 0 and _is_positive_definite(P)
            unproven += holds
            if success or stop or proof or unproven > 3:
                break
        with np.errstate(all="ignore"):
            change = _root(Q)
            if change is not None and np.isfinite(better := _transformed(moved, change)).all():
                T, moved = change @ T, better
                T /= abs(T).max()

    if success:
        status, message = Status.CONVERGED, f"P holds for every system, after {nit} passes."
    elif proof:
        status, message = Status.INFEASIBLE, proof
    elif unproven > 3:
        status = Status.PRECISION_LIMIT
        message = (
            "P holds in better coordinates, but in these it cannot be told from rounding error. "
            "Choose states that are less nearly dependent."
        )
    else:
        status, limit = run.limit_reached(nit)
        message = (
            f"Reached {limit} after {nit} passes, with {failing} systems failing. There may be no "
            f"common P, or only a thin set of them: raise {limit}, or use an interior-point solver."
        )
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
    )


def _root(P: Floats) -> Floats | None:
    """T with T' T = P, if P is positive definite."""
    try:
        return np.asarray(np.linalg.cholesky(P).T, float) if np.isfinite(P).all() else None
    except np.linalg.LinAlgError:
        return None


def _is_positive_definite(P: Floats) -> bool:
    return _root(P - 1e-13 * np.diag(P.diagonal())) is not None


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
    sizes = np.maximum(abs(sample).max(axis=(1, 2)), 1e-300)
    middle = np.einsum("ijj->i", sample) / p
    sample = (sample - middle[:, None, None] * total) / sizes[:, None, None]  # I never changes.
    # A Jordan block has no minimum. Shrinking it far below its stability margin gains nothing.
    margins = (1 - np.minimum(abs(middle), 1) if discrete else middle) / sizes
    ridge = 0.1 * (np.minimum(abs(margins), 1e3) ** 2).sum() * total
    powers = np.array([[0.17], [-0.17]])
    for _ in range(100):
        both = np.array([sample, sample.mT]).reshape(2, -1, p)
        grams = both.mT @ both + ridge
        size = grams[0].trace()
        if not 0 < size < 0.97 * previous:
            break
        values, vectors = np.linalg.eigh(grams)
        scales = np.maximum(values / size, 1e-14)[:, None] ** powers[:, None]
        forward, backward = (vectors * scales) @ vectors.mT, (vectors / scales) @ vectors.mT
        change = forward[0] @ forward[1]
        sample = change @ sample @ (backward[1] @ backward[0])
        total, previous = change @ total, size
    return total


def _why_impossible(systems: Floats, discrete: bool) -> str:
    """A reason that no P exists, if one system or the mean of all is unstable."""
    values = np.linalg.eigvals(np.concatenate([systems, systems.mean(axis=0)[None]]))
    growth = (abs(values) - 1 if discrete else values.real).max(axis=1)
    if (growth < 0).all():
        return ""
    i = int((growth >= 0).argmax())
    culprit = f"A[{i}]" if i < len(systems) else "the mean of the systems"
    return f"No P exists, because {culprit} is not stable."
