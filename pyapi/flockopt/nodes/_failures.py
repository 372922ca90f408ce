"""How nodes that work in rounds learn who hears whom, and go on without a link that has failed.

A neighbour that is silent may only be late, so nothing changes until there is proof:

1. The listener says SILENT, and this is passed on to everyone.
2. The speaker, if it can do without the link, answers ALIVE.
3. When that answer keeps coming by another way, the listener says CUT, and begins an epoch.
4. The speaker says YIELDS, takes back the weight of the link, and begins an epoch.

Several cuts could split the network. They have not if CUT and YIELDS of every one reach a node over
links that are still in use. A listener that hears the speaker again undoes its cut in the same way.
"""

import math
from enum import Enum

from flockopt._stored import Field, Table
from flockopt.network._neighborhood import Neighborhood
from flockopt.nodes._node import repeated_reboots
from flockopt.nodes._notices import Board, Notice, Says, loaded_entries, saved_entries
from flockopt_core.nodes.mailbox import SILENCE, Mailbox, Peer
from flockopt_core.nodes.messages import Refusal

_EQUAL = 1e-9  # Weights of a link's two directions that are this close count as the same.

_SENTENCES = {
    Says.OUTDATED: (
        "Agent {other} sends messages of version 1, and cannot read agent {author}'s: upgrade it."
    ),
    Says.SILENT: (
        "Agent {author} does not hear agent {other}, which is off or out of range, or the link "
        "works one way only."
    ),
    Says.DROPPED: "Agent {author} has dropped agent {other}, and ignores it until it reboots.",
    Says.CUT: (
        "Agent {author} does not hear agent {other}, and no other path that this method can use "
        "joins the two."
    ),
    Says.SKIPPED: "Agent {author} went on without agent {other}, which may bias the estimates.",
    Says.KEEPS_DATA: "Agent {author} has dropped agent {other}, some of whose data stays in.",
}


class Cuts(Enum):
    """What a method can do about a link that fails in one direction."""

    NEVER = 0
    BOTH_WAYS = 1  # It needs symmetric weights.
    ONE_WAY = 2  # It needs only columns that sum to one.


