"""What every node does with its messages."""

import array
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from flockopt._input import checks
from flockopt._stored import Record, Stored
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._steppers import WiredStepper
from flockopt_core.arrays import Floats
from flockopt_core.nodes import WINDOW, Mailbox


class Node(Stored, ABC):
    """What all nodes can do: in each tick, broadcast `send`, and pass what came to `receive`.

    By default a node waits until it has heard every neighbour in the present round. Lost,
    repeated, late, reordered or damaged messages then cost only time, and the nodes compute exactly
    what one process would. Methods that need no such care do not wait.

    Examples
    --------
    >>> import flockopt as fo
    >>> network = fo.Network.path(2)
    >>> a, b = (fo.nodes.ConsensusNode(4.0 * i, network.neighborhood(i)) for i in range(2))
    >>> message = a.send()
    >>> a.receive([b"garbage"]), a.missing
    (False, [1])
    >>> a.receive([b.send()]), b.receive([message]), float(a.x), float(b.x)
    (True, True, 2.0, 2.0)
    """

    _unpack: Any = None  # A test of frames whose size varies.
    _idle: Any = False  # Whether the next round has to wait for the user.
    _pending: Any = None  # New data that has to wait for the end of the round.
    _tolerant = False  # Whether the method is exact on whatever arrives, from any round.

    def __init__(
        self,
        neighborhood: Neighborhood,
        subject: str,
        backlog: int,
        size: int = 0,
        addressed: bool = False,
    ) -> None:
        most = int(checks.between("backlog", checks.count("backlog", backlog), 0, WINDOW))
        about = f"{subject} among {neighborhood.n_agents}"
        self._mail = Mailbox(about, neighborhood.agent, most, size, self._tolerant, addressed)
        self._listen(neighborhood)

    def _listen(self, neighborhood: Neighborhood, dropped: Iterable[int] = ()) -> None:
        self._neighborhood = neighborhood
        self._mail.listen_to(neighborhood.neighbors, dropped)

    def _record(self) -> Record:
        """A subclass adds its own part. Its `_restore` sets the node up, and calls `_resume`."""
        mail = self._mail
        messages = {
            "nit": mail.nit,
            "sent": [np.frombuffer(frame) for frame in mail.outbox],
            "received": {j: _as_numbers(frames) for j, frames in mail.inbox.items()},
            "last_used": mail.used,
            "never_coming_below": mail.gone,
            "dropped": mail.dropped,
            "n_rejected": mail.rejected,
            "composed": mail.composed,
            "announced": mail.announced,
            "skipped": mail.skipped,
        }
        return {"neighborhood": self._neighborhood, "backlog": mail.backlog, "messages": messages}

    def _resume(self, messages: Record) -> None:
        mail = self._mail
        mail.outbox = [frame.tobytes() for frame in messages["sent"]]
        mail.inbox = {
            j: {nit: frame.tobytes() for nit, frame in frames.items()}
            for j, frames in messages["received"].items()
        }
        mail.nit, mail.rejected = messages["nit"], messages["n_rejected"]
        mail.used, mail.gone = messages["last_used"], messages["never_coming_below"]
        mail.composed, mail.announced = messages["composed"], messages["announced"]
        mail.skipped = messages["skipped"]
        self._listen(self._neighborhood, messages["dropped"])

    @abstractmethod
    def _first_half(self) -> None:
        """Begin a round, and post the frame to send."""

    @abstractmethod
    def _second_half(self, newest: bool) -> None:
        """End it, with the frames that have come for this round, or with the `newest`."""

    @property
    def neighborhood(self) -> Neighborhood:
        """Whom this agent hears."""
        return self._neighborhood

    @property
    def nit(self) -> int:
        """The number of rounds done."""
        return self._mail.nit

    @property
    def missing(self) -> list[int]:
        """The neighbours whose message for the present round has not come."""
        return self._mail.missing()

    def drop(self, neighbor: int) -> None:
        """Give up for good on a neighbour that has died. Links must go both ways."""
        if checks.count("neighbor", neighbor) not in self._neighborhood.neighbors:
            raise ValueError(
                f"neighbor must be one of {self._neighborhood.neighbors}, got {neighbor}"
            )
        self._listen(self._neighborhood, [int(neighbor)])

    @property
    def n_rejected(self) -> int:
        """How many messages were damaged, or were for another method or size of problem."""
        return self._mail.rejected

    def send(self) -> bytes:
        """The message for all who hear this agent. Calling it again in a round changes nothing.

        A repeat also carries the `backlog` of earlier rounds, for a neighbour that is behind.
        """
        mail = self._mail
        if not mail.composed and not self._idle:
            self._first_half()
        return mail.message()

    def receive(self, messages: Iterable[bytes] | bytes, *, wait: bool | None = None) -> bool:
        """Take in any messages, finish the round if possible, and return whether it was finished.

        Parameters
        ----------
        messages : iterable of bytes, or bytes
            Whatever came since the last call. Those of agents that are no neighbours are ignored.
        wait : bool, optional
            Whether to wait for every neighbour. Pass False to go on without one that has fallen
            silent; the agent then uses its own value in that one's place.
        """
        waiting = not self._tolerant if wait is None else checks.flag("wait", wait)
        mail = self._mail
        mail.file(messages if type(messages) is list else _listed(messages), self._unpack)
        if self._idle or (waiting and mail.missing()):
            return False
        if not mail.composed:
            self._first_half()
        self._second_half(self._tolerant and not waiting)
        return True


