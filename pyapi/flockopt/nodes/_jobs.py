"""What a node of a tree says in each tick, and its bytes. A set of agents is the bits of an int."""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flockopt._result import Status
from flockopt._stored import Field, Table
from flockopt_core.nodes.messages import Message, size_of
from flockopt_core.support.arrays import Floats

VERSION = 3
# The notes of a message are two structs and four sets of agents. There version 2 ends, and version
# 3 has another struct and two more sets.
_JOB_NAME = struct.Struct("<IIQIi")  # root, incarnation, number, attempt, verdict
_SENDER = struct.Struct("<QiIII")  # heartbeat, parent, depth, new_data, has_newcomer
_IDENTITIES = struct.Struct("<IIiI")  # roster, whether the job has marks, twin, its time to live
_SETS_AT = _JOB_NAME.size + _SENDER.size
NOBODY, WORKING = -1, -1
_COUNTERS = 2**63  # No run counts so far, and adding to a number below it cannot overflow.


class Job(NamedTuple):
    """One sweep. After a verdict, a job is a roll call: it counts the agents, with no answers."""

    root: int
    incarnation: int  # The root's: a random number that it draws at each boot.
    number: int
    attempt: int
    verdict: int  # A `Status`, or WORKING.
    agents: int  # Those that answered the job before.
    question: Floats
    marks: int | None = None  # Those of the job before, if `agents` is from that very one.

    @property
    def leader(self) -> tuple[int, int]:
        return self.root, self.incarnation

    @property
    def name(self) -> tuple[int, int, int, int, int]:
        """With the verdict, on which the size of the sums depends."""
        return self.root, self.incarnation, self.number, self.attempt, self.verdict


class Twin(NamedTuple):
    """A report that two nodes have one number. It spreads, and fades unless it is renewed."""

    agent: int = NOBODY
    ticks: int = 0


class Statement(NamedTuple):
    """A node's whole state, so that a lost one only delays."""

    job: Job
    heartbeat: int  # The newest of the root's.
    new_data: bool  # Whether anyone in this job may have other data than in the last.
    has_newcomer: bool  # Whether anyone in this job had no part in the last.
    parent: int = NOBODY
    depth: int = 0
    hears: int = 0
    counted: int = 0  # Those whose answers are in the sums.
    adjacent: int = 0  # Their neighbours.
    sums: Floats | None = None  # None once the parent has them.
    roster: int = 0  # The sum of the incarnations of those counted, as a word.
    marks: int = 0  # Those counted whose `_twins.mark` is set in this job.
    twin: Twin = Twin()


_JOB = (
    Table(
        root="root",
        life="incarnation",
        number="number",
        attempt="attempt",
        verdict="verdict",
        agents="agents",
        question="question",
    )
    | Table(marks="marks").optional()
)
STATEMENT = (
    Table(
        job=_JOB.field("job", Job),
        beat="heartbeat",
        parent="parent",
        depth="depth",
        renewed="new_data",
        broken="has_newcomer",
        hears="hears",
        counted="counted",
        wanted="adjacent",
        sums="sums",
    )
    | Table(roster="roster", marks="marks", twin=Field("twin", tuple, Twin._make)).optional()
)


class Format:
    """For so many agents, and so many numbers in a question, in a result and in an answer."""

    def __init__(
        self, n_agents: int, down: int, result: int, up: int, upgraded: Callable[[Floats], Floats]
    ) -> None:
        self._n, self._down, self._result, self._up = n_agents, down, result, up
        self._upgraded = upgraded
        self._set_size = -(-n_agents // 32) * 4
        self._identities_at = _SETS_AT + 4 * self._set_size
        self._notes_size = self._identities_at + _IDENTITIES.size + 2 * self._set_size
        self.message_size = size_of(self._notes_size, [down, up])

    def written(self, said: Statement) -> tuple[bytes, list[bytes]]:
        """The notes and the frames of a message."""
        job = said.job
        sender = said.heartbeat, said.parent, said.depth, said.new_data, said.has_newcomer
        sets = job.agents, said.hears, said.counted, said.adjacent
        notes = [_JOB_NAME.pack(*job.name), _SENDER.pack(*sender)]
        notes += [agents.to_bytes(self._set_size, "little") for agents in sets]
        notes.append(_IDENTITIES.pack(said.roster, job.marks is not None, *said.twin))
        notes += [
            marks.to_bytes(self._set_size, "little") for marks in (job.marks or 0, said.marks)
        ]
        numbers = [job.question] if said.sums is None else [job.question, said.sums]
        return b"".join(notes), [frame.tobytes() for frame in numbers]

    def read(self, message: Message) -> Statement | None:
        """None if it makes no sense."""
        notes, at = message.notes, self._identities_at
        if message.version < 3 and len(notes) == at:
            notes += _IDENTITIES.pack(0, False, *Twin()) + bytes(2 * self._set_size)
        if len(notes) != self._notes_size:
            return None
        root, incarnation, number, attempt, verdict = _JOB_NAME.unpack_from(notes)
        heartbeat, parent, depth, new_data, newcomer = _SENDER.unpack_from(notes, _JOB_NAME.size)
        agents, hears, counted, adjacent = self._sets(notes[_SETS_AT:at])
        roster, has_marks, twin, ticks = _IDENTITIES.unpack_from(notes, at)
        earlier_marks, marks = self._sets(notes[at + _IDENTITIES.size :])
        frames = [*map(np.frombuffer, message.frames)]
        if message.version < 3:
            frames[1:] = map(self._upgraded, frames[1:])
        question, *rest = frames or [np.zeros(0)]
        sizes = self._down, self._down + self._result * (verdict == Status.CONVERGED)
        if (
            len(question) not in sizes
            or [*map(len, rest)] not in ([], [self._up if verdict == WORKING else 0])
            or max(message.sender, root, parent, depth, twin) >= self._n
            or max(number, heartbeat) >= _COUNTERS
            or (agents | hears | counted | adjacent | marks | earlier_marks) >> self._n
        ):
            return None
        name = root, incarnation, number, attempt, verdict
        job = Job(*name, agents, question, earlier_marks if has_marks else None)
        tree = parent, depth, hears, counted, adjacent, rest[0] if rest else None
        identities = roster, marks, Twin(twin, ticks) if twin >= 0 else Twin()
        return Statement(job, heartbeat, bool(new_data), bool(newcomer), *tree, *identities)

    def _sets(self, notes: bytes) -> list[int]:
        size = self._set_size
        return [int.from_bytes(notes[k : k + size], "little") for k in range(0, len(notes), size)]


def members(agents: int) -> list[int]:
    return [agent for agent, bit in enumerate(f"{agents:b}"[::-1]) if bit == "1"]
