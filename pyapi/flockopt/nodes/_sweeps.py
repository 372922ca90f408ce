"""The base of the nodes that work in sweeps, over trees that they grow themselves.

The root is the lowest agent whose beat keeps coming. It sets one job after another, and each job
grows a fresh tree: a node's parent is a neighbour that already has the job, and that hears it. A
node adds its children's sums to its own answer as they come, and says whose answers are in them, so
none can be counted twice. The job ends when the root has everyone's, or when no more are coming.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from flockopt._input import checks
from flockopt._result import Status
from flockopt._stored import Record
from flockopt.network._neighborhood import Neighborhood
from flockopt.nodes._jobs import NOBODY, WORKING, Format, Job, Statement, members
from flockopt.nodes._node import Node, listed, repeated_reboots
from flockopt.nodes._peers import Peers, plain, statement
from flockopt_core.nodes.mailbox import SILENCE
from flockopt_core.nodes.messages import Refusal
from flockopt_core.support.arrays import Floats

_PATIENCE = SILENCE + SILENCE // 2  # Ticks without a new answer: enough to find another parent.
_RETRIES = 4  # Of a job that lacks agents who are in reach. The patience doubles, for slow links.
_MOST_SWEEPS = 1000  # On the same data, before the root gives up.
_NAMED = 5  # Missing agents in a diagnosis.
_NOTHING = np.zeros(0)
_KEPT = "_nit", "_known", "_answered", "_updated", "_sure", "_basis", "_expected", "_growth"


class SweepNode(Node):
    """A subclass supplies an agent's answer to a question, and what the root makes of the sums."""

    _FAILURES: ClassVar[Mapping[int, str]]  # A sentence for each verdict but CONVERGED.

    def _join(
        self, subject: str, agent: int, n_agents: int, question: Floats, answer_size: int
    ) -> None:
        self._n = n = checks.count("n_agents", n_agents, at_least=1)
        self._agent = me = checks.whole_numbers("agent", agent, (), n).item()
        checks.between("n_agents", n, 1, 2**24)  # Every message has four bits for each.
        self._format, self._peers = Format(n, len(question), answer_size), Peers(me)
        self._tune_in(subject, me, n)
        self._nit, self._known = 0, question  # The last question that rests on its own data too,
        self._basis = 0  # and on whose in all.
        self._answered: Floats | None = None  # Its own answer in this job.
        self._updated = False  # Whether it has new data since.
        self._sure = False  # Whether this is the only answer that it can have given in this job.
        self._expected = (1 << n) - 1  # As the root: those that it will wait for,
        self._growth = 0, 0, 0  # the most that it has had, when, and the sweeps on this data.
        self._merged: tuple[list[Floats], Floats] = [], _NOTHING
        job = Job(me, self._radio.life, 0, 0, WORKING, 0, question)
        self._said = Statement(job, 0, NOBODY, 0, True, True, 0, 0, 0, None)

    def _record(self) -> Record:
        tree = {name[1:]: getattr(self, name) for name in _KEPT} | {"said": plain(self._said)}
        messages = {"radio": self._radio_record(), "peers": self._peers.record(), "tree": tree}
        return {"agent": self._agent, "n_agents": self._n, "messages": messages}

    def _resume(self, radio: Record, peers: Record, tree: Record) -> None:
        self._resume_radio(**radio)
        self._peers.resume(**peers)
        self._said = statement(tree["said"])
        for name in _KEPT:
            setattr(self, name, tree[name[1:]])

    @abstractmethod
    def _answer(self, question: Floats, unbroken: bool) -> Floats:
        """This agent's part of the sums, finite. It clears `_updated` if it uses the newest data.

        `unbroken`: it was counted in the job before.
        """

    @abstractmethod
    def _merge(self, answers: list[Floats]) -> Floats:
        """Their sums, which must be finite."""

    @abstractmethod
    def _lead(self, question: Floats) -> Floats:
        """Begin as the root, from the point of that question, and return the first of its own."""

    @abstractmethod
    def _conclude(self, sums: Floats, renewed: bool, unbroken: bool) -> tuple[Floats, int]:
        """The next question, and a `Status` or WORKING.

        `renewed`: some data are not those of the last sums. `unbroken`: the agents are the same.
        """

    def _culprit(self, question: Floats) -> int:
        """The agent whose data is behind a failure, as far as that is known."""
        return self._said.job.root

    @property
    def converged(self) -> bool:
        """Whether the answer has passed its test, on the present data of `contributors`."""
        said = self._said
        return said.job.verdict == Status.CONVERGED and not (said.renewed or self._updated)

    @property
    def contributors(self) -> list[int]:
        """The agents on whose data the answer rests."""
        return members(self._basis)

    @property
    def missing(self) -> list[int]:
        """The agents on whose data it does not."""
        return members(~self._basis & (1 << self._n) - 1)

    @property
    def neighborhood(self) -> Neighborhood:
        """Those that it hears now and that hear it, with equal weights, which it does not use."""
        linked = self._peers.linked
        return Neighborhood(self._agent, dict.fromkeys(linked, 1 / (len(linked) + 1)), self._n)

    @property
    def nit(self) -> int:
        return self._nit

    @property
    def message_size(self) -> int:
        return self._format.message_size

    def _trouble(self) -> str:
        job, me = self._said.job, self._agent
        if twins := repeated_reboots(self._peers.reboots, self._radio.clock):
            return twins
        if job.verdict in self._FAILURES:
            return self._FAILURES[job.verdict].format(self._culprit(job.question))
        if not self._basis or not (missing := self.missing):
            return ""
        if self._basis == 1 << me and not self._peers.linked:
            deaf = members(self._peers.heard)
            cause = f"hears agent {deaf[0]}, which does not hear it" if deaf else "hears nobody"
            return f"Agent {me} {cause}, so its answer rests on its own data alone."
        names = ", ".join(map(str, missing[:_NAMED])) + ", ..." * (len(missing) > _NAMED)
        return (
            f"The answer lacks the data of {len(missing)} of the {self._n} agents ({names}): off, "
            f"out of range, or joined to agent {me} only by links that work one way."
        )

    def drop(self, neighbor: int) -> None:
        """Forget a neighbour until it is heard again. This happens by itself to a silent one."""
        self._peers.near.pop(checks.whole_numbers("neighbor", neighbor, (), self._n).item(), None)

    def send(self) -> bytes:
        said, parent = self._said, self._peers.near.get(self._said.parent)
        delivered = parent and parent[0].job.name == said.job.name
        if parent is None or (delivered and not said.counted & ~parent[0].counted):
            said = said._replace(sums=None)
        return self._radio.write(0, self._nit, *self._format.written(said))

    def receive(self, messages: Iterable[bytes] | bytes, *, wait: bool | None = None) -> bool:
        """Take in any messages. It never waits, so `wait` has no effect, and it returns True."""
        if wait is not None:
            checks.flag("wait", wait)
        radio, peers, given = self._radio, self._peers, listed(messages)
        radio.tick()
        for data in given:
            if (message := radio.read(data)) is None or message.sender == self._agent:
                continue
            if (said := self._format.read(message)) is None:
                radio.refuse(Refusal.CONTENT, message.sender)
            else:
                peers.hear(message.sender, message.life, message.nit, said, radio.clock)
        peers.forget_the_silent(radio.clock)
        self._nit += 1

        linked = peers.linked
        self._follow_the_best_root(linked.values())
        self._report(linked)
        if self._is_root and self._has_ended():
            self._report(linked)
        return True

    @property
    def _is_root(self) -> bool:
        return self._said.job.root == self._agent

    def _follow_the_best_root(self, statements: Iterable[Statement]) -> None:
        peers, clock, own = self._peers, self._radio.clock, self._said.job
        jobs = [own, *(said.job for said in statements)]
        living = [job for job in jobs if job.root < self._agent and peers.is_alive(job, clock)]
        if living:
            best = max(living, key=lambda job: (-job.root, peers.beat(job), job.name))
            if best.name != own.name:
                self._take(best)
            self._said = self._said._replace(beat=peers.beat(best))
            return
        if not self._is_root:
            self._take_over(own._replace(agents=self._basis, question=self._known), 0)
        # After a reboot or a partition, others may know a better start, and an earlier life's beat.
        best = max(jobs, key=lambda job: job.agents.bit_count() * (job.leader != own.leader))
        if best.leader != own.leader and best.agents.bit_count() > self._basis.bit_count():
            self._take_over(best, self._said.job.number)
        ghosts = [job for job in jobs if job.root == self._agent and job.life != self._radio.life]
        beat = max([self._said.beat, *(peers.beat(job) + SILENCE for job in ghosts)])
        self._said = self._said._replace(beat=max(beat + 1, self._nit))

    def _take_over(self, last: Job, number: int) -> None:
        """Become the root, and go on from that job."""
        me, question = self._agent, self._lead(last.question)
        if last.agents:
            self._expected = last.agents & ~(1 << last.root) | 1 << me
            self._known, self._basis = last.question, last.agents
        beat = self._said.beat if self._is_root else 0
        self._take(Job(me, self._radio.life, max(number, self._nit) + 2, 0, WORKING, 0, question))
        self._said, self._growth = self._said._replace(beat=beat), (0, self._radio.clock, 0)

    def _take(self, job: Job) -> None:
        said, me = self._said, self._agent
        renewed, broken = said.renewed, said.broken
        if job.name != said.job._replace(attempt=job.attempt).name:
            ahead = job.number - said.job.number if job.leader == said.job.leader else 0
            broken = not (ahead == 1 and job.agents >> me & 1)
            renewed = broken or self._updated or not self._sure
            # A parent keeps the answer of an earlier life until that has been silent for long.
            young = self._radio.clock < SILENCE and self._n > 1
            self._answered, self._sure = None, ahead > 0 and not young
            if job.agents >> me & 1 or job.agents.bit_count() > self._basis.bit_count():
                self._known, self._basis = job.question, job.agents
        self._said = Statement(job, said.beat, NOBODY, 0, renewed, broken, 0, 0, 0, None)

    def _report(self, linked: dict[int, Statement]) -> None:
        """Add up what has come from the children, and find a parent for it."""
        said, me = self._said, self._agent
        job, renewed, broken = said.job, said.renewed, said.broken
        if job.verdict != WORKING:
            renewed, self._answered = renewed or self._updated, _NOTHING
        elif self._answered is None:
            renewed = renewed or self._updated
            self._answered = self._answer(job.question, not broken)

        fellows = {j: other for j, other in sorted(linked.items()) if other.job.name == job.name}
        answers, counted, wanted = [self._answered], 1 << me, sum(1 << j for j in linked)
        for other in fellows.values():
            renewed, broken = renewed or other.renewed, broken or other.broken
            sums = other.sums
            if other.parent == me and sums is not None and not other.counted & counted:
                answers.append(sums)
                counted, wanted = counted | other.counted, wanted | other.wanted
        parent, depth = (NOBODY, 0) if self._is_root else self._parent(fellows, counted)
        sets = self._peers.heard, counted, wanted
        self._said = Statement(
            job, said.beat, parent, depth, renewed, broken, *sets, self._sum(answers)
        )

    def _parent(self, fellows: dict[int, Statement], counted: int) -> tuple[int, int]:
        """The one that it has, if it can. In a loop the depths grow until that breaks it."""
        choices = [
            (j != self._said.parent, other.depth + 1, j)
            for j, other in fellows.items()
            if other.parent != self._agent and not counted >> j & 1 and other.depth + 1 < self._n
        ]
        _, depth, parent = min(choices, default=(True, self._n - 1, NOBODY))
        return parent, depth

    def _sum(self, answers: list[Floats]) -> Floats:
        if len(answers) == 1 or not len(answers[0]):
            return answers[0]
        before = self._merged[0]
        if len(before) != len(answers) or not all(map(np.array_equal, before, answers)):
            self._merged = answers, self._merge(answers)
        return self._merged[1]

    def _has_ended(self) -> bool:
        """At the root: if the job is over, set the next."""
        said, clock = self._said, self._radio.clock
        job, counted, (most, grown_at, sweeps) = said.job, said.counted, self._growth
        if counted.bit_count() > most:
            most, grown_at, _ = self._growth = counted.bit_count(), clock, sweeps
        closed = not said.wanted & ~counted
        stalled = clock - grown_at >= (_PATIENCE if closed else _PATIENCE << job.attempt)
        whole = counted.bit_count() == self._n or (closed and not self._expected & ~counted)
        settled = job.verdict != WORKING
        if not (whole or stalled or (settled and said.renewed)):
            return False

        unbroken = counted == job.agents and not said.broken
        if settled and said.renewed:  # The roll call is cut short, and so counts for nothing.
            self._next(job, self._lead(job.question), WORKING, job.agents, 0)
        elif not (whole or closed or job.attempt == _RETRIES):
            self._take(job._replace(attempt=job.attempt + 1))
            self._growth = 0, clock, sweeps
        elif not settled:
            assert said.sums is not None
            renewed = said.renewed or not unbroken
            question, verdict = self._conclude(said.sums, renewed, unbroken)
            sweeps = 0 if renewed else sweeps + 1
            tired = verdict == WORKING and sweeps > _MOST_SWEEPS
            self._next(job, question, Status.ITERATION_LIMIT if tired else verdict, counted, sweeps)
        elif unbroken:
            self._next(job, job.question, job.verdict, counted, 0)
        else:
            self._next(job, self._lead(job.question), WORKING, job.agents, 0)
            self._expected = counted
        return True

    def _next(self, job: Job, question: Floats, verdict: Any, agents: int, sweeps: int) -> None:
        self._expected, self._growth = agents, (0, self._radio.clock, sweeps)
        self._take(Job(job.root, job.life, job.number + 1, 0, int(verdict), agents, question))
