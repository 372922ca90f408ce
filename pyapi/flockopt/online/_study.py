"""The parameter-estimation study of Bedi, Sarma and Rajawat (2018), section VIII-A."""

from dataclasses import dataclass

import numpy as np

from flockopt._input import checks
from flockopt._stored import StoredResult
from flockopt.online._descent import OnlineGradientDescent
from flockopt.online._measures import cumulative_error, dynamic_regret, path_length
from flockopt.online._sampling import GrowingSample
from flockopt_core.support.arrays import Floats

_NODES, _READINGS, _DIM, _STEP = 100, 2, 3, 0.1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EstimationStudy(StoredResult):
    """What `estimation_study` returns. The totals have shape (ticks,).

    Attributes
    ----------
    regret, exact_regret : ndarray
        The dynamic regret with a growing sample of the nodes, and with all of them.
    cumulative_error : ndarray
        Of the sampled gradients.
    path_length : ndarray
    points, optima : ndarray, shape (ticks, 3)
        The sampling learner's estimates, and the least-squares ones.

    Examples
    --------
    >>> study = estimation_study(1000)
    >>> bool(study.regret[-1] < 1.1 * study.regret[499])
    True
    """

    regret: Floats
    exact_regret: Floats
    cumulative_error: Floats
    path_length: Floats
    points: Floats
    optima: Floats


def estimation_study(
    n_ticks: int = 2000, *, seed: int | np.random.Generator | None = 0
) -> EstimationStudy:
    """Let 100 nodes, with two readings each, track a parameter of three numbers.

    The step size is 0.1 on the mean of the squared residuals. The parameter's speed and the
    readings' noise both fall like one over the root of the tick, so the path length is sublinear.

    Examples
    --------
    >>> estimation_study(50).points.shape
    (50, 3)
    """
    from flockopt.costs import LeastSquares

    n_ticks, rng = checks.count("n_ticks", n_ticks, at_least=1), checks.generator(seed)
    checks.fits_in_memory(200 * _NODES * _DIM * n_ticks, f"a study of {n_ticks:,} ticks")
    E, root = rng.standard_normal((_NODES, _READINGS, _DIM)), np.arange(1, n_ticks + 1) ** 0.5
    truth = np.sin(0.3 * root[:, None] * rng.uniform(0.5, 1, _DIM) + rng.uniform(0, 6, _DIM))
    b = np.einsum("imj,kj->kim", E, truth)
    b += rng.standard_normal(b.shape) / root[:, None, None]
    optima = np.linalg.lstsq(E.reshape(-1, _DIM), b.reshape(n_ticks, -1).T, rcond=None)[0].T
    stream = LeastSquares(np.tile(E, (n_ticks, 1, 1)), b.reshape(-1, _READINGS)) * (2 / _NODES)

    sampled, exact = (
        OnlineGradientDescent(np.zeros(_DIM), step_size=_STEP, sample_size=size, seed=rng).run(
            stream, terms=_NODES
        )
        for size in (GrowingSample(), None)
    )
    least = exact.losses(optima)
    return EstimationStudy(
        regret=dynamic_regret(sampled.losses(), least),
        exact_regret=dynamic_regret(exact.losses(), least),
        cumulative_error=cumulative_error(sampled.errors()),
        path_length=path_length(optima),
        points=sampled.points,
        optima=optima,
    )
