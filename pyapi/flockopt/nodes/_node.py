"""What every node does with its messages."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from flockopt._input import checks
from flockopt._stored import Computed, Stored, Table
from flockopt.network._neighborhood import Neighborhood
from flockopt_core.nodes.mailbox import SILENCE
from flockopt_core.nodes.messages import MOST_PARTS, SMALLEST_DATAGRAM, Radio, Refusal, split

# Parts of incomplete messages may take this many bytes, and those of this many whole messages.
_ROOM, _INCOMPLETE = 2**20, 32
_ROOM_FOR_A_PART = 400  # Twice what Python needs to keep one.
_TOO_OFTEN = 3  # Reboots of one neighbour within twice the `SILENCE`.

_REFUSALS = {
    Refusal.DAMAGED: "a damaged message, or one that is not flockopt's",
    Refusal.VERSION: "a message from agent {} in version {} of the format, which is too new",
    Refusal.SUBJECT: (
        "a message from agent {} (in version {} of the format) for another method, size of "
        "problem or number of agents"
    ),
    Refusal.CONTENT: "a message from agent {} whose contents do not fit this agent's set-up",
}


RADIO = Table(
    life="incarnation",
    clock="clock",
    n_rejected="n_rejected",
    has_sent="has_sent",
    refusal="refusal",
    parts=Computed("parts", Radio.hold),
).optional()


class Node(Stored, ABC):
    """What all nodes can do: in each tick, broadcast `send`, and pass what came to `receive`.

    Lost, repeated, late, reordered or damaged messages cost only time, and so does a reboot.
    Whatever a node cannot mend is in its `diagnosis`.

    Examples
    --------
    >>> import flockopt as fo
    >>> network = fo.Network.path(2)
    >>> a, b = (fo.nodes.ConsensusNode(4.0 * i, network.neighborhood(i)) for i in range(2))
    >>> message = a.send()
    >>> a.receive([b"garbage"]), a.missing
    (False, [1])
    >>> a.diagnosis
    "Agent 0 has rejected a damaged message, or one that is not flockopt's."
    >>> a.receive([b.send()]), b.receive([message]), float(a.x), float(b.x)
    (True, True, 2.0, 2.0)
    """

    _radio: Radio

    def _tune_in(self, subject: str, agent: int, n_agents: int, version: int = 2) -> None:
        """Call this once `message_size` is known. It writes in that `version` of the format."""
        self._radio = Radio(f"{subject} among {n_agents}", agent, version)
        self._radio.room = _ROOM + _INCOMPLETE * self.message_size

    def __repr__(self) -> str:
        own = self.neighborhood
        trouble = f": {diagnosis}" if (diagnosis := self.diagnosis) else ""
        return f"<{type(self).__name__} {own.agent} of {own.n_agents}, nit={self.nit}{trouble}>"

    @abstractmethod
    def _trouble(self) -> str:
        """The diagnosis, apart from rejected messages."""

    @property
    @abstractmethod
    def neighborhood(self) -> Neighborhood:
        """Whom this agent hears."""

    @property
    @abstractmethod
    def nit(self) -> int:
        """The number of rounds done."""

    @property
    @abstractmethod
    def missing(self) -> list[int]:
        """The neighbours whose message for the present round has not come."""

    @property
    @abstractmethod
    def message_size(self) -> int:
        """The most bytes that `send` returns."""

    @property
    def n_rejected(self) -> int:
        """How many messages were damaged, or were for another method or size of problem."""
        return self._radio.n_rejected

    @property
    def diagnosis(self) -> str:
        """Why this node is stalled, may be biased or is rejecting messages; "" if all is well."""
        radio, trouble = self._radio, self._trouble()
        if radio.refusal is None or radio.clock - radio.refusal[0] >= SILENCE:
            return trouble
        _, cause, sender, detail = radio.refusal
        refusal = _REFUSALS[Refusal(cause)].format(sender, detail)
        return f"{trouble} Agent {radio.agent} has rejected {refusal}.".lstrip()

    @abstractmethod
    def drop(self, neighbor: int) -> None:
        """Give up on a neighbour that has died, until it reboots. Links must go both ways."""

    @abstractmethod
    def send(self) -> bytes:
        """The message for all who hear this agent. Calling it again in a round changes nothing."""

    def datagrams(self, size: int = 1452) -> list[bytes]:
        """`send`, in parts of at most `size` bytes, which `receive` puts together again.

        The default fills a UDP datagram on Ethernet or Wi-Fi, under IPv4 or IPv6. A lost part is
        made good by a later message that has the same bytes there.
        """
        most = min(MOST_PARTS, self._radio.room // _ROOM_FOR_A_PART)
        least = SMALLEST_DATAGRAM + self.message_size // most // 4 * 4
        size = checks.count("size", size, at_least=least)
        return split(self.send(), min(size, self.message_size))

    @abstractmethod
    def receive(self, messages: Iterable[bytes] | bytes, *, wait: bool | None = None) -> bool:
        """Take in any messages, finish the round if possible, and return whether it was finished.

        Parameters
        ----------
        messages : iterable of bytes-like, or bytes-like
            Whatever came since the last call. Those of agents that are no neighbours are ignored.
        wait : bool, optional
            Whether to wait for every neighbour. Pass False to go on without one that has fallen
            silent; the agent then uses its own value in that one's place.
        """


def repeated_reboots(reboots: list[tuple[int, int]], clock: int) -> str:
    """A diagnosis, from the last few (tick, neighbour) at which an incarnation has changed."""
    recent = [j for at, j in reboots if clock - at < 2 * SILENCE]
    if recent and recent.count(recent[-1]) >= _TOO_OFTEN:
        return f"Agent {recent[-1]} keeps rebooting, or two agents have its number."
    return ""


def listed(messages: Any) -> list[Any]:
    """One message, or a collection of them."""
    try:
        view = memoryview(messages)
    except (TypeError, ValueError):
        if not isinstance(messages, str):
            return checks.items("messages", messages, "a list of bytes")
    else:
        if view.itemsize == 1 and view.ndim == 1:
            return [messages]
    raise TypeError(f"messages must be a list of bytes, got {checks.describe(messages)}")
