"""Consensus in one call."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._result import Result
from flockopt._run import Judgement, Run
from flockopt.consensus._consensus import Consensus, agent_values
from flockopt.network._network import Network, mixing_of
from flockopt_core.arrays import Floats


def average(
    values: ArrayLike,
    network: Network,
    *,
    method: str | None = None,
    tol: float = 1e-9,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
    workers: int = 1,
) -> Result:
    """Run consensus until every agent knows the average of all the values.

    Parameters
    ----------
    values : array_like, shape (n, ...)
        Each agent's input.
    network : Network
        It must be connected.
    method : {"chebyshev", "plain", "push_sum"}, optional
        See `Consensus`. The default is the first of these that the network allows.
    tol : float, default 1e-9
        The largest error of any agent, as a fraction of the largest at the start. Each component
        is judged by itself, so components may have different units.
    max_iter : int, default 1_000_000
        The most rounds.
    max_time : float, optional
        The most seconds.
    history : bool, default False
        Record the run in ``Result.history``.
    progress : bool, default False
        Show a progress bar (needs the ``progress`` extra).
    workers : int, default 1
        The most threads to use.

    Returns
    -------
    Result
        ``x`` has shape ``values.shape[1:]``, ``x_agents`` that of `values`, and ``fun`` is None.

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.average([20.0, 22.0, 27.0], fo.Network.ring(3, directed=True))
    >>> result.x_agents.round(6)
    array([23., 23., 23.])
    """
    run = Run(tol, max_iter, max_time, history, progress)
    inputs = agent_values(values)
    if method is None:
        mixing = mixing_of(network, len(inputs), "values")
        method = "chebyshev" if mixing.symmetric else "plain" if mixing.balanced else "push_sum"

    # Mixing commutes with a shift. Without it, values such as time stamps, which are large and
    # close together, would lose the tolerance to rounding.
    origin = inputs.min(axis=0) / 2 + inputs.max(axis=0) / 2
    inputs -= origin
    mean = (inputs / len(inputs)).sum(axis=0)
    spread = np.maximum(abs(inputs - mean).max(axis=0), np.finfo(float).tiny)

    def judge(x_agents: Floats) -> Judgement:
        return Judgement(float((abs(x_agents - mean) / spread).max()))

    return run.to_the_end(
        Consensus(inputs, network, method=method, workers=workers),
        judge,
        origin=origin,
        min_interval=8,
        advice=lambda: "A network with a larger spectral gap needs fewer rounds.",
    )
