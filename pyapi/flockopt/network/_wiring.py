"""How a stepper's messages travel: in memory, over simulated links, or between processes."""

from abc import abstractmethod

from flockopt._running.group import Group
from flockopt._running.stepper import NetworkStepper
from flockopt.network._layout import LinkLayout
from flockopt.network._links import Links, Mail
from flockopt.network._network import AnyNetwork
from flockopt_core.arrays import Floats
from flockopt_core.faults import Fault


class Wiring:
    """A network made ready for one stepper, from the round `since` on."""

    def __init__(
        self,
        network: AnyNetwork,
        links: Links | None,
        mail: Mail,
        since: int = 0,
        earlier: "Wiring | None" = None,
    ) -> None:
        self.network, self.links, self.mixing = network, links, network._mixing
        mixing, self.channel = self.mixing, None
        mixing.group.same("the length of a message", mail.width * mail.parts)
        if mixing.split and links is not None:
            raise ValueError("links are simulated in one process, but the network is split")
        if links is None and not mail.mailboxes:
            self.layout = mixing.layout
        else:
            self.layout = LinkLayout(mixing.weights, mixing.ids, mail.mailboxes)
            if not mixing.split:
                self.channel = (links or Links())._channel(self.layout, mail)
        self.exchange = mixing.exchange(self.layout)
        self._per_round = mixing.n_links
        if mail.addressed:
            self._per_round = min(mixing.n_total, mixing.n_links)
        self._bytes, self._since = 8 * mail.parts * mail.width, since
        self._before = earlier.traffic(since) if earlier else (0, 0)

    @property
    def faultless(self) -> bool:
        """Whether what a method conserves can be measured over all agents, and ought to hold."""
        return self.links is None and self.mixing.sees_everyone

    @property
    def advice(self) -> str:
        """For a run that did not converge."""
        return f"The method may not be exact on {self.links}." if self.links else ""

    def traffic(self, nit: int) -> tuple[int, int]:
        messages = self._per_round * (nit - self._since)
        sent = self.channel.traffic if self.channel else (messages, messages * self._bytes)
        return self._before[0] + sent[0], self._before[1] + sent[1]


class WiredStepper(NetworkStepper):
    """A method whose round is a half that sends, an exchange, and a half that receives."""

    _wiring: Wiring

    @abstractmethod
    def _send(self) -> int:
        """The first half, which returns a `Fault`."""

    @abstractmethod
    def _sent(self) -> list[Floats]:
        """The planes that are exchanged in this round."""

    @abstractmethod
    def _receive(self) -> int:
        """The second half, which returns a `Fault` and otherwise ends the round."""

    @property
    def _group(self) -> Group:
        return self._wiring.mixing.group

    @property
    def network(self) -> AnyNetwork:
        """The network in use; `update` replaces it."""
        return self._wiring.network

    @property
    def n_messages(self) -> int:
        """The messages sent so far, each from one agent to one neighbour, lost ones included."""
        return self._traffic()[0]

    @property
    def n_bytes(self) -> int:
        """Their payload: 8 bytes a number, or a variable-length integer if it is quantised."""
        return self._traffic()[1]

    def _traffic(self) -> tuple[int, int]:
        return self._wiring.traffic(self.nit)

    def _run_split(self, rounds: int) -> int:
        """Do rounds along with the other processes. A fault on one is a fault on all."""
        fault, exchange = 0, self._wiring.exchange
        assert exchange is not None
        for _ in range(rounds):  # One that has failed goes on exchanging, or the others would hang.
            fault = fault or self._send()
            exchange(self._sent())
            fault = fault or self._receive()
        if self._group.all(not fault):
            return 0
        faults = self._group.gather(fault)
        raised = [rank for rank, f in enumerate(faults) if f in (Fault.CALLBACK, Fault.PROJECTION)]
        if raised and fault not in (Fault.CALLBACK, Fault.PROJECTION):
            raise RuntimeError(f"rank {raised[0]} raised an error in a round; see its message")
        return fault or Fault.NOT_FINITE
