"""An ensemble of noisy paths, split over the ranks."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt.mpi._ranks import Ranks, ranks_of, share
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from flockopt.costs import Cost
    from flockopt.network import Network
    from flockopt.sde import SDEResult


def simulate(
    cost: "Cost",
    network: "Network",
    x0: ArrayLike | None = None,
    *,
    n_paths: int,
    comm: Any = None,
    seed: int | np.random.Generator | None = 0,
    **options: Any,
) -> "SDEResult":
    """`flockopt.sde.simulate`, with each rank doing the paths ``share(n_paths)``.

    Every rank passes the whole problem. The paths are those that one process would give. In the
    result they are this rank's own, and the means and variances are of all of them. If any rank
    diverges or runs out of time, all get that status, and keep the statistics of their own paths.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.mpi.simulate(*fo.sde.example(), noise=0.1, n_paths=8).x_final.shape  # On one rank.
    (8, 4, 2)
    """
    from flockopt import sde

    ranks = ranks_of(comm)
    own = share(checks.count("n_paths", n_paths, at_least=ranks.size), comm)
    rng = ranks.gather(checks.generator(seed))[0]
    result = sde.simulate(cost, network, x0, n_paths=n_paths, paths=own, seed=rng, **options)
    outcomes = ranks.gather((result.status, result.message))
    status, message = max(outcomes, key=lambda outcome: outcome[0])
    if status:
        return _with(result, success=False, status=status, message=message)
    history, weight = result.history, len(own) / n_paths
    if history is not None:
        history = _with(history, **_pooled(ranks, weight, history.mean, history.variance))
    return _with(result, history=history, **_pooled(ranks, weight, result.mean, result.variance))


def _with(record: Any, **changes: Any) -> Any:
    """`dataclasses.replace`, for a record that nobody else has. It keeps its labels."""
    vars(record).update(changes)
    return record


def _pooled(ranks: Ranks, weight: float, mean: Floats, variance: Floats) -> dict[str, Any]:
    overall = ranks.total(weight * mean)
    return {"mean": overall, "variance": ranks.total(weight * (variance + (mean - overall) ** 2))}
