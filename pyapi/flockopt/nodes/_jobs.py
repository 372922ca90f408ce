"""What a node of a tree says in each tick, and its bytes. A set of agents is the bits of an int."""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flockopt._result import Status
from flockopt._stored import Table
from flockopt_core.nodes.messages import Message, size_of
from flockopt_core.support.arrays import Floats

# The notes of a message are these two structs, and then four sets of agents.
_JOB_NAME = struct.Struct("<IIQIi")  # root, incarnation, number, attempt, verdict
_SENDER = struct.Struct("<QiIII")  # heartbeat, parent, depth, new_data, has_newcomer
_SETS_AT, _N_SETS = _JOB_NAME.size + _SENDER.size, 4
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

    @property
    def leader(self) -> tuple[int, int]:
        return self.root, self.incarnation

    @property
    def name(self) -> tuple[int, int, int, int, int]:
        """With the verdict, on which the size of the sums depends."""
        return self.root, self.incarnation, self.number, self.attempt, self.verdict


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


_JOB = Table(
    root="root",
    life="incarnation",
    number="number",
    attempt="attempt",
    verdict="verdict",
    agents="agents",
    question="question",
)
STATEMENT = Table(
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


class Format:
    """For so many agents, and so many numbers in a question, in a result and in an answer."""

    def __init__(
        self, n_agents: int, down: int, result: int, up: int, upgraded: Callable[[Floats], Floats]
    ) -> None:
        self._n, self._down, self._result, self._up = n_agents, down, result, up
        self._upgraded = upgraded
        self._set_size = -(-n_agents // 32) * 4
        self._notes_size = _SETS_AT + _N_SETS * self._set_size
        self.message_size = size_of(self._notes_size, [down, up])

    def written(self, said: Statement) -> tuple[bytes, list[bytes]]:
        """The notes and the frames of a message."""
        job = said.job
        sender = said.heartbeat, said.parent, said.depth, said.new_data, said.has_newcomer
        sets = job.agents, said.hears, said.counted, said.adjacent
        notes = [_JOB_NAME.pack(*job.name), _SENDER.pack(*sender)]
        notes += [agents.to_bytes(self._set_size, "little") for agents in sets]
        numbers = [job.question] if said.sums is None else [job.question, said.sums]
        return b"".join(notes), [frame.tobytes() for frame in numbers]

    def read(self, message: Message) -> Statement | None:
        """None if it makes no sense."""
        notes, size = message.notes, self._set_size
        if len(notes) != self._notes_size:
            return None
        root, incarnation, number, attempt, verdict = _JOB_NAME.unpack_from(notes)
        heartbeat, parent, depth, new_data, newcomer = _SENDER.unpack_from(notes, _JOB_NAME.size)
        agents, hears, counted, adjacent = (
            int.from_bytes(notes[at : at + size], "little")
            for at in range(_SETS_AT, len(notes), size)
        )
        frames = [*map(np.frombuffer, message.frames)]
        if message.version < 3:
            frames[1:] = map(self._upgraded, frames[1:])
        question, *rest = frames or [np.zeros(0)]
        sizes = self._down, self._down + self._result * (verdict == Status.CONVERGED)
        if (
            len(question) not in sizes
            or [*map(len, rest)] not in ([], [self._up if verdict == WORKING else 0])
            or max(message.sender, root, parent, depth) >= self._n
            or max(number, heartbeat) >= _COUNTERS
            or (agents | hears | counted | adjacent) >> self._n
        ):
            return None
        job = Job(root, incarnation, number, attempt, verdict, agents, question)
        tree = parent, depth, hears, counted, adjacent, rest[0] if rest else None
        return Statement(job, heartbeat, bool(new_data), bool(newcomer), *tree)


def members(agents: int) -> list[int]:
    return [agent for agent, bit in enumerate(f"{agents:b}"[::-1]) if bit == "1"]
