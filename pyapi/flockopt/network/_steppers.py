"""What the steppers that talk over a network share."""

from abc import abstractmethod
from threading import RLock
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.labels import Labels
from flockopt._running.exclusive import ON_ENTRY, enter, exclusive
from flockopt._running.group import Group
from flockopt._running.stepper import NetworkStepper
from flockopt.network._layout import Layout
from flockopt.network._network import AnyNetwork, Network, in_order, labels_of, whole
from flockopt.network._wiring import Wiring
from flockopt_core.network.rounds import Iteration
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.outcomes import Outcome

if TYPE_CHECKING:
    from typing_extensions import Self

_ARRAY = np.ndarray


class Communicating(NetworkStepper):
    """Its agents send messages, which are counted, and may come and go."""

    @property
    @abstractmethod
    def network(self) -> AnyNetwork:
        """The network in use; `update` replaces it."""

    @abstractmethod
    def _traffic(self) -> tuple[int, int]: ...

    @property
    def _group(self) -> Group:
        return self.network._mixing.group

    @property
    def _data_labels(self) -> Labels:
        """What the agents are called in their data."""
        return self._axes.rows

    @property
    def n_messages(self) -> int:
        """The messages sent so far, each from one agent to one neighbour, lost ones included."""
        return self._traffic()[0]

    @property
    def n_bytes(self) -> int:
        """Their payload: 8 bytes a number, or a variable-length integer if it is quantised."""
        return self._traffic()[1]

    def _keep(self, agents: Ints, network: Network) -> None:
        """Carry on with these agents alone."""
        raise NotImplementedError

    @exclusive
    def remove_agents(self, agents: ArrayLike, network: Network | None = None) -> None:
        """Let agents leave with their data. The others keep their order, and close ranks.

        Parameters
        ----------
        agents : int, array_like of int, or of bool with shape (n,)
        network : Network, optional
            The network of those that remain; by default, the links among them.
        """
        n, present = self._shape[0], whole(self.network, "remove_agents")
        known = labels_of(present), self._data_labels
        leaving = checks.indices("agents", agents, n, names=labels.of_agents(*known))
        kept = np.delete(np.arange(n), leaving)
        if not len(kept):
            raise ValueError(f"agents must leave at least one of the {n} behind, got them all")
        if network is not None:
            names, data = (labels.some(each, kept) for each in known)
            network = in_order(whole(network, "changing the agents"), names, data)
        self._keep(kept, present.subset(kept) if network is None else network)

    def _joined(self, network: object) -> tuple[Network, Labels]:
        """The network for the present agents followed by newcomers, and the newcomers' labels."""
        present = whole(self.network, "changing the agents")
        joined = in_order(
            whole(network, "changing the agents"), labels_of(present), self._data_labels
        )
        return joined, labels.some(labels_of(joined), range(present.n_agents, joined.n_agents))


class WiredStepper(Communicating):
    """A method whose round is a half that sends, an exchange, and a half that receives."""

    _wiring: Wiring
    _rounds: Iteration
    _lock: Any

    def __new__(cls, *args: Any, **kwargs: Any) -> "Self":
        new = super().__new__(cls)
        new._lock = RLock()  # Made here, because asking for `__dict__` slows every attribute.
        return new

    def _fail(self, fault: int) -> None:
        """Raise, or recover from, the `Outcome` that ended a round."""
        raise NotImplementedError

    @property
    def nit(self) -> int:
        return self._rounds.nit

    @property
    def network(self) -> AnyNetwork:
        """The network in use; `update` replaces it."""
        return self._wiring.network

    @property
    def _layout(self) -> Layout:
        return self._wiring.layout

    def _traffic(self) -> tuple[int, int]:
        return self._wiring.traffic(self.nit)

    def step(self, rounds: int = 1, out: Floats | None = None) -> Floats:
        if ON_ENTRY:
            enter(self)
        with self._lock:
            if self._quick:  # A control loop's call is checked and done in compiled code.
                result: Any = self._rounds.tick(rounds, out, self._batch, self._next_review)
                if type(result) is _ARRAY:
                    return result
                if result is not None:
                    fault, rounds = result
                    self._fail(fault)
            return super().step(rounds, out)

    step.__doc__ = NetworkStepper.step.__doc__

    def _use(self, wiring: Wiring, rounds: Iteration, nit: int) -> None:
        rounds.nit = nit
        self._wiring, self._rounds, self._batch = wiring, rounds, 1
        self._quick = wiring.exchange is None

    @exclusive
    def _read(self, out: Floats) -> Floats:
        if self._rounds.tick(0, out, 0, 0) is None:
            out[...] = self._rounds.tick(0, None, 0, 0)
        return out

    def _run(self, rounds: int) -> None:
        if fault := self._run_split(rounds) if self._wiring.exchange else self._rounds.run(rounds):
            self._fail(fault)

    def _run_split(self, rounds: int) -> int:
        """Do rounds along with the other processes. A fault on one is a fault on all."""
        fault, exchange, halves = 0, self._wiring.exchange, self._rounds
        assert exchange is not None
        for _ in range(rounds):  # One that has failed goes on exchanging, or the others would hang.
            fault = fault or halves.send()
            exchange(halves.outgoing)
            fault = fault or halves.receive()
        if self._group.all(not fault):
            return 0
        errors = [f not in (Outcome.DONE, Outcome.NOT_FINITE) for f in self._group.gather(fault)]
        if any(errors) and fault in (Outcome.DONE, Outcome.NOT_FINITE):
            rank = errors.index(True)
            raise RuntimeError(f"rank {rank} raised an error in a round; see its message")
        return fault or Outcome.NOT_FINITE
