"""The mailbox of a node that works in rounds: which frames have come, and from whom.

Rounds are counted within an *epoch*, at whose start every node sets up its method afresh. A node
that hears of a later epoch joins it, and earlier ones are ignored.

An *incarnation* is one boot of an agent, named by a random number. In one epoch each neighbour has
one incarnation, so on meeting a second the mailbox begins the next epoch. Incarnations thus need no
order, since whatever an earlier one sent belongs to an earlier epoch.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memcpy

from flockopt_core.linalg.vectors cimport all_within, max_magnitude
from flockopt_core.network.rounds cimport Round, Rounds, receive, send
from flockopt_core.nodes.messages cimport Message, Radio, number_at

from flockopt_core.nodes.messages import Refusal

cdef enum:
    KEPT = 1024  # The most rounds that are kept from a neighbour that is ahead.
    QUIET = 20   # Ticks. With half of the messages lost, so long a gap comes once in a million.

WINDOW, SILENCE = KEPT, QUIET
cdef double HUGE = 1e100, LEAP = 1e50


cdef double largest(bytes frame):
    return max_magnitude(<const double*>PyBytes_AS_STRING(frame), len(frame) // 8)


cdef class Peer:
    """A neighbour. `incarnation` is -1 until it is heard, and the times are in ticks."""

    cdef public int64_t incarnation, heard_at, in_step_at, version
    cdef public int64_t used  # Its last round that was used,
    cdef public int64_t gone  # and the one below which none will come.
    cdef public dict frames
    cdef public bint met      # In this epoch.
    cdef public bint dropped
    cdef Py_ssize_t row       # In a plane, or 0 if the link is not in use.
    cdef int64_t chosen       # The round whose frame is in use, or -1.

    def __init__(self, int64_t clock):
        self.heard_at = self.in_step_at = clock
        self.incarnation, self.used, self.frames = -1, -1, {}


cdef class Mailbox:
    """What one agent has sent and received.

    A frame must hold `size` numbers. If it is `addressed`, it has a line for each listener: its
    number, and then that many. With a `tolerant` method, any round's frame will do. If it is
    `wary`, numbers so large that the next products could overflow are refused.
    """

    cdef readonly Radio radio
    cdef public uint32_t epoch
    cdef public int64_t nit, earlier_rounds  # In this epoch, and before it.
    cdef public int64_t advanced_at          # The tick in which the last round ended.
    cdef public bint composed, announced
    cdef public bint is_new     # Whether the method has yet to be set up for this epoch.
    cdef public object skipped  # A neighbour without which a round was done, or None.
    cdef public list outbox     # The newest comes first.
    cdef public list reboots    # The last few: (tick, neighbour).
    cdef public bytes notes     # To go out,
    cdef readonly dict notes_from  # and those that have come, for the node to take.
    cdef readonly dict peers
    cdef readonly Py_ssize_t backlog
    cdef list in_use
    cdef Py_ssize_t size
    cdef bint tolerant, addressed, wary

    def __init__(self, Radio radio, backlog, size, tolerant, addressed, wary):
        self.radio, self.backlog, self.wary = radio, backlog, wary
        self.size, self.tolerant, self.addressed = size, tolerant, addressed
        self.outbox, self.reboots, self.notes, self.notes_from, self.peers = [], [], b"", {}, {}

    def listen_to(self, list neighbors, list in_use):
        """Those that are `in_use` have the rows after the agent's own. The dropped stay known."""
        cdef Peer peer
        known = {j: peer for j, peer in self.peers.items() if peer.dropped or j in neighbors}
        self.peers = {j: Peer(self.radio.clock) for j in neighbors} | known
        for j, peer in self.peers.items():
            peer.row = in_use.index(j) + 1 if j in in_use else 0
        self.in_use = [(j, self.peers[j]) for j in in_use]

    cpdef begin_epoch(self, epoch=None):
        """The next one, by default."""
        cdef Peer peer
        self.epoch = self.epoch + 1U if epoch is None else <uint32_t>epoch
        self.earlier_rounds, self.nit = self.earlier_rounds + self.nit, 0
        self.composed, self.announced, self.is_new, self.skipped = False, False, True, None
        self.outbox, self.notes, self.advanced_at = [], b"", self.radio.clock
        self.notes_from.clear()
        for peer in self.peers.values():
            peer.used, peer.gone, peer.frames, peer.in_step_at = -1, 0, {}, self.radio.clock
            peer.met = False

    cpdef post(self, bytes frame):
        self.outbox.insert(0, frame)
        del self.outbox[self.backlog + 1:]
        self.composed = True

    cpdef bytes message(self):
        """The first of a round has that round alone, and a repeat has the backlog too."""
        cdef list frames = self.outbox
        if self.composed and not self.announced:
            frames, self.announced = frames[:1], True
        cdef int64_t nit = max(self.nit - (not self.composed), 0)
        return self.radio.write(self.epoch, nit, self.notes, frames, self.skipped is not None)

    cdef bint is_news(self, Peer peer, int64_t nit):
        return nit > peer.used and (self.tolerant or nit >= self.nit)

    cdef bytes line_for(self, bytes frame, int64_t agent):
        cdef const char* raw = PyBytes_AS_STRING(frame)
        cdef Py_ssize_t line = 8 * (self.size + 1)
        cdef Py_ssize_t k, mine = 0, count = 0
        if len(frame) % line == 0:
            for k in range(len(frame) // line):
                if number_at(raw + k * line) == agent:
                    mine, count = k * line, count + 1
        return frame[mine + 8:mine + line] if count == 1 else None

    cdef bint is_absurd(self, bytes frame):
        # A run that diverges grows by degrees, and everywhere.
        if all_within(<const double*>PyBytes_AS_STRING(frame), len(frame) // 8, HUGE):
            return False
        cdef double size = largest(frame)
        return not (self.outbox and size < LEAP * largest(self.outbox[0]))

    cdef bint unpack(self, Message message, fits) except -1:
        # Leave in each frame what is for this agent, and return whether they all fit.
        cdef list frames = message.frames
        cdef Py_ssize_t k
        if len(frames) - 1 > message.nit:
            return False
        for k in range(len(frames)):
            if self.wary and self.is_absurd(frames[k]):
                return False
            if self.addressed:
                frames[k] = self.line_for(frames[k], self.radio.agent)
                if frames[k] is None:  # Notes explain a link that only one end has cut so far.
                    frames.clear()
                    return len(message.notes) > 0
            elif fits is None and len(<bytes>frames[k]) != 8 * self.size:
                return False
            elif fits is not None and not fits(message.nit - k, frames[k]):
                return False
        return True

    cdef bint is_present(self, Message message, Peer peer) except -1:
        # Follow the message into a later epoch, or begin one. Then: is it of the present one?
        cdef int32_t ahead = <int32_t>(message.epoch - self.epoch)  # So the count may wrap around.
        if peer.dropped and peer.incarnation < 0:
            peer.incarnation = message.incarnation
        cdef bint rebooted = message.incarnation != peer.incarnation
        if ahead < 0 or peer.dropped and not rebooted:
            return False
        if rebooted and (peer.dropped or peer.met and not ahead):
            peer.dropped = False
            self.reboots.append((self.radio.clock, message.sender))
            del self.reboots[:max(len(self.reboots) - 4, 0)]
            self.begin_epoch(message.epoch + 1U)
            return False
        if ahead:
            self.begin_epoch(message.epoch)
        peer.incarnation, peer.met = message.incarnation, True
        return True

    cdef keep(self, Message message, Peer peer):
        cdef Py_ssize_t k
        cdef int64_t nit = message.nit
        cdef dict known = peer.frames
        if message.skipped and message.frames:  # It may be further ahead than its backlog reaches.
            peer.gone = max(nit - self.backlog, peer.gone)
        for k in range(len(message.frames)):
            if self.is_news(peer, nit - k):
                known.setdefault(nit - k, message.frames[k])
        while len(known) > KEPT:
            del known[min(known) if self.tolerant else max(known)]
        if nit >= peer.used if self.tolerant else nit <= self.nit or not self.awaits(peer):
            peer.in_step_at = self.radio.clock

    cpdef bint file(self, messages, fits) except -1:
        """Returns whether the links need attention.

        `fits(nit, frame)` is for frames whose size varies, and otherwise None.
        """
        cdef Message message
        cdef Peer peer
        cdef bint troubled = False
        cdef int64_t unheard
        self.radio.tick()
        for data in messages:
            message = self.radio.read(data)
            peer = None if message is None else self.peers.get(message.sender)
            if peer is None:
                continue
            peer.version = message.version
            if not (peer.dropped or self.unpack(message, fits)):
                self.radio.refuse(Refusal.CONTENT, message.sender)
            elif self.is_present(message, peer):
                # Only the ticks in which it is heard can show that it is out of step.
                unheard = self.radio.clock - 1 - max(peer.heard_at, peer.in_step_at)
                peer.in_step_at += max(unheard, 0)
                peer.heard_at = self.radio.clock
                if message.notes:
                    self.notes_from[message.sender] = message.notes
                if peer.row:
                    self.keep(message, peer)
        for peer in self.peers.values():
            troubled |= self.radio.clock - peer.in_step_at >= QUIET or peer.version == 1
        troubled |= len(self.notes) + len(self.notes_from) > 0
        return troubled or self.is_new or self.skipped is not None

    cdef inline bint awaits(self, Peer peer):
        return not peer.dropped and peer.gone <= self.nit and self.nit not in peer.frames

    cpdef list missing(self):
        return [j for j, peer in self.in_use if self.awaits(peer)]

    cpdef dict heard(self, bint newest):
        """A frame from each neighbour that has one. A dropped link hands back what was sent."""
        cdef dict frames = {}
        cdef Peer peer
        now = <object>self.nit
        for j, peer in self.in_use:
            peer.chosen = -1
            if peer.dropped:
                frames[j] = self.line_for(self.outbox[0], j) if self.addressed else self.outbox[0]
            elif peer.frames and (newest or now in peer.frames):
                nit = max(peer.frames) if newest else now
                frames[j], peer.chosen = peer.frames[nit], nit
        return frames

    cpdef finish_round(self):
        cdef Peer peer
        self.nit, self.composed, self.announced = self.nit + 1, False, False
        self.advanced_at = self.radio.clock
        for j, peer in self.in_use:
            if peer.chosen >= 0:
                peer.used = peer.chosen
                del peer.frames[peer.chosen]
            elif not (peer.dropped or self.tolerant):
                self.skipped = j
            for nit in list(peer.frames) if peer.frames else ():
                if not self.is_news(peer, nit):
                    del peer.frames[nit]

    def skip_to(self, int64_t nit):
        """Leave out the rounds before that one, which the neighbours have done without it."""
        cdef Peer peer
        self.nit, self.composed, self.announced, self.outbox = nit, False, False, []
        for peer in self.peers.values():
            peer.frames = {later: frame for later, frame in peer.frames.items() if later >= nit}

    def begin_round(self, Rounds rounds not None):
        """Do a stepper's first half, and post what it sends; or else return the `Outcome`."""
        cdef int fault = send(rounds.round)
        if not fault:
            self.post(self.frame_of(rounds.round))
        return fault

    def end_round(self, Rounds rounds not None, bint newest, bint hold):
        """Give a stepper what was heard, and do its second half; or else return the `Outcome`."""
        self.deliver(self.heard(newest), rounds.round, hold)
        cdef int fault = receive(rounds.round)
        if not fault:
            self.finish_round()
        return fault

    cdef bytes frame_of(self, const Round* round):
        # The own row of each plane, or if addressed the row that goes out to each neighbour.
        cdef Py_ssize_t k, j, lines = len(self.in_use) if self.addressed else 1
        cdef Py_ssize_t width = 8 * self.size // round.n_sent, head = 8 * self.addressed
        cdef Py_ssize_t line = head + 8 * self.size, first = (1 + lines) * self.addressed
        cdef bytes frame = PyBytes_FromStringAndSize(NULL, lines * line)
        cdef char* out = PyBytes_AS_STRING(frame)
        cdef char* plane
        cdef double listener
        for k in range(round.n_sent):
            plane = <char*>round.sent[round.nit & 1][k]
            for j in range(lines):
                memcpy(out + j * line + head + k * width, plane + (first + j) * width, width)
        for j in range(lines * self.addressed):
            listener = self.in_use[j][0]
            memcpy(out + j * line, &listener, 8)
        return frame

    cdef deliver(self, dict frames, const Round* round, bint hold):
        # Unless rows `hold`, the agent's own stands in for what was not heard.
        cdef Py_ssize_t k, row, width = 8 * self.size // round.n_sent
        cdef char* plane
        cdef Peer peer
        for j, peer in self.in_use:
            frame, row = frames.get(j), peer.row
            for k in range(round.n_sent):
                plane = <char*>round.sent[round.nit & 1][k]
                if frame is not None and len(<bytes>frame) == 8 * self.size:
                    memcpy(plane + row * width, PyBytes_AS_STRING(frame) + k * width, width)
                elif not hold:
                    memcpy(plane + row * width, plane, width)
