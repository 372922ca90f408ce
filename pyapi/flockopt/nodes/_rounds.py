"""The base of the nodes that work in rounds, each with a given neighbourhood."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from flockopt._input import checks
from flockopt._stored import Computed, Field, Given, Part, Record, Stored, Table
from flockopt.network._neighborhood import Neighborhood
from flockopt.nodes._failures import Cuts, FailureDetector
from flockopt.nodes._node import RADIO, Node, listed
from flockopt.nodes._notices import MOST_BYTES, Says
from flockopt_core.nodes.mailbox import SILENCE, WINDOW, Mailbox, Peer
from flockopt_core.nodes.messages import size_of
from flockopt_core.support.arrays import Floats

_MAILBOX = Table(
    era="epoch",
    nit="nit",
    earlier_rounds="earlier_rounds",
    advanced_at="advanced_at",
    composed="composed",
    announced="announced",
    is_new="is_new",
    skipped="skipped",
    reboots="reboots",
    notes="notes",
).optional()
_PEER = Table(
    life="incarnation",
    met="met",
    heard_at="heard_at",
    in_step_at="in_step_at",
    version="version",
    used="used",
    gone="gone",
    dropped="dropped",
    frames=Field(
        "frames",
        lambda frames: as_numbers(frames),
        lambda stored: {nit: numbers.tobytes() for nit, numbers in stored.items()},
    ),
).optional()


def _saved_peers(mail: Mailbox) -> dict[int, Record]:
    return {j: _PEER.save(peer) for j, peer in mail.peers.items()}


def _load_peers(mail: Mailbox, records: dict[int, Record]) -> None:
    for j, record in records.items():
        _PEER.load(mail.peers.setdefault(j, Peer(0)), record)


class RoundNode(Node):
    """By default it waits until it has heard every neighbour in the present round.

    The nodes then compute exactly what one process would. After a reboot, or when a link is cut,
    they all begin a new epoch, in which `_start_again` gives the method its invariants anew.
    """

    _fits: Any = None  # A test of frames whose size varies.
    _version = 2  # Of the messages that it writes.
    _idle: Any = False  # Whether the next round has to wait for the user.
    _pending: Any = None  # New data that has to wait for the end of the round.
    _tolerant = False  # Whether the method is exact on whatever arrives, from any round.
    _wary = True  # Whether it does more with its neighbours' numbers than to mix them.
    _cuts = Cuts.BOTH_WAYS

    _table = Table(
        neighborhood=Given("neighborhood"),
        backlog=Given("_mail.backlog"),
        messages=Table(
            radio=Part("_radio", RADIO),
            rounds=Part("_mail", _MAILBOX),
            sent=Field(
                "_mail.outbox",
                lambda frames: [*map(np.frombuffer, frames)],
                lambda stored: [numbers.tobytes() for numbers in stored],
            ),
            links=Part("_detector", FailureDetector.TABLE),
            in_use="_in_use",
        )
        | Table(neighbors=Computed(_saved_peers, _load_peers)).within("_mail"),
    )

    def __init__(
        self,
        neighborhood: Neighborhood,
        subject: str,
        backlog: int,
        size: int,
        addressed: bool = False,
    ) -> None:
        """`size` is the most numbers in a frame, or in its line for each neighbour."""
        backlog = int(checks.between("backlog", checks.count("backlog", backlog), 0, WINDOW))
        frame = (size + 1) * len(neighborhood.neighbors) if addressed else size
        self._message_size = size_of(MOST_BYTES, [frame] * (backlog + 1))
        self._tune_in(subject, neighborhood.agent, neighborhood.n_agents, self._version)
        self._mail = Mailbox(self._radio, backlog, size, self._tolerant, addressed, self._wary)
        self._detector = FailureDetector(self._mail, neighborhood, self._cuts)
        self._listen(neighborhood)

    def _listen(self, neighborhood: Neighborhood) -> None:
        self._detector.neighborhood = neighborhood
        self._in_use = self._detector.remaining()
        self._mail.listen_to(neighborhood.neighbors, self._in_use.neighbors)

    def _restore(self, *args: Any, **record: Any) -> None:
        """A subclass's `_construct` also gets the neighbourhood that is `in_use`."""
        self._construct(in_use=record["messages"]["in_use"], **self._table.given(record))
        self._table.load(self, record)
        self._mail.listen_to(self.neighborhood.neighbors, self._in_use.neighbors)

    @abstractmethod
    def _first_half(self) -> None:
        """Begin a round, and post the frame to send."""

    @abstractmethod
    def _second_half(self, newest: bool) -> None:
        """End it, with the frames that have come for this round, or with the `newest`."""

    @abstractmethod
    def _start_again(self, neighborhood: Neighborhood) -> None:
        """Go back to round 0 on these links, as warm as the method's invariants allow."""

    @property
    def neighborhood(self) -> Neighborhood:
        return self._detector.neighborhood

    @property
    def nit(self) -> int:
        return self._mail.earlier_rounds + self._mail.nit

    @property
    def missing(self) -> list[int]:
        return self._mail.missing()

    @property
    def message_size(self) -> int:
        return self._message_size

    def _trouble(self) -> str:
        mail, trouble = self._mail, self._detector.trouble()
        waited = self._radio.clock - mail.advanced_at
        if trouble or waited < SILENCE or self._idle or not (missing := mail.missing()):
            return trouble
        return (
            f"Agent {self._radio.agent} has waited {waited} ticks for agent {missing[0]}, which "
            "it hears, but which has not begun this round."
        )

    def drop(self, neighbor: int) -> None:
        neighbors = self.neighborhood.neighbors
        if checks.count("neighbor", neighbor) not in neighbors:
            raise ValueError(f"neighbor must be one of {neighbors}, got {neighbor}")
        self._mail.peers[int(neighbor)].dropped = True
        self._attend()
        if not self._tolerant:
            self._detector.say(int(neighbor), Says.KEEPS_DATA)

    def send(self) -> bytes:
        mail = self._mail
        if not mail.composed:
            if mail.is_new:  # The user's code raised while the epoch began.
                self._attend()
            if not self._idle:
                self._first_half()
        return mail.message()

    def receive(self, messages: Iterable[bytes] | bytes, *, wait: bool | None = None) -> bool:
        waiting = not self._tolerant if wait is None else checks.flag("wait", wait)
        mail = self._mail
        if mail.file(messages if type(messages) is list else listed(messages), self._fits):
            self._attend()
            if waiting and self._detector.unproven_cuts():
                return False
        if self._idle or (waiting and mail.missing()):
            return False
        if not mail.composed:
            self._first_half()
        self._second_half(self._tolerant and not waiting)
        return True

    def _attend(self) -> None:
        if not self._mail.is_new:
            self._detector.review(self._in_use.neighbors)
        while self._mail.is_new:
            self._start_again(self._detector.remaining())
            self._listen(self.neighborhood)
            self._detector.board.entries.clear()
            self._mail.is_new = False
            self._detector.review(self._in_use.neighbors)


