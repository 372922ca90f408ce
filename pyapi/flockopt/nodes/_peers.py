"""Whom a node of a tree has heard lately, and which roots are alive."""

from flockopt._stored import Record
from flockopt.nodes._jobs import Job, Statement
from flockopt_core.nodes.mailbox import SILENCE

ROOT_SILENCE = 2 * SILENCE  # Its beat crosses many links, and so comes less evenly.
_LIVES, _LEADERS = 4, 64  # The most that are remembered: of one agent, and in all.


class Peers:
    """`near` holds the last statement, and its tick, of each that this agent hears."""

    def __init__(self, agent: int) -> None:
        self._agent = agent
        self.near: dict[int, tuple[Statement, int]] = {}
        self.reboots: list[tuple[int, int]] = []
        self._newest: dict[int, dict[int, int]] = {}  # The last round of each life of each agent.
        self._beats: dict[tuple[int, int], tuple[int, int]] = {}  # A leader's last, and its tick.

    def record(self) -> Record:
        near = {j: (plain(said), at) for j, (said, at) in self.near.items()}
        return {"near": near, "reboots": self.reboots, "rounds": self._newest, "beats": self._beats}

    def resume(self, near: Record, reboots: list, rounds: dict, beats: dict) -> None:
        self.near = {int(j): (statement(said), at) for j, (said, at) in near.items()}
        self.reboots, self._newest, self._beats = reboots, rounds, beats

    def hear(self, sender: int, life: int, nit: int, said: Statement, clock: int) -> bool:
        """Take a statement, unless a later one of that life has come before it."""
        lives, known = self._newest.setdefault(sender, {}), self.near.get(sender)
        # One that was restored from an old pickle has gone back in time.
        if nit <= lives.get(life, -1) and (known is not None or nit == lives[life]):
            return False
        if lives and life != next(reversed(lives)):
            self.reboots = [*self.reboots[-_LIVES:], (clock, sender)]
        _remember(lives, life, nit, _LIVES)
        if known and said.sums is None:  # It leaves them out when they are as before.
            before = known[0]
            if (before.job.name, before.counted) == (said.job.name, said.counted):
                said = said._replace(sums=before.sums)
        self.near[sender] = said, clock
        if said.hears >> self._agent & 1 and said.beat > self.beat(said.job):
            _remember(self._beats, said.job.leader, (said.beat, clock), _LEADERS)
        return True

    def forget_the_silent(self, clock: int) -> None:
        self.near = {j: known for j, known in self.near.items() if clock - known[1] < SILENCE}

    @property
    def heard(self) -> int:
        return sum(1 << j for j in self.near)

    @property
    def linked(self) -> dict[int, Statement]:
        """Those that hear this agent too. No other link is ever used."""
        me = self._agent
        return {j: said for j, (said, _) in self.near.items() if said.hears >> me & 1}

    def beat(self, job: Job) -> int:
        return self._beats.get(job.leader, (-1, 0))[0]

    def is_alive(self, job: Job, clock: int) -> bool:
        known = self._beats.get(job.leader)
        return known is not None and clock - known[1] < ROOT_SILENCE


def _remember(table: dict, key: object, value: object, most: int) -> None:
    """The table keeps those that were written last."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]


def plain(said: Statement) -> Record:
    return said._asdict() | {"job": said.job._asdict()}


def statement(record: Record) -> Statement:
    return Statement(**record)._replace(job=Job(**record["job"]))
