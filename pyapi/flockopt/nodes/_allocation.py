"""A node of an allocation."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._result import Status
from flockopt._stored import Record
from flockopt.allocation import _inputs
from flockopt.allocation._root import FAILURES, cold, decide, record_of, restored, status_of
from flockopt.allocation._share import Share
from flockopt.allocation._survey import Survey
from flockopt.costs._cost import Cost, one_agents
from flockopt.nodes._jobs import WORKING
from flockopt.nodes._sweeps import SweepNode
from flockopt_core.allocation.sweep import Phase, Question, size_of_sums
from flockopt_core.support.arrays import Floats

_LARGEST = np.finfo(float).max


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

    _FAILURES: ClassVar = {
        status: f"The root, agent {{}}, has stopped. {sentence}"
        for status, sentence in FAILURES.items()
    }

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
        own = _as_rows(demand=demand, lower=lower, upper=upper)
        share, self._axes = _inputs.read(
            None, labels.NONE, one_agents(cost), **own, coupling=coupling
        )
        r = share.demand.shape[1]
        self._limits = _inputs.limits_of(at_most, r, labels.first(self._axes[1:2]))
        self._tol, self._root = checks.number("tol", tol, at_least=0), cold(r)
        self._share = self._newest = share  # A solve keeps to the data that it began with.
        self._centre = self._x = share.checked_start()
        self._size = max(size_of_sums(r), Survey.size(r))
        subject = f"allocation {self._limits.tolist()}"
        self._join(subject, agent, n_agents, self._root.question.numbers, self._size)

    def _record(self) -> Record:
        state = {"root": record_of(self._root), "centre": self._centre, "x": self._x}
        data = {"data": self._share.record(), "newest_data": self._newest.record()}
        return super()._record() | data | state | {"at_most": self._limits, "tol": self._tol}

    def _restore(
        self,
        messages: Record,
        data: Record,
        newest_data: Record,
        root: Record,
        centre: Floats,
        x: Floats,
        **settings: Any,
    ) -> None:
        own = {name: it if name == "cost" else it[0] for name, it in newest_data.items()}
        AllocationNode.__init__(self, **own, **settings)
        self._share, self._root = Share(**data), restored(**root)
        self._centre, self._x = centre, x
        self._resume(**messages)

    @property
    def x(self) -> Floats:
        """A copy of this agent's share, shape (dim,). It is only a trial until `converged`."""
        return self._x[0].copy()

    @property
    def prices(self) -> Floats:
        """The last that it was sent, shape (r,)."""
        prices = Question.of(self._known).prices
        return np.where(self._limits & (prices > 0), 0.0, prices)

    def update(
        self,
        *,
        demand: ArrayLike = UNCHANGED,
        cost: Cost = UNCHANGED,
        lower: ArrayLike | None = UNCHANGED,
        upper: ArrayLike | None = UNCHANGED,
    ) -> None:
        """Replace this agent's data. The team ends any solve under way, and starts one warm."""
        own = _as_rows(demand=demand, lower=lower, upper=upper)
        share, axes = _inputs.revised(self._newest, None, self._axes, cost=cost, **own)
        share.checked_start(self._x)
        self._newest, self._axes, self._updated = share, axes, True

    def _answer(self, question: Floats, unbroken: bool) -> Floats:
        with np.errstate(all="ignore"):
            asked = Question.of(question)
            renew = asked.phase <= Phase.RENEW
            share = self._newest if renew else self._share
            if not asked.makes_sense:
                return np.full(self._size, _LARGEST)
            centre, x, sums = share.answer(asked, self._centre, share.inside(self._x))
        self._share, self._updated = share, self._updated and not renew
        if checks.is_finite(x):
            self._centre, self._x = centre, x
        return self._merge([np.pad(sums, (0, self._size - len(sums)))])

    def _merge(self, answers: list[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sum(answers, axis=0), nan=_LARGEST)

    def _lead(self, question: Floats) -> Floats:
        asked = Question.of(question)
        warm = asked.makes_sense and self._said.job.verdict not in FAILURES
        self._root = self._root.renewed(asked) if warm else cold(asked.r)
        return self._root.question.numbers

    def _conclude(self, sums: Floats, renewed: bool, unbroken: bool) -> tuple[Floats, int]:
        asked = self._root.question
        if not unbroken and asked.phase > Phase.RENEW:  # It is another dual function now.
            return self._lead(asked.numbers), WORKING
        with np.errstate(all="ignore"):
            self._root = root = decide(self._root, sums, self._limits, self._tol)
        if not root.question.makes_sense:
            return asked.numbers, Status.DIVERGED
        return root.question.numbers, WORKING if (status := status_of(root)) is None else status


def _as_rows(**arguments: Any) -> dict[str, Any]:
    return {name: it if it is None or it is UNCHANGED else [it] for name, it in arguments.items()}
