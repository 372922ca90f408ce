"""The base of the nodes that work in sweeps: the public face of a `TreeProtocol`."""

from collections.abc import Iterable

from flockopt._input import checks
from flockopt._result import Status
from flockopt._stored import Given, Part, Table
from flockopt.network._neighborhood import Neighborhood
from flockopt.nodes._jobs import NOBODY, VERSION, Format, members
from flockopt.nodes._node import RADIO, Node, listed, repeated_reboots
from flockopt.nodes._peers import Peers
from flockopt.nodes._tree_protocol import Role, TreeProtocol
from flockopt_core.nodes.messages import Refusal
from flockopt_core.support.arrays import Floats

_NAMED = 5  # Missing agents in a diagnosis.


def checked_numbers(agent: int, n_agents: int) -> tuple[int, int]:
    n_agents = checks.count("n_agents", n_agents, at_least=1)
    agent = checks.whole_numbers("agent", agent, (), n_agents).item()
    checks.between("n_agents", n_agents, 1, 2**24)  # Every message has six bits for each.
    return agent, n_agents


class SweepNode(Node):
    """A subclass supplies a `Role`."""

    _table = Table(
        agent=Given("_tree.agent"),
        n_agents=Given("_tree.n_agents"),
        messages=Table(
            radio=Part("_radio", RADIO),
            peers=Part("_tree.peers", Peers.TABLE),
            tree=Part("_tree", TreeProtocol.TABLE),
        ),
    )

    def _join(self, subject: str, agent: int, n_agents: int, role: Role, question: Floats) -> None:
        self._format = Format(
            n_agents, len(question), role.result_size, role.answer_size, role.upgraded
        )
        self._tune_in(subject, agent, n_agents, VERSION)
        self._radio.mends = True
        self._tree = TreeProtocol(role, self._radio, n_agents, question)

    @property
    def converged(self) -> bool:
        """Whether the answer has passed its test, on the present data of `contributors`."""
        own, updated = self._tree.statement, self._tree.role.updated
        is_outdated = own.new_data or updated
        return own.job.verdict == Status.CONVERGED and not is_outdated and own.twin.agent == NOBODY

    @property
    def contributors(self) -> list[int]:
        """The agents on whose data the answer rests."""
        return members(self._tree.contributors)

    @property
    def missing(self) -> list[int]:
        """The agents on whose data it does not."""
        return members(~self._tree.contributors & (1 << self._tree.n_agents) - 1)

    @property
    def neighborhood(self) -> Neighborhood:
        """Those that it hears now and that hear it, with equal weights, which it does not use."""
        tree, linked = self._tree, self._tree.peers.linked
        return Neighborhood(tree.agent, dict.fromkeys(linked, 1 / (len(linked) + 1)), tree.n_agents)

    @property
    def nit(self) -> int:
        return self._tree.nit

    @property
    def message_size(self) -> int:
        return self._format.message_size

    def _trouble(self) -> str:
        tree = self._tree
        job, me, peers, role = tree.statement.job, tree.agent, tree.peers, tree.role
        if reboots := repeated_reboots(peers.reboots, self._radio.clock):
            return reboots
        if (twin := tree.statement.twin.agent) != NOBODY:
            return f"Two nodes have the number {twin}, so the data of one of them is left out."
        if job.verdict in role.FAILURES:
            return role.FAILURES[job.verdict].format(role.culprit(job))
        if not tree.contributors or not (missing := self.missing):
            return ""
        if tree.contributors == 1 << me and not peers.linked:
            deaf = members(peers.heard)
            cause = f"hears agent {deaf[0]}, which does not hear it" if deaf else "hears nobody"
            return f"Agent {me} {cause}, so its answer rests on its own data alone."
        names = ", ".join(map(str, missing[:_NAMED])) + ", ..." * (len(missing) > _NAMED)
        return (
            f"The answer lacks the data of {len(missing)} of the {tree.n_agents} agents ({names}): "
            f"off, out of range, or joined to agent {me} only by links that work one way."
        )

    def drop(self, neighbor: int) -> None:
        """Forget a neighbour until it is heard again. This happens by itself to a silent one."""
        neighbor = checks.whole_numbers("neighbor", neighbor, (), self._tree.n_agents).item()
        self._tree.peers.latest.pop(neighbor, None)

    def send(self) -> bytes:
        return self._radio.write(0, self._tree.nit, *self._format.written(self._tree.outgoing()))

    def receive(self, messages: Iterable[bytes] | bytes, *, wait: bool | None = None) -> bool:
        """Take in any messages. It never waits, so `wait` has no effect, and it returns True."""
        if wait is not None:
            checks.flag("wait", wait)
        radio, tree, given = self._radio, self._tree, listed(messages)
        radio.tick()
        whole = [*map(radio.read, given)]
        for message in (*whole, *map(radio.read, radio.mended())):
            if message is None or message.sender == tree.agent:
                continue
            if (statement := self._format.read(message)) is None:
                radio.refuse(Refusal.CONTENT, message.sender)
            else:
                tree.peers.hear(
                    message.sender, message.incarnation, message.nit, statement, radio.clock
                )
        tree.tick()
        return True
