"""How nodes elect a root and add up their answers, over trees that they grow themselves.

The root is the lowest agent whose heartbeat keeps coming. It sets one job after another, and each
job grows a fresh tree: a node's parent is a neighbour that already has the job, and that hears it.
A node adds its children's sums to its own answer as they come, and says whose answers are in them,
so none can be counted twice. The job ends when the root has everyone's, or when no more are coming.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from flockopt._result import Status
from flockopt._stored import Field, Part, Table
from flockopt.nodes._jobs import NOBODY, STATEMENT, WORKING, Job, Statement
from flockopt.nodes._peers import Peers
from flockopt.nodes._twins import TwinFinder, mark
from flockopt_core.nodes.mailbox import SILENCE
from flockopt_core.nodes.messages import Radio
from flockopt_core.support.arrays import Floats

_PATIENCE = SILENCE + SILENCE // 2  # Ticks without a new answer: enough to find another parent.
_RETRIES = 4  # Of a job that lacks agents who are in reach. The patience doubles, for slow links.
_MOST_SWEEPS = 1000  # On the same data, before the root gives up.
_NOTHING = np.zeros(0)


class Role(ABC):
    """One agent's part in a method, in terms of the numbers in its messages."""

    FAILURES: ClassVar[Mapping[int, str]]  # A sentence for each verdict but CONVERGED.
    answer_size: int
    result_size = 0  # The numbers that may follow the first question after convergence.
    updated = False  # Whether it has data that no answer has used yet.

    @abstractmethod
    def answer(self, question: Floats, was_counted: bool) -> Floats:
        """Its part of the sums, finite. `was_counted` says that it had a part in the job before."""

    @abstractmethod
    def merge(self, answers: list[Floats]) -> Floats:
        """Their sums, which must be finite."""

    @abstractmethod
    def lead(self, question: Floats, verdict: int) -> Floats:
        """Its first question as the root: warm from that one, unless the last verdict forbids."""

    @abstractmethod
    def conclude(self, sums: Floats, new_data: bool, same_agents: bool) -> tuple[Floats, int]:
        """The next question, and a `Status` or WORKING. The flags compare with the last sums."""

    def upgraded(self, sums: Floats) -> Floats:
        """Sums of an earlier version, in the layout of this one."""
        return sums

    def follow(self, job: Job, in_turn: bool, clock: int) -> None:
        """Note a new job. It comes `in_turn` if this agent was counted in the one just before."""
        return

    def culprit(self, job: Job) -> int:
        """The agent whose data is behind a failure, as far as that is known."""
        return job.root


class Growth(NamedTuple):
    """The root's view of the progress of a job."""

    most: int  # The most answers that it has had,
    tick: int  # and when it first had them.
    sweeps: int  # Those done on the present data.


