"""The stepper of an allocation."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._result import Status
from flockopt._running.exclusive import exclusive
from flockopt._stored import Record
from flockopt.allocation import _inputs
from flockopt.allocation._root import cold, decide, record_of, restored, status_of
from flockopt.costs._cost import Cost, as_cost
from flockopt.network._network import AnyNetwork, Network, in_order, labels_of, mixing_of
from flockopt.network._sweeps import Progress, SweepStepper
from flockopt.network._tree import Tree, spanning_tree
from flockopt_core.allocation.root import Root
from flockopt_core.allocation.sweep import Phase
from flockopt_core.support.arrays import Floats, Ints


class _State(NamedTuple):
    root: Root
    centre: Floats
    x: Floats  # The answers in the last sweep that has begun,
    prices: Floats  # and what they answered.
    n_sweeps: int = 0


class Allocation(SweepStepper):
    """Agents choose their own shares of a demand, at the least total cost; see `allocate`.

    A sweep sends prices down a spanning tree, and adds up the agents' answers on the way back. The
    shares are trials that need not meet the demand until it has `converged`, and then stay put.

    Parameters
    ----------
    cost, network, demand, lower, upper, coupling, at_most, tol
        As for `allocate`.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Linear([[1.0], [3.0], [2.0]])
    >>> dispatch = fo.Allocation(cost, fo.Network.path(3), [2, 2, 2], lower=0, upper=4)
    >>> dispatch.step(50).round(6).ravel(), dispatch.converged
    (array([4., 0., 2.]), True)
    >>> dispatch.update(demand=[3, 3, 3])
    >>> dispatch.step(50).round(6).ravel(), dispatch.prices.round(6)
    (array([4., 1., 4.]), array([3.]))
    """

    def __init__(
        self,
        cost: Cost,
        network: AnyNetwork,
        demand: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        coupling: ArrayLike | None = None,
        *,
        at_most: ArrayLike = False,
        tol: float = 1e-8,
    ) -> None:
        self._shape = as_cost("cost", cost).n_agents, cost.dim
        self._tree, self._network = _tree_for(network, cost.n_agents), network
        group, problem = self._group, (cost, demand, lower, upper, coupling)
        self._share, self._axes = group.all_or_none(
            _inputs.read, labels_of(network), labels.NONE, *problem
        )
        r, resources = self._share.demand.shape[1], labels.first(self._axes[1:2])
        self._limits = group.all_or_none(_inputs.limits_of, at_most, r, resources)
        self._tol = checks.number("tol", tol, at_least=0)
        group.same("at_most, tol and the resources", (self._limits.tolist(), self._tol))
        x = group.all_or_none(self._share.checked_start)
        self._progress = Progress(_State(cold(r), x, x, np.zeros(r)), x)

    def _record(self) -> Record:
        state = self._progress.root
        progress = self._progress.record(state._asdict() | {"root": record_of(state.root)})
        settings = {"network": self._network, "at_most": self._limits, "tol": self._tol}
        return self._share.record() | settings | {"progress": progress}

    def _restore(self, progress: Record, **problem: Any) -> None:
        Allocation.__init__(self, **problem)
        known = progress["root"]
        state = _State(**known)._replace(root=restored(**known["root"]))
        self._progress = Progress.restored(progress, state)

    def _sweep(self, state: _State) -> tuple[Floats, int, int, _State]:
        root, centre, x, _, n_sweeps = state
        asked, group = root.question, self._group
        with np.errstate(all="ignore"):
            centre, x, sums = group.all_or_none(self._share.answer, asked, centre, x)
            following = decide(root, group.total(sums), self._limits, self._tol)
        down = 0 if asked.phase == Phase.SURVEY and not n_sweeps else 3 + 4 * asked.r
        return x, down, len(sums), _State(following, centre, x, asked.prices, n_sweeps + 1)

    @property
    def _is_at_rest(self) -> bool:
        return status_of(self._progress.root.root) is not None

    @property
    def x(self) -> Floats:
        """A copy of every agent's share, shape (n, dim)."""
        return self.x_agents

    @property
    def prices(self) -> Floats:
        """The cost of one more unit of each demand, shape (r,), as of the last sweep begun."""
        prices = self._progress.root.prices
        return np.where(self._limits & (prices > 0), 0.0, prices)

    @property
    def status(self) -> Status | None:
        """The verdict on the present data, or None while there is none."""
        return status_of(self._progress.root.root) if self._has_news else None

    @property
    def converged(self) -> bool:
        """Whether the shares have passed the test of `allocate`."""
        return self.status is Status.CONVERGED

    @property
    def n_sweeps(self) -> int:
        """The number of sweeps begun."""
        return self._progress.root.n_sweeps

    @exclusive
    def update(
        self,
        *,
        demand: ArrayLike = UNCHANGED,
        cost: Cost = UNCHANGED,
        lower: ArrayLike | None = UNCHANGED,
        upper: ArrayLike | None = UNCHANGED,
        network: AnyNetwork | None = None,
    ) -> None:
        """Replace parts of the problem from the next sweep on, and start from the present prices.

        Parameters
        ----------
        demand, cost, lower, upper
            Shaped like the first. None removes a bound.
        network : Network, optional
            A new network of the same agents. The sweep under way is dropped, and a tree is built.
        """
        changes = {"demand": demand, "cost": cost, "lower": lower, "upper": upper}
        names, now, state = labels_of(self._network), self._progress, self._progress.root
        share, axes = self._group.all_or_none(
            lambda: _inputs.revised(self._share, names, self._axes, **changes)
        )
        x = self._group.all_or_none(share.checked_start, state.x)
        state = state._replace(root=state.root.renewed(state.root.question), x=x)
        if network is not None and network is not self._network:
            network = in_order(network, names, axes.rows)
            self._move_to(network, _tree_for(network, len(x)), state, x)
        else:
            self._progress = now._replace(root=state, held=now.held if now.sweep else x)
        self._share, self._axes = share, axes

    def _keep(self, agents: Ints, network: Network) -> None:
        x = (state := self._progress.root).x[agents]
        state = state._replace(root=state.root.renewed(state.root.question), centre=x, x=x)
        self._move_to(network, _tree_for(network, len(x)), state, x)
        self._share, self._shape = self._share.of(agents), x.shape
        self._axes = labels.Axes([labels.some(self._axes.rows, agents), *self._axes[1:]])


def _tree_for(network: AnyNetwork, n_agents: int) -> Tree:
    mixing = mixing_of(network, n_agents, "cost", split=True)
    return spanning_tree(mixing, "Allocation", "an undirected one")
