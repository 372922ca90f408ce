"""Whom a node of a tree has heard lately, and which roots are alive."""

from flockopt._stored import Field, Table
from flockopt.nodes._jobs import STATEMENT, Job, Statement
from flockopt_core.nodes.mailbox import SILENCE

_ROOT_SILENCE = 2 * SILENCE  # Its heartbeat crosses many links, and so comes less evenly.
_INCARNATIONS, _LEADERS = 4, 64  # The most that are remembered: of one agent, and in all.


class Peers:
    TABLE = Table(
        near=Field(
            "latest",
            lambda latest: {j: (STATEMENT.save(it), at) for j, (it, at) in latest.items()},
            lambda near: {j: (STATEMENT.build(Statement, it), at) for j, (it, at) in near.items()},
        ),
        reboots="reboots",
        rounds="rounds",
        beats="heartbeats",
    )

    def __init__(self, agent: int) -> None:
        self.agent = agent
        self.latest: dict[int, tuple[Statement, int]] = {}  # From each that it hears, and the tick.
        self.reboots: list[tuple[int, int]] = []  # The last few: a tick and an agent.
        self.rounds: dict[int, dict[int, int]] = {}  # The last of each incarnation of each agent.
        self.heartbeats: dict[tuple[int, int], tuple[int, int]] = {}  # By leader, with the tick.

    def hear(self, sender: int, incarnation: int, nit: int, said: Statement, clock: int) -> None:
        """Take a statement, unless a later one of that incarnation has come before it."""
        rounds, known = self.rounds.setdefault(sender, {}), self.latest.get(sender)
        # After a silence an earlier round counts, since the sender may come from an old pickle.
        if nit <= rounds.get(incarnation, -1) and (known is not None or nit == rounds[incarnation]):
            return
        if rounds and incarnation != next(reversed(rounds)):
            self.reboots = [*self.reboots[-_INCARNATIONS:], (clock, sender)]
        _remember(rounds, incarnation, nit, _INCARNATIONS)
        if known and said.sums is None:  # It leaves them out when they are as before.
            before = known[0]
            if (before.job.name, before.counted) == (said.job.name, said.counted):
                said = said._replace(sums=before.sums)
        self.latest[sender] = said, clock
        if said.hears >> self.agent & 1 and said.heartbeat > self.heartbeat(said.job):
            _remember(self.heartbeats, said.job.leader, (said.heartbeat, clock), _LEADERS)

    def forget_the_silent(self, clock: int) -> None:
        self.latest = {j: known for j, known in self.latest.items() if clock - known[1] < SILENCE}

    @property
    def heard(self) -> int:
        return sum(1 << j for j in self.latest)

    @property
    def linked(self) -> dict[int, Statement]:
        """Those that hear this agent too. No other link is ever used."""
        return {j: said for j, (said, _) in self.latest.items() if said.hears >> self.agent & 1}

    def heartbeat(self, job: Job) -> int:
        return self.heartbeats.get(job.leader, (-1, 0))[0]

    def is_alive(self, job: Job, clock: int) -> bool:
        known = self.heartbeats.get(job.leader)
        return known is not None and clock - known[1] < _ROOT_SILENCE

    def leaders(self, agent: int, clock: int) -> list[int]:
        """The incarnations of that agent that are alive as roots."""
        return [
            incarnation
            for (root, incarnation), (_, at) in self.heartbeats.items()
            if root == agent and clock - at < _ROOT_SILENCE
        ]


def _remember(table: dict, key: object, value: object, most: int) -> None:
    """The table keeps those that were written last."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
