"""Finding two nodes with one number, although no node hears them both.

In each job a node has a mark: one bit that depends on its incarnation. The marks go up the tree
with the answers, and come down with the next job. A node that is listed with the wrong mark knows
that another has answered in its name. Two roots with one number show as two leaders that both live.
"""

from collections.abc import Iterable

from flockopt._stored import Field, Table
from flockopt.nodes._jobs import Job, Twin
from flockopt.nodes._peers import Peers
from flockopt_core.nodes.mailbox import SILENCE

_WRONG_MARKS = 4  # The node's own earlier incarnations can explain fewer.
_RIGHT_MARKS = 24  # In a row, which show that the other has gone.
_RIVALRY = 6 * SILENCE  # Ticks. After a reboot, the old leader seems alive for a third of that.
_MIXER = 0x9E3779B97F4A7C15  # The golden ratio in 64 bits, as in Fibonacci hashing.


def mark(incarnation: int, number: int) -> int:
    """In half of all jobs, two incarnations differ in it."""
    return (incarnation & (number + 1) * _MIXER >> 32).bit_count() & 1


class TwinFinder:
    TABLE = Table(wrong="wrong", right="right", leaders=Field("leaders", load=dict))

    def __init__(self, agent: int, n_agents: int) -> None:
        self.agent = agent
        self.lifetime = 3 * SILENCE + 2 * n_agents  # Of a report: enough to cross the team.
        self.wrong = self.right = 0  # Marks; the right ones since the last wrong one.
        # The incarnations that lead under the root's number, and for how many ticks each has.
        self.leaders: dict[int, int] = {}

    def check(self, job: Job, incarnation: int) -> None:
        """Look at the marks of a new job."""
        if job.marks is None or not job.agents >> self.agent & 1:
            return
        if job.marks >> self.agent & 1 != mark(incarnation, job.number - 1):
            self.wrong, self.right = self.wrong + 1, 0
        elif self.wrong:
            self.right += 1
            if self.right >= _RIGHT_MARKS:
                self.wrong = self.right = 0

    def report(self, job: Job, peers: Peers, clock: int, heard: Iterable[Twin]) -> Twin:
        """What to say in this tick: its own finding, or else the freshest that it has heard."""
        self.leaders = {it: self.leaders.get(it, 0) + 1 for it in peers.leaders(job.root, clock)}
        if self.wrong >= _WRONG_MARKS:
            return Twin(self.agent, self.lifetime)
        if sum(ticks >= _RIVALRY for ticks in self.leaders.values()) > 1:
            return Twin(job.root, self.lifetime)
        agent, ticks = max(heard, key=lambda twin: twin.ticks)
        return Twin(agent, min(ticks, self.lifetime) - 1) if ticks > 1 else Twin()
