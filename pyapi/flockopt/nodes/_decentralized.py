"""A node of the decentralized solvers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._minimize import solver_class
from flockopt.decentralized._solver import finite_gradients
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._node import Node, as_neighborhood
from flockopt_core.arrays import Floats


class SolverNode(Node):
    """One agent of any method of `flockopt.minimize`.

    Parameters
    ----------
    cost : Cost
        This agent's own, with ``n_agents=1``.
    neighborhood : Neighborhood
    step_size : float or array_like, shape (dim,)
        The same on all agents. None of them can measure the whole problem, so there is no default;
        the ``step_size`` of a stepper on a simulation of the problem is a good one.
    method : str, default "gradient_tracking"
        "admm" does not wait for anyone.
    backlog : int, default 1
        As for `ConsensusNode`.
    **options
        Those of the method's stepper, such as ``constraint``, ``regularizer`` and ``x0``. All but
        ``x0`` must be the same on all agents, and for dual averaging that too.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost, network = fo.costs.Quadratic([[1.0]], [[-1.0], [-5.0]]), fo.Network.path(2)
    >>> a, b = (SolverNode(cost.subset(i), network.neighborhood(i), step_size=0.5) for i in (0, 1))
    >>> while a.nit < 50:
    ...     messages = a.send(), b.send()
    ...     _ = a.receive(messages), b.receive(messages)
    >>> a.x.round(6)
    array([3.])
    """

    def __init__(
        self,
        cost: Cost,
        neighborhood: Neighborhood,
        *,
        step_size: ArrayLike,
        method: str = "gradient_tracking",
        backlog: int = 1,
        **options: Any,
    ) -> None:
        kind, self._network = solver_class(method), OneAgent(as_neighborhood(neighborhood))
        if step_size is None:
            raise ValueError("step_size must be given, because one agent cannot tune it, got None")
        self._solver = kind(_own(cost), self._network, step_size=step_size, **options)
        super().__init__(neighborhood, f"{method} {cost.dim}", backlog)
        self._tolerant = kind._mailboxes
        self._next_cost: Cost | None = None

    @property
    def x(self) -> Floats:
        """A copy of this agent's estimate."""
        return self._solver.x_agents[0]

    def update(self, cost: Cost) -> None:
        """Replace this agent's cost, from the next message on."""
        if _own(cost).dim != self._solver.cost.dim:
            raise ValueError(f"cost must have dim={self._solver.cost.dim}, got {cost}")
        finite_gradients(cost, self._solver.x_agents, "the present estimate")
        self._next_cost = cost
        if not self._composed:
            self._between_rounds()

    def _between_rounds(self) -> None:
        cost, self._next_cost = self._next_cost, None
        if cost is not None:
            self._solver.update(cost=cost)

    def _compose(self) -> Floats:
        if fault := self._solver._send():
            self._solver._fail(fault)
        planes, neighbors = self._solver._sent(), self._neighborhood.neighbors
        if self._solver._mailboxes:  # A line for each neighbour: its number, then its vector.
            return np.column_stack([neighbors, planes[0][1 + len(neighbors) :]]).ravel()
        return np.concatenate([plane[0] for plane in planes])

    def _unpack(self, nit: int, numbers: Floats) -> Floats | None:
        dim = self._solver.cost.dim
        if not self._solver._mailboxes:
            return numbers if len(numbers) == dim * len(self._solver._sent()) else None
        if len(numbers) % (dim + 1):
            return None
        lines = numbers.reshape(-1, dim + 1)
        mine = lines[lines[:, 0] == self._neighborhood.agent]
        return mine[0, 1:] if len(mine) == 1 else None

    def _echo(self, neighbor: int) -> Floats:
        if not self._solver._mailboxes:
            return super()._echo(neighbor)
        lines = self._outbox[0].reshape(len(self._neighborhood.neighbors), -1)
        return lines[self._neighborhood.neighbors.index(neighbor), 1:]

    def _complete(self, heard: dict[int, Floats]) -> None:
        self._network.deliver(self._solver._sent(), heard, hold=self._solver._mailboxes)
        if fault := self._solver._receive():
            self._solver._fail(fault)


def _own(cost: Cost) -> Cost:
    if as_cost("cost", cost).n_agents != 1:
        raise ValueError(f"cost must be one agent's, such as cost.subset(agent), got {cost}")
    return cost
