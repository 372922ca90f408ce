"""Dealing the rows of one table out to the agents of a network."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._input import checks
from flockopt.network._network import Network
from flockopt_core.support.arrays import Floats, Ints


@cache
def _one_agent() -> Network:
    return Network.complete(1)


class Sites:
    """Which rows each agent holds."""

    def __init__(self, network: Network | None, groups: Any, n_rows: int) -> None:
        self.network, self._order = _one_agent(), None
        if groups is not None:
            groups = checks.classes("groups", groups)
            checks.has_shape("groups", groups, (n_rows,))
        self._ends = [n_rows]
        if network is None:
            return
        self.network = checks.instance("network", network, Network, "a flockopt.Network or None")
        n = network.n_agents
        if groups is None:
            self._ends = (np.arange(1, n + 1) * n_rows // n).tolist()
            return
        agents = _agents_of(groups, network)
        self._order = agents.argsort(kind="stable")
        self._ends = np.bincount(agents, minlength=n).cumsum().tolist()

    def dealt(self, values: Any) -> Any:
        """A list with each agent's rows, or None for None."""
        if values is None:
            return None
        if len(self._ends) == 1:
            return [values]
        ordered = values if self._order is None else values[self._order]
        return [ordered[a:b] for a, b in zip([0, *self._ends], self._ends, strict=False)]


def _agents_of(groups: np.ndarray, network: Network) -> Ints:
    """Groups are the network's labels if it has any, or agents' numbers, or else go in order."""
    try:
        names, places = np.unique(groups, return_inverse=True)
    except TypeError:
        raise TypeError("groups must hold labels of one type") from None
    known = {name: i for i, name in enumerate(network.labels or range(network.n_agents))}
    unknown = [name for name in names.tolist() if name not in known]
    if not unknown:
        return np.array([known[name] for name in names.tolist()])[places]
    if list(known) != list(range(network.n_agents)):
        raise ValueError(f"groups must hold the labels of the network's agents, got {unknown[0]!r}")
    if len(names) > network.n_agents:
        raise ValueError(f"groups has {len(names)} values, but network has {len(known)} agents")
    return places


def with_ones(X: Any) -> Any:
    """With a last column for the intercept."""
    if not isinstance(X, np.ndarray):
        return sparse.hstack([X, sparse.csr_array(np.ones((X.shape[0], 1)))], format="csr")
    rows: Floats = np.empty((X.shape[0], X.shape[1] + 1))
    rows[:, :-1], rows[:, -1] = X, 1.0
    return rows
