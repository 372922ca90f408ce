"""A node of the decentralized solvers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._stored import Record, rebuild
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._minimize import METHODS, name_of, solver_class
from flockopt.decentralized._solver import finite_gradients
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._node import Node, as_neighborhood, without_network
from flockopt_core.arrays import Floats


class SolverNode(Node):
    """One agent of any first-order method of `flockopt.minimize`.

    Parameters
    ----------
    cost : Cost
        This agent's own, with ``n_agents=1``.
    neighborhood : Neighborhood
    step_size : float or array_like, shape (dim,)
        The same on all agents. None of them can measure the whole problem, so there is no default;
        the ``step_size`` of a stepper on a simulation of the problem is a good one.
    method : str or subclass of FirstOrderMethod, default "gradient_tracking"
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
        method: str | type[FirstOrderMethod] = "gradient_tracking",
        backlog: int = 1,
        **options: Any,
    ) -> None:
        kind, self._network = solver_class(method), OneAgent(as_neighborhood(neighborhood))
        if not issubclass(kind, FirstOrderMethod):
            raise ValueError(f"method must be a first-order one, such as 'admm', got {method!r}")
        if step_size is None:
            raise ValueError("step_size must be given, because one agent cannot tune it, got None")
        self._run(
            kind(_own(cost), self._network, step_size=step_size, **options), neighborhood, backlog
        )

    def _run(self, solver: FirstOrderMethod, neighborhood: Neighborhood, backlog: int) -> None:
        super().__init__(neighborhood, f"{name_of(type(solver))} {solver.cost.dim}", backlog)
        self._solver, self._mailboxes = solver, solver._arrays.names.mailboxes
        self._tolerant, self._size = self._mailboxes, solver.cost.dim * len(solver.sent)
        self._next_cost: Cost | None = None

    def _record(self) -> Record:
        kind = type(self._solver)
        return super()._record() | {
            "method": name_of(kind) if kind in METHODS.values() else kind,
            "solver": without_network(self._solver),
            "next_cost": self._next_cost,
        }

    def _restore(
        self, method: Any, solver: Record, next_cost: Any, messages: Record, **node: Any
    ) -> None:
        self._network = OneAgent(node["neighborhood"])
        self._run(rebuild(solver_class(method), solver | {"network": self._network}), **node)
        self._next_cost = next_cost
        self._resume(messages)
        if self._composed:  # The first half of a round can be done again.
            self._compose()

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
        if fault := self._solver._rounds.send():
            self._solver._fail(fault)
        planes, neighbors = self._solver._rounds.outgoing, self._neighborhood.neighbors
        if self._mailboxes:  # A line for each neighbour: its number, then its vectors.
            return np.column_stack(
                [neighbors, *(plane[1 + len(neighbors) :] for plane in planes)]
            ).ravel()
        return np.concatenate([plane[0] for plane in planes])

    def _unpack(self, nit: int, numbers: Floats) -> Floats | None:
        if not self._mailboxes:
            return numbers if len(numbers) == self._size else None
        if len(numbers) % (self._size + 1):
            return None
        lines = numbers.reshape(-1, self._size + 1)
        mine = lines[lines[:, 0] == self._neighborhood.agent]
        return mine[0, 1:] if len(mine) == 1 else None

    def _echo(self, neighbor: int) -> Floats:
        if not self._mailboxes:
            return super()._echo(neighbor)
        lines = self._outbox[0].reshape(len(self._neighborhood.neighbors), -1)
        return lines[self._neighborhood.neighbors.index(neighbor), 1:]

    def _complete(self, heard: dict[int, Floats]) -> None:
        self._network.deliver(self._solver._rounds.outgoing, heard, hold=self._mailboxes)
        if fault := self._solver._rounds.receive():
            self._solver._fail(fault)


def _own(cost: Cost) -> Cost:
    if as_cost("cost", cost).n_agents != 1:
        raise ValueError(f"cost must be one agent's, such as cost.subset(agent), got {cost}")
    return cost