class FailureDetector:
    """One node's view of which links have failed."""

    TABLE = Table(
        notices=Field("board.entries", saved_entries, loaded_entries),
        cut=Field("cut", sorted, set),
        yielded=Field("yielded", load=dict),
        evidence=Field("evidence", load=dict),
    ).optional()

    def __init__(self, mail: Mailbox, neighborhood: Neighborhood, cuts: Cuts) -> None:
        self._mail, self._cuts, self.neighborhood = mail, cuts, neighborhood
        self.board = Board(neighborhood.n_agents)
        self.cut: set[int] = set()  # Those that this agent has stopped listening to.
        # Those that have stopped listening to it, with the weights that they gave it.
        self.yielded: dict[int, float] = {}
        # For a link that may be cut or restored: how many ticks support that, and the last one.
        self.evidence: dict[int, tuple[int, int]] = {}

    def remaining(self) -> Neighborhood:
        """The neighbourhood without the links that are cut."""
        given = self.neighborhood
        if not self.cut and not self.yielded:
            return given
        both_ways = self._cuts is Cuts.BOTH_WAYS
        weights, gone = given.weights, self.cut.union(self.yielded) if both_ways else self.cut
        spare = sum(weights.pop(j) for j in sorted(gone))
        spare = spare if both_ways else sum(self.yielded.values())
        weights[given.agent] = min(weights[given.agent] + spare, 1.0)
        return Neighborhood(given.agent, weights, given.n_agents)

    def say(self, other: int, says: Says) -> None:
        weight = self.neighborhood.weights.get(other, 0.0)
        self.board.say(self.neighborhood.agent, other, says, self._mail.radio.clock, weight)

    def review(self, in_use: list[int]) -> None:
        """Read the notices that have come, and act on them and on the neighbours' silence."""
        mail, me, clock = self._mail, self.neighborhood.agent, self._mail.radio.clock
        for sender, notes in mail.notes_from.items():
            if not self.board.read(notes, me, sender in in_use, clock):
                mail.radio.refuse(Refusal.CONTENT, sender)
        mail.notes_from.clear()

        before = set(self.cut), set(self.yielded)
        about_me = {
            (notice.author, notice.says): (notice, at)
            for notice, at in self.board.current(clock)
            if notice.other == me
        }
        for j, peer in mail.peers.items():
            answered = about_me.get((j, Says.ALIVE), (None, -1))[1] == clock
            self._listen_to(j, peer, answered, (j, Says.YIELDS) in about_me)
        for notice, _ in about_me.values():
            self._answer(notice)
        for listener in self.yielded:
            self.say(listener, Says.YIELDS)
        if mail.skipped is not None:
            self.say(mail.skipped, Says.SKIPPED)

        if before != (self.cut, set(self.yielded)) or any(map(self._is_out_of_step, in_use)):
            mail.begin_epoch()
        else:
            mail.notes = self.board.notes(clock)

    def _listen_to(self, j: int, peer: Peer, answered: bool, yields: bool) -> None:
        clock = self._mail.radio.clock
        if peer.dropped:
            self.cut.discard(j)
            self.yielded.pop(j, None)
            self.say(j, Says.DROPPED)
            return
        if peer.version == 1:
            self.say(j, Says.OUTDATED)
        silent, cut = clock - peer.heard_at >= SILENCE, j in self.cut
        count, counted_at = self.evidence.pop(j, (0, -1))
        if silent != cut:
            supported = peer.heard_at == clock if cut else answered
            if supported and counted_at < clock:
                count, counted_at = count + 1, clock
            if count < SILENCE:
                self.evidence[j] = count, counted_at
            else:
                self.cut ^= {j}
        if j in self.cut or silent:
            self.say(j, Says.CUT if j in self.cut else Says.SILENT)
        elif yields or self.board.last_word(self.neighborhood.agent, j) == Says.SILENT:
            self.say(j, Says.HEARS)

    def _answer(self, notice: Notice) -> None:
        listener, says = notice.author, notice.says
        if says in (Says.HEARS, Says.SILENT, Says.DROPPED):
            self.yielded.pop(listener, None)
        if says == Says.SILENT and self._can_spare(notice):
            self.say(listener, Says.ALIVE)
        if says == Says.CUT and self._can_spare(notice):
            self.yielded[listener] = notice.weight

    def _can_spare(self, complaint: Notice) -> bool:
        peer = self._mail.peers.get(complaint.author)
        if self._cuts is Cuts.NEVER or (peer is not None and peer.dropped):
            return False
        if self._cuts is Cuts.ONE_WAY:
            return True
        own = self.neighborhood.weights.get(complaint.author, -1.0)
        return math.isclose(own, complaint.weight, rel_tol=_EQUAL)

    def _is_out_of_step(self, j: int) -> bool:
        """Whether a neighbour's messages keep coming and are of no use, as after an old pickle."""
        peer = self._mail.peers[j]
        return peer.heard_at - peer.in_step_at > SILENCE and peer.version != 1

    def unproven_cuts(self) -> list[Notice]:
        """Those that may have split the network, each as a notice of its listener's."""
        ends: dict[tuple[int, int], int] = {}
        for notice, _ in self.board.entries.values():
            if notice.says in (Says.CUT, Says.YIELDS):
                author, other = notice.author, notice.other
                link = (author, other) if notice.says == Says.CUT else (other, author)
                ends[link] = ends.get(link, 0) + notice.direct
        return [Notice(*link, Says.CUT, True, 0, 0.0) for link, n in ends.items() if n < 2]

    def trouble(self) -> str:
        """The most serious fault, and of those the nearest to this agent."""
        mail, me, clock = self._mail, self.neighborhood.agent, self._mail.radio.clock
        if reboots := repeated_reboots(mail.reboots, clock):
            return reboots
        notices = self.unproven_cuts() + [
            notice
            for notice, _ in self.board.current(clock)
            if notice.says in _SENTENCES and notice.says != Says.CUT
            if notice.says != Says.DROPPED or notice.other == me
        ]
        if not notices:
            return ""
        order = list(_SENTENCES)
        first = min(
            notices, key=lambda n: (order.index(Says(n.says)), n.author != me, n.other != me)
        )
        return _SENTENCES[Says(first.says)].format(author=first.author, other=first.other)
