"""A node of an allocation."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import UNCHANGED
from flockopt._result import Status
from flockopt._stored import Given, Table
from flockopt.allocation import _inputs
from flockopt.allocation._method import FAILURES, STATUSES, Market, Share
from flockopt.allocation._survey import Survey
from flockopt.allocation._tables import root_entry
from flockopt.costs._cost import Cost, one_agents
from flockopt.nodes._jobs import WORKING
from flockopt.nodes._sweeps import SweepNode, checked_numbers
from flockopt.nodes._tree_protocol import Role
from flockopt_core.allocation.sweep import N_EXTREMES, Phase, Question, size_of_sums
from flockopt_core.support.arrays import Floats

_LARGEST = np.finfo(float).max
_TOTALS = 38  # The numbers with which the sums begin.
_SHARE = Table(cost="cost", demand="demand", lower="lower", upper="upper", coupling="coupling")


class AllocationRole(Role):
    """A `Market` of one agent, in messages of a fixed size whose numbers are finite."""

    FAILURES: ClassVar = {
        status: f"The root, agent {{}}, has stopped. {sentence}"
        for status, sentence in FAILURES.items()
    }

    def __init__(self, market: Market) -> None:
        self.market = self.newest = market  # A solve keeps to the data that it began with.
        self.root = market.cold_root()
        self.centre = self.x = market.checked_start()
        # An answer is a survey or sums, then zeros, and then the extremes.
        self.n_summed = size_of_sums(market.n_resources) - N_EXTREMES
        self.answer_size = max(self.n_summed, Survey.size(market.n_resources)) + N_EXTREMES

    def answer(self, question: Floats, was_counted: bool) -> Floats:
        with np.errstate(all="ignore"):
            asked = Question.of(question)
            if not asked.makes_sense:
                return np.full(self.answer_size, _LARGEST)
            renew = asked.phase <= Phase.RENEW
            market = self.newest if renew else self.market
            centre, x, sums = market.answer(asked, self.centre, market.inside(self.x))
        self.market, self.updated = market, self.updated and not renew
        if checks.is_finite(x):
            self.centre, self.x = centre, x
        end = len(sums) if asked.phase == Phase.SURVEY else self.n_summed
        return self.merge([np.r_[sums[:end], np.zeros(self.answer_size - len(sums)), sums[end:]]])

    def merge(self, answers: list[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            merged = np.sum(answers, axis=0)
        merged[-N_EXTREMES:] = np.max([answer[-N_EXTREMES:] for answer in answers], axis=0)
        return np.nan_to_num(merged, nan=_LARGEST)

    def upgraded(self, sums: Floats) -> Floats:
        """Version 2 has no ray, and its extremes are not known."""
        r = self.market.n_resources
        if len(sums) != max(_TOTALS + r * (4 + r), r * (7 + r)):
            return sums
        zeros = np.zeros(self.answer_size - N_EXTREMES - len(sums))
        return np.r_[sums, zeros, np.full(N_EXTREMES, _LARGEST)]

    def lead(self, question: Floats, verdict: int) -> Floats:
        asked = Question.of(question)
        warm = asked.makes_sense and verdict not in FAILURES
        self.root = self.root.renewed(asked) if warm else self.market.cold_root()
        return self.root.question.numbers

    def conclude(self, sums: Floats, new_data: bool, same_agents: bool) -> tuple[Floats, int]:
        asked = self.root.question
        if not same_agents and asked.phase > Phase.RENEW:  # It is another dual function now.
            return self.lead(asked.numbers, WORKING), WORKING
        if asked.phase != Phase.SURVEY:
            sums = np.r_[sums[: self.n_summed], sums[-N_EXTREMES:]]
        with np.errstate(all="ignore"):
            self.root = root = self.market.conclude(self.root, sums)
        if not root.question.makes_sense:
            return asked.numbers, Status.DIVERGED
        status = STATUSES[root.verdict]
        return root.question.numbers, WORKING if status is None else status


class AllocationNode(SweepNode):
    """One agent of `flockopt.Allocation`, on the sweeps of `NewtonNode` and with its guarantees.

    An agent that is missing takes its part of the demand with it.

    Parameters
    ----------
    cost : Cost
        This agent's own, with ``n_agents=1``.
    agent, n_agents : int
        As for `NewtonNode`.
    demand : float or array_like, shape (r,)
    lower, upper : float or array_like, shape (dim,), optional
    coupling : array_like, shape (r, dim), optional
        This agent's part of the arguments of `flockopt.allocate`.
    at_most, tol
        As for `flockopt.allocate`, and the same on all agents.

    Examples
    --------
    >>> import flockopt as fo
    >>> a, b = (AllocationNode(fo.costs.Linear([[1 + i]]), i, 2, 3.0, 0, 4) for i in range(2))
    >>> while not (a.converged and b.converged):
    ...     messages = a.send(), b.send()
    ...     _ = a.receive(messages), b.receive(messages)
    >>> a.x.round(6), b.x.round(6), a.prices.round(6)
    (array([4.]), array([2.]), array([2.]))
    """

    _table = SweepNode._table | Table(
        data=Given("_role.market.share", _SHARE.save, lambda it: _SHARE.build(Share, it)),
        newest_data=Given("_role.newest.share", _SHARE.save, lambda it: _SHARE.build(Share, it)),
        at_most=Given("_role.market.limits"),
        tol=Given("_role.market.tol"),
        root=root_entry("_role.root"),
        centre="_role.centre",
        x="_role.x",
    )

    def __init__(
        self,
        cost: Cost,
        agent: int,
        n_agents: int,
        demand: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        coupling: ArrayLike | None = None,
        *,
        at_most: ArrayLike = False,
        tol: float = 1e-8,
    ) -> None:
        data = one_agents(cost), *_as_rows(demand, lower, upper), coupling
        market, self._axes = _inputs.posed(None, data, at_most, tol)
        self._set_up(market, *checked_numbers(agent, n_agents))

    def _set_up(self, market: Market, agent: int, n_agents: int) -> None:
        self._role = role = AllocationRole(market)
        subject = f"allocation {market.limits.tolist()}"
        self._join(subject, agent, n_agents, role, role.root.question.numbers)

    def _construct(self, *args: Any, **given: Any) -> None:
        settings = given["at_most"], given["tol"]
        self._set_up(Market(given["newest_data"], *settings), given["agent"], given["n_agents"])
        self._role.market = Market(given["data"], *settings)

    def _restore(self, *args: Any, **record: Any) -> None:
        super()._restore(**record)
        self._tree.upgrade()

    @property
    def x(self) -> Floats:
        """A copy of this agent's share, shape (dim,). It is only a trial until `converged`."""
        return self._role.x[0].copy()

    @property
    def prices(self) -> Floats:
        """The last that it was sent, shape (r,)."""
        return self._role.market.clipped(Question.of(self._tree.question).prices)

    def update(
        self,
        *,
        demand: ArrayLike = UNCHANGED,
        cost: Cost = UNCHANGED,
        lower: ArrayLike | None = UNCHANGED,
        upper: ArrayLike | None = UNCHANGED,
    ) -> None:
        """Replace this agent's data. The team ends any solve under way, and starts one warm."""
        role, data = self._role, (cost, *_as_rows(demand, lower, upper), UNCHANGED)
        market, axes = _inputs.revised(role.newest, None, self._axes, data)
        market.checked_start(role.x)
        role.newest, role.updated, self._axes = market, True, axes


def _as_rows(*arguments: Any) -> list[Any]:
    return [it if it is None or it is UNCHANGED else [it] for it in arguments]
