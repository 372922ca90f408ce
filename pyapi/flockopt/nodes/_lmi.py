"""A node of the solver for matrix inequalities."""

from typing import Any

from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._stored import Given, Record, Table, rebuild
from flockopt.lmi._random_projections import RandomProjections
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._rounds import StepperNode, as_neighborhood, without_network
from flockopt.sets import ConvexSet
from flockopt_core.support.arrays import Floats


class LMINode(StepperNode):
    """One agent of `flockopt.lmi.RandomProjections` with ``method="plain"``.

    The adaptive method measures the whole problem, which one agent cannot.

    Parameters
    ----------
    F0, F : array_like
        This agent's own constraints, one or more, as for `flockopt.lmi.solve`.
    c : array_like, shape (dim,), or Cost, or None
        The linear objective that all agents know, or this agent's own cost, or neither.
    neighborhood : Neighborhood
    step_size : float, optional
        Needed with an objective; round k uses ``step_size / k``.
    constraint, x0, relaxation
        As for `flockopt.lmi.solve`. A relaxation above 1 helps to get strictly inside.
    backlog : int, default 1
        As for `ConsensusNode`.
    seed : int, default 0
        With the same seed, each agent draws as it would in one process.

    Examples
    --------
    >>> import flockopt as fo
    >>> network = fo.Network.path(2)
    >>> a = LMINode([[[2.0]]], [[[[-1.0]]]], None, network.neighborhood(0))  # z >= 2
    >>> b = LMINode([[[-3.0]]], [[[[1.0]]]], None, network.neighborhood(1))  # z <= 3
    >>> while a.nit < 50:
    ...     messages = a.send(), b.send()
    ...     _ = a.receive(messages), b.receive(messages)
    >>> b.x.round(6), round(a.violation, 6)
    (array([2.]), 0.0)
    """

    _stepper: RandomProjections
    _table = StepperNode._table | Table(solver=Given("_stepper", without_network))

    def __init__(
        self,
        F0: Any,
        F: Any,
        c: Any,
        neighborhood: Neighborhood,
        *,
        step_size: float | None = None,
        constraint: ConvexSet | None = None,
        x0: ArrayLike | None = None,
        relaxation: float | None = None,
        backlog: int = 1,
        seed: int = 0,
    ) -> None:
        network = OneAgent(as_neighborhood(neighborhood))
        if c is not None and step_size is None:
            raise ValueError("step_size must be given with an objective, got None")
        self._stepper = RandomProjections(
            F0,
            F,
            c,
            network,  # type: ignore[arg-type]
            constraint=constraint,
            x0=x0,
            method="plain",
            step_size=step_size,
            relaxation=relaxation,
            seed=checks.count("seed", seed),
        )
        self._join(neighborhood, backlog)

    def _join(self, neighborhood: Neighborhood, backlog: int) -> None:
        dim = self._stepper._shape[1]
        super().__init__(neighborhood, f"random projections {dim}", backlog, dim)

    def _construct(self, solver: Record, in_use: Neighborhood, **node: Any) -> None:
        self._stepper = rebuild(RandomProjections, solver | {"network": OneAgent(in_use)})
        self._join(**node)

    def _start_again(self, neighborhood: Neighborhood) -> None:
        self._stepper._start_again(OneAgent(neighborhood))

    @property
    def x(self) -> Floats:
        """A copy of this agent's estimate."""
        return self._stepper.x_agents[0]

    @property
    def violation(self) -> float:
        """The largest eigenvalue of any of its own constraints that fails at `x`, or else 0."""
        return self._stepper.violation

    def update(self, *, F0: Any = None, F: Any = None, c: Any = None) -> None:
        """Replace this agent's data; see `flockopt.lmi.RandomProjections.update`."""
        self._stepper.update(F0=F0, F=F, c=c)

    def _second_half(self, newest: bool) -> None:
        self._stepper._pose()
        super()._second_half(newest)