class ArrayNode(Node):
    """A node whose frames are arrays that it makes and reads itself."""

    @abstractmethod
    def _compose(self) -> Floats:
        """Do the first half of the round, and return the numbers to send."""

    @abstractmethod
    def _unpack(self, nit: int, numbers: Floats) -> Floats | None:
        """A neighbour's numbers, or None if they do not fit that round."""

    @abstractmethod
    def _complete(self, heard: dict[int, Floats]) -> None:
        """Do the second half of the round, with what came from some or all of the neighbours."""

    def _first_half(self) -> None:
        self._mail.post(np.asarray(self._compose(), np.float64).tobytes())

    def _second_half(self, newest: bool) -> None:
        self._complete(_as_numbers(self._mail.heard(newest)))
        self._mail.finish_round()


class StepperNode(Node):
    """A node that runs an ordinary stepper on a block of one agent."""

    _stepper: WiredStepper
    _holds = False  # Whether the last message on a link stands until the next comes.

    @property
    def x(self) -> Floats:
        """A copy of this agent's estimate."""
        return self._stepper._rounds.tick(0, None, 0, 0)[0]

    @abstractmethod
    def update(self, data: Any, /) -> None: ...

    def _first_half(self) -> None:
        if fault := self._mail.begin_round(self._stepper._rounds):
            self._stepper._fail(fault)

    def _second_half(self, newest: bool) -> None:
        if fault := self._mail.end_round(self._stepper._rounds, newest, self._holds):
            self._stepper._fail(fault)
        if self._pending is not None:
            data, self._pending = self._pending, None
            self.update(data)


def _as_numbers(frames: dict[int, bytes]) -> dict[int, Floats]:
    return {key: np.frombuffer(frame) for key, frame in frames.items()}


def _listed(messages: Any) -> list[Any]:
    if isinstance(messages, bytes | bytearray | memoryview | array.array):
        return [messages]
    if isinstance(messages, str | np.ndarray):
        raise TypeError(f"messages must be a list of bytes, got {checks.describe(messages)}")
    return checks.items("messages", messages, "a list of bytes")


def without_network(stepper: Stored) -> Record:
    """The record of a node's stepper, whose network is rebuilt from the neighbourhood."""
    return {name: value for name, value in stepper._record().items() if name != "network"}


def as_neighborhood(value: object) -> Neighborhood:
    expected = "a flockopt.Neighborhood, such as network.neighborhood(agent)"
    return checks.instance("neighborhood", value, Neighborhood, expected)
