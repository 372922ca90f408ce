"""A neighbourhood in the guise of a network, so that a node can run the ordinary steppers."""

import numpy as np
from scipy import sparse

from flockopt.network._mixing import Mixing
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._network import AnyNetwork
from flockopt_core.support.arrays import Floats


class _Row(Mixing):
    """One agent can check only its own row. The rest is taken on trust."""

    split, sees_everyone = True, False
    symmetric = column_stochastic = True
    obstacle = None

    def __init__(self, neighborhood: Neighborhood, others: list[int]) -> None:
        self.ids = np.array([neighborhood.agent, *others])
        self.row_of = {j: row for row, j in enumerate(self.ids.tolist())}
        row = neighborhood.weights
        entries = list(row.values()), [self.row_of[j] for j in row], [0, len(row)]
        super().__init__(sparse.csr_array(entries, shape=(1, len(self.ids))))
        self.n_total = neighborhood.n_agents


class OneAgent(AnyNetwork):
    """Row 0 is the agent's own, and then come its neighbours', or `everyone` else's."""

    _mixing: _Row
    n_agents = 1

    def __init__(self, neighborhood: Neighborhood, everyone: bool = False) -> None:
        others = [j for j in range(neighborhood.n_agents * everyone) if j != neighborhood.agent]
        self._mixing = _Row(neighborhood, others if everyone else neighborhood.neighbors)

    def deliver(self, plane: Floats, heard: dict[int, Floats]) -> None:
        """Write what was heard. The agent's own row stands in for what was not."""
        plane[1:] = plane[0]
        for j, numbers in heard.items():
            plane[self._mixing.row_of[j]] = numbers
