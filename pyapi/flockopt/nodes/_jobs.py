"""What a node of a tree says in each tick, and its bytes. A set of agents is the bits of an int."""

import struct
from typing import NamedTuple

import numpy as np

from flockopt_core.nodes.messages import Message, size_of
from flockopt_core.support.arrays import Floats

_FIELDS = struct.Struct("<IIQIiQiIII")
_N_SETS = 4
NOBODY, WORKING = -1, -1
_COUNTERS = 2**63  # No run counts so far, and adding to a number below it cannot overflow.


class Job(NamedTuple):
    """One sweep. Once the root has a verdict its jobs only call the roll, and need no answers."""

    root: int
    life: int  # The root's.
    number: int
    attempt: int
    verdict: int  # A `Status`, or WORKING.
    agents: int  # Those that answered the job before.
    question: Floats

    @property
    def leader(self) -> tuple[int, int]:
        return self.root, self.life

    @property
    def name(self) -> tuple[int, int, int, int, int]:
        """With the verdict, on which the size of the sums depends."""
        return self.root, self.life, self.number, self.attempt, self.verdict


class Statement(NamedTuple):
    """A node's whole state, so that a lost one only delays."""

    job: Job
    beat: int  # The newest of the root's.
    parent: int
    depth: int
    renewed: bool  # Whether anyone in this job has other data than in the last,
    broken: bool  # or had no part in that.
    hears: int
    counted: int  # Those whose answers are in the sums,
    wanted: int  # and their neighbours.
    sums: Floats | None  # None once the parent has them.


class Format:
    """For so many agents, and so many numbers in a question and in an answer."""

    def __init__(self, n_agents: int, down: int, up: int) -> None:
        self._n, self._down, self._up = n_agents, down, up
        self._set_size = -(-n_agents // 32) * 4
        self._notes_size = _FIELDS.size + _N_SETS * self._set_size
        self.message_size = size_of(self._notes_size, [down, up])

    def written(self, said: Statement) -> tuple[bytes, list[bytes]]:
        """The notes and the frames of a message."""
        job = said.job
        sets = job.agents, said.hears, said.counted, said.wanted
        notes = [_FIELDS.pack(*job[:5], *said[1:6])]
        notes += [agents.to_bytes(self._set_size, "little") for agents in sets]
        numbers = [job.question] if said.sums is None else [job.question, said.sums]
        return b"".join(notes), [frame.tobytes() for frame in numbers]

    def read(self, message: Message) -> Statement | None:
        """None if it makes no sense."""
        notes, size = message.notes, self._set_size
        if len(notes) != self._notes_size:
            return None
        root, life, number, attempt, verdict, beat, parent, depth, *flags = _FIELDS.unpack_from(
            notes
        )
        agents, hears, counted, wanted = (
            int.from_bytes(notes[at : at + size], "little")
            for at in range(_FIELDS.size, len(notes), size)
        )
        lengths = [len(frame) // 8 for frame in message.frames]
        if (
            lengths not in ([self._down], [self._down, self._up * (verdict == WORKING)])
            or max(message.sender, root, parent, depth) >= self._n
            or max(number, beat) >= _COUNTERS
            or (agents | hears | counted | wanted) >> self._n
        ):
            return None
        question, sums = [*map(np.frombuffer, message.frames), None][:2]
        assert question is not None
        job = Job(root, life, number, attempt, verdict, agents, question)
        renewed, broken = map(bool, flags)
        return Statement(job, beat, parent, depth, renewed, broken, hears, counted, wanted, sums)


def members(agents: int) -> list[int]:
    return [agent for agent, bit in enumerate(f"{agents:b}"[::-1]) if bit == "1"]