class TreeProtocol:
    """One node's state, which `tick` advances from what its `peers` have said."""

    TABLE = (
        Table(
            nit="nit",
            known="question",
            answered="own_answer",
            updated="role.updated",
            sure="answer_is_unique",
            basis="contributors",
            expected="expected",
            growth=Field("growth", tuple, Growth._make),
            said=STATEMENT.field("statement", Statement),
        )
        | Table(roster="roster", twins=Part("twins", TwinFinder.TABLE)).optional()
    )

    def __init__(self, role: Role, radio: Radio, n_agents: int, question: Floats) -> None:
        self.role, self.radio, self.agent, self.n_agents = role, radio, radio.agent, n_agents
        self.peers, self.nit = Peers(self.agent), 0
        self.question = question  # The last one that rests on this agent's data too.
        self.question_size = len(question)
        self.contributors = 0  # All those on whose data that rests.
        self.own_answer: Floats | None = None  # In this job.
        self.answer_is_unique = False  # Whether no parent can hold another of its answers to it.
        self.expected = (1 << n_agents) - 1  # As the root: those that it will wait for.
        self.growth = Growth(0, 0, 0)
        self.roster: int | None = None  # As the root: that of the job before.
        self.twins = TwinFinder(self.agent, n_agents)
        self.last_merge: tuple[list[Floats], Floats] = [], _NOTHING
        job = Job(self.agent, radio.incarnation, 0, 0, WORKING, 0, question)
        role.follow(job, False, radio.clock)
        self.statement = Statement(job, heartbeat=0, new_data=True, has_newcomer=True)

    def upgrade(self) -> None:
        """Bring the sums of a record of an earlier version up to date."""

        def upgraded(said: Statement) -> Statement:
            return said if said.sums is None else said._replace(sums=self.role.upgraded(said.sums))

        self.statement = upgraded(self.statement)
        self.peers.latest = {j: (upgraded(it), at) for j, (it, at) in self.peers.latest.items()}
        if self.own_answer is not None:
            self.own_answer = self.role.upgraded(self.own_answer)

    @property
    def is_root(self) -> bool:
        return self.statement.job.root == self.agent

    def outgoing(self) -> Statement:
        """The statement, without its sums if there is no parent or the parent has them."""
        own = self.statement
        if own.parent in self.peers.latest:
            parent, _ = self.peers.latest[own.parent]
            if parent.job.name != own.job.name or own.counted & ~parent.counted:
                return own
        return own._replace(sums=None)

    def tick(self) -> None:
        self.peers.forget_the_silent(self.radio.clock)
        self.nit += 1
        linked = self.peers.linked
        reports = [said.twin for said in (self.statement, *linked.values())]
        self.elect(linked.values())
        self.gather(linked)
        if self.is_root and self.end_job():
            self.gather(linked)
        twin = self.twins.report(self.statement.job, self.peers, self.radio.clock, reports)
        if twin.agent != NOBODY:
            self.statement = self.statement._replace(twin=twin)

    def elect(self, statements: Iterable[Statement]) -> None:
        """Follow the lowest root that is alive, or else be the root."""
        peers, clock, me, own = self.peers, self.radio.clock, self.agent, self.statement.job
        jobs = [own, *(other.job for other in statements)]
        living = [job for job in jobs if job.root < me and peers.is_alive(job, clock)]
        if living:
            best = max(living, key=lambda job: (-job.root, peers.heartbeat(job), job.name))
            if best.name != own.name:
                self.join(best)
            self.statement = self.statement._replace(heartbeat=peers.heartbeat(best))
            return
        if not self.is_root:
            self.take_over(own._replace(agents=self.contributors, question=self.question), 0)
        # After a reboot or a partition, others may know a start that rests on more agents' data.
        best = max(jobs, key=lambda job: job.agents.bit_count() * (job.leader != own.leader))
        if best.leader != own.leader and best.agents.bit_count() > self.contributors.bit_count():
            self.take_over(best, self.statement.job.number)
        # Its heartbeat must overtake those of its earlier incarnations, which others may follow.
        stale = [
            job for job in jobs if job.root == me and job.incarnation != self.radio.incarnation
        ]
        last = max([self.statement.heartbeat, *(peers.heartbeat(job) + SILENCE for job in stale)])
        self.statement = self.statement._replace(heartbeat=max(last + 1, self.nit))

    def take_over(self, last: Job, number: int) -> None:
        """Become the root, and go on from that job."""
        me, question = self.agent, self.role.lead(last.question, last.verdict)
        if last.agents:
            self.expected = last.agents & ~(1 << last.root) | 1 << me
            self.question, self.contributors = last.question, last.agents
        heartbeat = self.statement.heartbeat if self.is_root else 0
        self.join(
            Job(me, self.radio.incarnation, max(number, self.nit) + 2, 0, WORKING, 0, question)
        )
        self.statement = self.statement._replace(heartbeat=heartbeat)
        self.growth, self.roster = Growth(0, self.radio.clock, 0), None

    def join(self, job: Job) -> None:
        """Leave the present tree for that job's. Its answer stands if that is only a retry."""
        own, was_counted = self.statement, job.agents >> self.agent & 1
        new_data, is_newcomer = own.new_data, own.has_newcomer
        if job.name != own.job._replace(attempt=job.attempt).name:
            ahead = job.number - own.job.number if job.leader == own.job.leader else 0
            is_newcomer = not (ahead == 1 and was_counted)
            new_data = is_newcomer or self.role.updated or not self.answer_is_unique
            # A parent keeps the answer of an earlier incarnation until that has long been silent.
            just_booted = self.radio.clock < SILENCE and self.n_agents > 1
            self.own_answer, self.answer_is_unique = None, ahead > 0 and not just_booted
            if was_counted or job.agents.bit_count() > self.contributors.bit_count():
                self.question, self.contributors = job.question, job.agents
            self.role.follow(job, not is_newcomer, self.radio.clock)
            self.twins.check(job, self.radio.incarnation)
        self.statement = Statement(job, own.heartbeat, new_data, is_newcomer)

    def gather(self, linked: dict[int, Statement]) -> None:
        """Add up what has come from the children, and find a parent for it."""
        own, me = self.statement, self.agent
        job, new_data, has_newcomer = own.job, own.new_data, own.has_newcomer
        if job.verdict != WORKING:
            new_data, self.own_answer = new_data or self.role.updated, _NOTHING
        elif self.own_answer is None:
            new_data = new_data or self.role.updated
            self.own_answer = self.role.answer(job.question, not has_newcomer)

        in_job = {j: other for j, other in sorted(linked.items()) if other.job.name == job.name}
        answers, counted, adjacent = [self.own_answer], 1 << me, sum(1 << j for j in linked)
        roster, marks = self.radio.incarnation, mark(self.radio.incarnation, job.number) << me
        for other in in_job.values():
            new_data, has_newcomer = new_data or other.new_data, has_newcomer or other.has_newcomer
            if other.parent == me and other.sums is not None and not other.counted & counted:
                answers.append(other.sums)
                counted, adjacent = counted | other.counted, adjacent | other.adjacent
                roster, marks = (roster + other.roster) % 2**32, marks | other.marks
        parent, depth = (NOBODY, 0) if self.is_root else self.choose_parent(in_job, counted)
        tree = parent, depth, self.peers.heard, counted, adjacent, self.merged(answers)
        self.statement = Statement(job, own.heartbeat, new_data, has_newcomer, *tree, roster, marks)

    def choose_parent(self, in_job: dict[int, Statement], counted: int) -> tuple[int, int]:
        """The present one if possible, and the depth. In a cycle, depths grow until it breaks."""
        choices = [
            (j != self.statement.parent, other.depth + 1, j)
            for j, other in in_job.items()
            if other.parent != self.agent and not counted >> j & 1
            if other.depth + 1 < self.n_agents
        ]
        _, depth, parent = min(choices, default=(True, self.n_agents - 1, NOBODY))
        return parent, depth

    def merged(self, answers: list[Floats]) -> Floats:
        if len(answers) == 1 or not len(answers[0]):
            return answers[0]
        before = self.last_merge[0]
        if len(before) != len(answers) or not all(map(np.array_equal, before, answers)):
            self.last_merge = answers, self.role.merge(answers)
        return self.last_merge[1]

    def end_job(self) -> bool:
        """At the root: if the job is over, set the next and return True."""
        own, clock = self.statement, self.radio.clock
        job, counted = own.job, own.counted
        if counted.bit_count() > self.growth.most:
            self.growth = Growth(counted.bit_count(), clock, self.growth.sweeps)
        closed = not own.adjacent & ~counted  # No link leads to an agent that is not counted.
        timed_out = clock - self.growth.tick >= (_PATIENCE if closed else _PATIENCE << job.attempt)
        complete = counted.bit_count() == self.n_agents or (closed and not self.expected & ~counted)
        is_roll_call = job.verdict != WORKING
        if not (complete or timed_out or (is_roll_call and own.new_data)):
            return False

        # A node that has just rebooted cannot tell whether its own answer was counted last time.
        same_nodes = self.roster in (None, own.roster)
        same_agents = counted == job.agents and same_nodes and not own.has_newcomer
        if is_roll_call and own.new_data:  # It is cut short, so its count means nothing.
            self.next_job(self.role.lead(job.question, job.verdict), WORKING, None)
        elif not (complete or closed or job.attempt == _RETRIES):
            self.join(job._replace(attempt=job.attempt + 1))
            self.growth = Growth(0, clock, self.growth.sweeps)
        elif not is_roll_call:
            assert own.sums is not None
            new_data = own.new_data or not same_agents
            question, verdict = self.role.conclude(own.sums, new_data, same_agents)
            sweeps = 0 if new_data else self.growth.sweeps + 1
            if verdict == WORKING and sweeps > _MOST_SWEEPS:
                verdict = Status.ITERATION_LIMIT
            self.next_job(question, verdict, own, sweeps)
        elif same_agents:  # They all have what followed the question.
            self.next_job(job.question[: self.question_size], job.verdict, own)
        else:
            self.next_job(self.role.lead(job.question, job.verdict), WORKING, None)
            self.expected = counted
        return True

    def next_job(
        self, question: Floats, verdict: int, count: Statement | None, sweeps: int = 0
    ) -> None:
        """`count` says who answered this job. Without it, the agents are those of the last."""
        job = self.statement.job
        agents, marks = (count.counted, count.marks) if count else (job.agents, None)
        self.roster = count.roster if count else None
        self.expected, self.growth = agents, Growth(0, self.radio.clock, sweeps)
        name = job.root, job.incarnation, job.number + 1, 0, int(verdict)
        self.join(Job(*name, agents, question, marks))