class StepperNode(RoundNode):
    """A node that runs an ordinary stepper on a block of one agent."""

    _stepper: Any  # It has `_rounds`, and `_fail` for their faults.
    _holds = False  # Whether the last message on a link stands until the next comes.

    @property
    def x(self) -> Floats:
        """A copy of this agent's estimate."""
        estimate: Floats = self._stepper._rounds.estimate()
        return estimate

    @abstractmethod
    def update(self, *args: Any, **kwargs: Any) -> None: ...

    def _first_half(self) -> None:
        if fault := self._mail.begin_round(self._stepper._rounds):
            self._stepper._fail(fault)

    def _second_half(self, newest: bool) -> None:
        if fault := self._mail.end_round(self._stepper._rounds, newest, self._holds):
            self._stepper._fail(fault)
        if self._pending is not None:
            self._take_pending()

    def _take_pending(self) -> None:
        data, self._pending = self._pending, None
        if data is not None:
            self.update(data)


def as_numbers(frames: dict[int, bytes]) -> dict[int, Floats]:
    return {key: np.frombuffer(frame) for key, frame in frames.items()}


def without_network(stepper: Stored) -> Record:
    """The record of a node's stepper, whose network is rebuilt from the neighbourhood."""
    return {name: value for name, value in stepper._record().items() if name != "network"}


def as_neighborhood(value: object) -> Neighborhood:
    expected = "a flockopt.Neighborhood, such as network.neighborhood(agent)"
    return checks.instance("neighborhood", value, Neighborhood, expected)
