"""A node of the decentralized solvers."""

from typing import Any

from numpy.typing import ArrayLike

from flockopt._stored import Given, Record, Table, rebuild
from flockopt.costs._cost import Cost, one_agents
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._minimize import METHODS, name_of, solver_class
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._failures import Cuts
from flockopt.nodes._rounds import StepperNode, as_neighborhood, without_network


def _stored_method(solver: FirstOrderMethod) -> str | type:
    """A built-in method is stored by name, and a user's as its class."""
    kind = type(solver)
    return name_of(kind) if kind in METHODS.values() else kind


class SolverNode(StepperNode):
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

    _stepper: FirstOrderMethod

    _table = StepperNode._table | Table(
        method=Given("_stepper", _stored_method, solver_class),
        solver=Given("_stepper", without_network),
        next_cost="_pending",
    )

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
        kind, network = solver_class(method), OneAgent(as_neighborhood(neighborhood))
        if not issubclass(kind, FirstOrderMethod):
            raise ValueError(f"method must be a first-order one, such as 'admm', got {method!r}")
        if step_size is None:
            raise ValueError("step_size must be given, because one agent cannot tune it, got None")
        self._run(
            kind(one_agents(cost), network, step_size=step_size, **options), neighborhood, backlog
        )

    def _run(self, solver: FirstOrderMethod, neighborhood: Neighborhood, backlog: int) -> None:
        self._stepper, self._engine, dim = solver, solver._engine, solver.cost.dim
        self._tolerant = self._holds = addressed = self._engine.declaration.names.mailboxes
        self._cuts = Cuts.ONE_WAY if solver.weights == "column_stochastic" else Cuts.BOTH_WAYS
        subject, size = f"{name_of(type(solver))} {dim}", dim * len(solver.sent)
        super().__init__(neighborhood, subject, backlog, size, addressed)

    def _construct(self, method: type, solver: Record, in_use: Neighborhood, **node: Any) -> None:
        self._run(rebuild(method, solver | {"network": OneAgent(in_use)}), **node)

    def _restore(self, *args: Any, **record: Any) -> None:
        super()._restore(**record)
        if self._mail.composed:  # The first half of a round can be done again.
            self._engine.rounds.send()

    def _start_again(self, neighborhood: Neighborhood) -> None:
        self._take_pending()
        # A method that tolerates lost messages conserves nothing, so it has nothing to restore.
        if not self._tolerant or neighborhood.weights != self._in_use.weights:
            self._stepper._start_again(OneAgent(neighborhood))

    def update(self, cost: Cost) -> None:
        """Replace this agent's cost, from the next message on."""
        solver, engine = self._stepper, self._engine
        if not isinstance(cost, Cost) or (cost._n_agents, cost._dim) != solver._shape:
            raise ValueError(f"cost must have dim={solver.cost.dim}, got {one_agents(cost)}")
        cost = solver._matched(cost) if cost._axes else cost
        problem = engine.problem.with_cost(cost)
        engine.try_cost(cost)
        if self._mail.composed:
            self._pending = cost
        else:
            engine.adopt_cost(problem)
