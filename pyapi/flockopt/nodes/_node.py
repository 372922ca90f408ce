"""What every node does with its messages."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable

import numpy as np

from flockopt._input import checks
from flockopt._stored import Record, Stored
from flockopt.network._neighborhood import Neighborhood
from flockopt.nodes import _message
from flockopt_core.arrays import Floats

_WINDOW = 1024  # The most rounds that are kept from a neighbour that is ahead.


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

    _tolerant = False  # Whether the method is exact on whatever arrives, from any round.

    def __init__(self, neighborhood: Neighborhood, subject: str, backlog: int) -> None:
        self._neighborhood = neighborhood
        self._subject = f"{subject} among {neighborhood.n_agents}"
        most = checks.between("backlog", checks.count("backlog", backlog), 0, _WINDOW)
        self._outbox: deque[Floats] = deque(maxlen=int(most) + 1)  # The newest comes first.
        self._inbox: dict[int, dict[int, Floats]] = {}
        self._used: dict[int, int] = {}
        self._gone: dict[int, int] = {}  # Each neighbour's rounds below this will never come.
        self._dropped: list[int] = []
        self._nit = self._rejected = 0
        self._composed = self._announced = self._skipped = False

    def _record(self) -> Record:
        """A subclass adds its own part. Its `_restore` sets the node up, and calls `_resume`."""
        messages = {
            "nit": self._nit,
            "sent": list(self._outbox),
            "received": self._inbox,
            "last_used": self._used,
            "never_coming_below": self._gone,
            "dropped": self._dropped,
            "n_rejected": self._rejected,
            "composed": self._composed,
            "announced": self._announced,
            "skipped": self._skipped,
        }
        backlog = (self._outbox.maxlen or 1) - 1
        return {"neighborhood": self._neighborhood, "backlog": backlog, "messages": messages}

    def _resume(self, messages: Record) -> None:
        self._outbox.extend(messages["sent"])
        self._nit, self._rejected = messages["nit"], messages["n_rejected"]
        self._inbox, self._used = messages["received"], messages["last_used"]
        self._gone, self._dropped = messages["never_coming_below"], messages["dropped"]
        self._composed, self._announced = messages["composed"], messages["announced"]
        self._skipped = messages["skipped"]

    @abstractmethod
    def _compose(self) -> Floats:
        """Do the first half of the round, and return the numbers to send."""

    @abstractmethod
    def _unpack(self, nit: int, numbers: Floats) -> Floats | None:
        """What is meant for this agent in a neighbour's numbers; None if they do not fit."""

    @abstractmethod
    def _complete(self, heard: dict[int, Floats]) -> None:
        """Do the second half of the round, with what came from some or all of the neighbours."""

    @property
    def _idle(self) -> bool:
        """Whether the next round has to wait for the user."""
        return False

    @property
    def neighborhood(self) -> Neighborhood:
        """Whom this agent hears."""
        return self._neighborhood

    @property
    def nit(self) -> int:
        """The number of rounds done."""
        return self._nit

    @property
    def missing(self) -> list[int]:
        """The neighbours whose message for the present round has not come."""
        awaited = [j for j in self._neighbors if self._gone.get(j, 0) <= self._nit]
        return [j for j in awaited if self._nit not in self._inbox.get(j, ())]

    @property
    def _neighbors(self) -> list[int]:
        return [j for j in self._neighborhood.neighbors if j not in self._dropped]

    def drop(self, neighbor: int) -> None:
        """Give up for good on a neighbour that has died. Links must go both ways."""
        if checks.count("neighbor", neighbor) not in self._neighborhood.neighbors:
            raise ValueError(
                f"neighbor must be one of {self._neighborhood.neighbors}, got {neighbor}"
            )
        self._dropped.append(int(neighbor))

    @property
    def n_rejected(self) -> int:
        """How many messages were damaged, or were for another method or size of problem."""
        return self._rejected

    def send(self) -> bytes:
        """The message for all who hear this agent. Calling it again in a round changes nothing.

        A repeat also carries the `backlog` of earlier rounds, for a neighbour that is behind.
        """
        self._begin()
        frames = list(self._outbox)
        if self._composed and not self._announced:
            frames, self._announced = frames[:1], True
        nit = max(self._nit - (not self._composed), 0)
        return _message.encode(self._subject, self._neighborhood.agent, nit, frames, self._skipped)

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
        if isinstance(messages, bytes | bytearray | memoryview):
            messages = [bytes(messages)]
        if isinstance(messages, str | np.ndarray):
            raise TypeError(f"messages must be a list of bytes, got {checks.describe(messages)}")
        for data in checks.items("messages", messages, "a list of bytes"):
            self._file(data)
        if self._idle or (waiting and self.missing):
            return False

        self._begin()
        newest = self._tolerant and not waiting
        rounds = {
            j: max(frames) if newest else self._nit
            for j in self._neighbors
            if (frames := self._inbox.get(j)) and (newest or self._nit in frames)
        }
        heard = {j: self._inbox[j][nit] for j, nit in rounds.items()}
        self._complete(heard | {j: self._echo(j) for j in self._dropped})
        self._skipped |= len(heard) < len(self._neighbors)
        self._used |= rounds
        self._nit, self._composed, self._announced = self._nit + 1, False, False
        for j, frames in self._inbox.items():
            for stale in [nit for nit in frames if not self._is_news(j, nit)]:
                del frames[stale]
        self._between_rounds()
        return True

    def _echo(self, neighbor: int) -> Floats:
        """What was sent to a neighbour in this round. A dropped link hands it back."""
        return self._outbox[0]

    def _between_rounds(self) -> None:
        """Apply what had to wait for the end of a round."""
        return

    def _begin(self) -> None:
        if not self._composed and not self._idle:
            self._outbox.appendleft(self._compose())
            self._composed = True

    def _is_news(self, sender: int, nit: int) -> bool:
        return nit > self._used.get(sender, -1) and (self._tolerant or nit >= self._nit)

    def _file(self, data: object) -> None:
        message = _message.decode(self._subject, data)
        if message is None:
            self._rejected += 1
            return
        if message.sender not in self._neighbors:
            return
        mine = {nit: self._unpack(nit, numbers) for nit, numbers in message.frames.items()}
        if any(part is None for part in mine.values()):
            self._rejected += 1
            return
        if message.skipped and message.frames:  # It may be further ahead than its backlog reaches.
            oldest = max(message.frames) + 1 - (self._outbox.maxlen or 1)
            self._gone[message.sender] = max(oldest, self._gone.get(message.sender, 0))
        frames = self._inbox.setdefault(message.sender, {})
        for nit, part in mine.items():
            if part is not None and self._is_news(message.sender, nit):
                frames.setdefault(nit, part)
        while len(frames) > _WINDOW:
            del frames[min(frames) if self._tolerant else max(frames)]


def without_network(stepper: Stored) -> Record:
    """The record of a node's stepper, whose network is rebuilt from the neighbourhood."""
    return {name: value for name, value in stepper._record().items() if name != "network"}


def as_neighborhood(value: object) -> Neighborhood:
    expected = "a flockopt.Neighborhood, such as network.neighborhood(agent)"
    return checks.instance("neighborhood", value, Neighborhood, expected)
