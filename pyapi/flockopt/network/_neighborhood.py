"""One agent's view of a network."""

from collections.abc import Mapping

from flockopt._input import checks
from flockopt._stored import Given, Stored, Table


class Neighborhood(Stored):
    """All that a node needs to know of the network: whom it hears, and with what weights.

    `Network.neighborhood` makes one from a whole network.

    Parameters
    ----------
    agent : int
        Its own number.
    weights : mapping of int to float
        Its row of the mixing matrix, by the numbers of the agents that it hears. Its own weight
        may be left out, and is then what makes the row sum to one.
    n_agents : int
        The size of the whole network.

    Examples
    --------
    >>> Neighborhood(0, {1: 0.25, 4: 0.25}, n_agents=5).weights
    {0: 0.5, 1: 0.25, 4: 0.25}
    """

    _table = Table(agent=Given("_agent"), weights=Given("_weights"), n_agents=Given("_n_agents"))

    def __init__(self, agent: int, weights: Mapping[int, float], n_agents: int) -> None:
        self._n_agents = n = checks.count("n_agents", n_agents, at_least=1)
        self._agent = checks.whole_numbers("agent", agent, (), n).item()
        checks.instance("weights", weights, Mapping, "a dict")
        heard = checks.whole_numbers("the keys of weights", list(weights), ("k",), n).tolist()
        values = [checks.between("weights", value, 0, 1) for value in weights.values()]
        row = dict(zip(heard, values, strict=True))
        if self._agent not in row:
            if sum(values) > 1 + 1e-12:
                raise ValueError(f"weights must sum to at most 1, got {sum(values):g}")
            row[self._agent] = max(1 - sum(values), 0.0)
        self._weights = {j: row[j] for j in sorted(row) if row[j] or j == self._agent}

    @property
    def agent(self) -> int:
        """Its own number."""
        return self._agent

    @property
    def n_agents(self) -> int:
        """The size of the whole network."""
        return self._n_agents

    @property
    def weights(self) -> dict[int, float]:
        """A copy of its row, its own weight included."""
        return dict(self._weights)

    @property
    def neighbors(self) -> list[int]:
        """The other agents that it hears, in rising order."""
        return [j for j in self._weights if j != self._agent]

    def __repr__(self) -> str:
        return f"Neighborhood({self._agent}, {self._weights}, n_agents={self._n_agents})"
