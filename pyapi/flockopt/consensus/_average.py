"""Consensus in one call."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._result import Result
from flockopt._running.run import Judgement, Run
from flockopt.consensus._consensus import METHODS, Consensus, agent_values
from flockopt.consensus._tree import TreeAverage
from flockopt.network._links import Links, checked_links
from flockopt.network._network import AnyNetwork, mixing_of
from flockopt_core.support.arrays import Floats


def average(
    values: ArrayLike,
    network: AnyNetwork,
    *,
    method: str | None = None,
    links: Links | None = None,
    tol: float = 1e-9,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
    workers: int = 1,
    seed: int | np.random.Generator | None = 0,
) -> Result:
    """Run consensus until every agent knows the average of all the values.

    Parameters
    ----------
    values : array_like, shape (n, ...)
        Each agent's input.
    network : Network
        It must be connected.
    method : {"chebyshev", "plain", "push_sum", "robust", "gossip", "tree"}, optional
        See `Consensus`. "tree" adds the values up a spanning tree and sends the mean back down: it
        is exact and sends the least, but needs perfect links that go both ways.
        The default is "robust" with `links`, and otherwise the first of these that
        the network allows.
    links : Links, optional
        Faults to simulate.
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
    seed : int or numpy.random.Generator, default 0
        For the pairs of "gossip".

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
    inputs, axes = agent_values(values, network)
    mixing = mixing_of(network, len(inputs), "values", split=True)
    group, links = mixing.group, checked_links(links, network, axes.rows)
    if method is None and links is not None:
        method = "robust"
    elif method is None:
        method = "chebyshev" if mixing.symmetric else "plain" if mixing.balanced else "push_sum"
    group.same("the shape of a value", inputs.shape[1:])
    checks.option("method", method, [name for name in METHODS if name != "max"] + ["tree"])

    # Mixing commutes with a shift. Without it, values such as time stamps, which are large and
    # close together, would lose the tolerance to rounding.
    origin = group.greatest(inputs.max(axis=0)) / 2 - group.greatest(-inputs.min(axis=0)) / 2
    inputs -= origin
    mean = group.total((inputs / mixing.n_total).sum(axis=0))
    if method != "tree":
        stepper = Consensus(inputs, network, method=method, links=links, workers=workers, seed=seed)
        return _agree(stepper, method, run, mean, origin)
    checks.count("workers", workers, at_least=1)
    checks.random_seed(seed)
    if links is not None:
        raise ValueError(f"method='tree' needs perfect links, got {links}; use 'robust'")
    return _agree(TreeAverage(inputs, network), method, run, mean, origin)


def maximum(
    values: ArrayLike,
    network: AnyNetwork,
    *,
    links: Links | None = None,
    tol: float = 0.0,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
    workers: int = 1,
) -> Result:
    """Run consensus until every agent knows the maximum of each component of the values.

    It takes as many rounds as the network's diameter, and is exact. The arguments and the result
    are as for `average`. For the minimum, negate the values.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.maximum([20.0, 27.0, 22.0], fo.Network.ring(3, directed=True)).x_agents
    array([27., 27., 27.])
    """
    run = Run(tol, max_iter, max_time, history, progress)
    consensus = Consensus(values, network, method="max", links=links, workers=workers)
    goal = consensus._group.greatest(consensus.x_agents.max(axis=0))
    return _agree(consensus, "max", run, goal, 0.0)


def _agree(
    consensus: Consensus | TreeAverage, method: str, run: Run, goal: Floats, origin: Floats | float
) -> Result:
    group, exact = consensus._group, method == "max"
    spread = group.greatest(abs(consensus.x_agents - goal).max(axis=0))
    spread = np.maximum(spread, np.finfo(float).tiny)

    def judge(x_agents: Floats) -> Judgement:
        residual = group.largest((x_agents - goal) / spread)
        return Judgement(residual, goal if exact and not residual else None)

    faults = consensus._wiring.advice if isinstance(consensus, Consensus) else ""
    usual = "A network with a larger spectral gap needs fewer rounds."
    return run.to_the_end(
        consensus,
        judge,
        origin=origin,
        min_interval=None if method == "tree" else 8,
        method=method,
        advice=lambda: faults or usual,
    )
