"""The stepper of an allocation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import labels
from flockopt._input.checks import UNCHANGED
from flockopt._result import Result, Status
from flockopt._running.exclusive import exclusive
from flockopt._running.run import Judgement, Run
from flockopt._stored import Given, Table
from flockopt.allocation import _inputs
from flockopt.allocation._method import FAILURES, STATUSES, Market
from flockopt.allocation._tables import root_entry
from flockopt.costs._cost import Cost, as_cost
from flockopt.network._network import AnyNetwork, Network, in_order, labels_of, mixing_of
from flockopt.network._sweeps import Progress, SweepStepper, progress_entry
from flockopt.network._tree import Tree, spanning_tree
from flockopt_core.allocation.root import Root
from flockopt_core.allocation.sweep import N_EXTREMES, Phase
from flockopt_core.support.arrays import Floats, Ints


class _State(NamedTuple):
    root: Root
    centre: Floats  # Of each agent's proximal term.
    x: Floats  # The shares in the last sweep that has begun.
    prices: Floats  # The prices in that sweep.
    n_sweeps: int = 0


_STATE = Table(
    root=root_entry("root"), centre="centre", x="x", prices="prices", n_sweeps="n_sweeps"
)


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

    _table = Table(
        cost=Given("_market.share.cost"),
        demand=Given("_market.share.demand"),
        lower=Given("_market.share.lower"),
        upper=Given("_market.share.upper"),
        coupling=Given("_market.share.coupling"),
        network=Given("_network"),
        at_most=Given("_market.limits"),
        tol=Given("_market.tol"),
        progress=progress_entry(_STATE.field("root", _State)),
    )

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
        group, data = self._group, (cost, demand, lower, upper, coupling)
        market, self._axes = group.all_or_none(
            _inputs.posed, labels_of(network), data, at_most, tol
        )
        group.same("at_most, tol and the resources", (market.limits.tolist(), market.tol))
        x = group.all_or_none(market.checked_start)
        self._market = market
        self._progress = Progress(_State(market.cold_root(), x, x, np.zeros(market.n_resources)), x)

    def _sweep(self, state: _State) -> tuple[Floats, int, int, _State]:
        market, asked, group = self._market, state.root.question, self._group
        with np.errstate(all="ignore"):
            centre, x, sums = group.all_or_none(market.answer, asked, state.centre, state.x)
            total = group.total(sums)
            if asked.phase != Phase.SURVEY:
                total[-N_EXTREMES:] = group.greatest(sums[-N_EXTREMES:])
            root = market.conclude(state.root, total)
        down = 0 if asked.phase == Phase.SURVEY and not state.n_sweeps else asked.size
        prices = (root.question if STATUSES[root.verdict] is Status.CONVERGED else asked).prices
        return x, down, len(sums), _State(root, centre, x, prices, state.n_sweeps + 1)

    @property
    def _is_at_rest(self) -> bool:
        return STATUSES[self._progress.root.root.verdict] is not None

    def _solve(self, run: Run) -> tuple[Result, Floats]:
        """Step to a verdict or a limit. The shortfall comes with the result."""
        market, group, share = self._market, self._group, self._market.share

        def shortfall(x: Floats) -> Floats:
            supply = np.einsum("ikj,ij->k", share.coupling, x)
            return market.clipped(group.total(share.demand.sum(axis=0) - supply))

        def judge(x: Floats) -> Judgement:
            status, residual = self.status, self._progress.root.root.residual
            if status is None or status is Status.CONVERGED:
                return Judgement(residual, x, status is not None, measured=False)
            lack = np.array2string(shortfall(x), precision=6, threshold=6)
            message = f"{FAILURES[status]} The shortfall is {lack}."
            return Judgement(residual, x, halt=(status, message))

        def total_cost(x: Floats) -> float:
            return float(group.total(group.all_or_none(share.cost._values, x).sum()))

        objective = total_cost if group.all(share.cost._has_value) else None
        result = run.to_the_end(
            self, judge, objective=objective, min_interval=None, advice=self._advice
        )
        return result, shortfall(result.x)

    @property
    def x(self) -> Floats:
        """A copy of every agent's share, shape (n, dim)."""
        return self.x_agents

    @property
    def prices(self) -> Floats:
        """The cost of one more unit of each demand, shape (r,), as of the last sweep begun."""
        return self._market.clipped(self._progress.root.prices)

    @property
    def status(self) -> Status | None:
        """The verdict on the present data, or None while there is none."""
        return STATUSES[self._progress.root.root.verdict] if self._has_news else None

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
        group, data = self._group, (cost, demand, lower, upper, UNCHANGED)
        names, now, state = labels_of(self._network), self._progress, self._progress.root
        market, axes = group.all_or_none(_inputs.revised, self._market, names, self._axes, data)
        x = group.all_or_none(market.checked_start, state.x)
        state = state._replace(root=state.root.renewed(state.root.question), x=x)
        if network is not None and network is not self._network:
            network = in_order(network, names, axes.rows)
            self._move_to(network, _tree_for(network, len(x)), state, x)
        else:
            self._progress = now._replace(root=state, held=now.held if now.sweep else x)
        self._market, self._axes = market, axes

    def _keep(self, agents: Ints, network: Network) -> None:
        old, state = self._market, self._progress.root
        x = state.x[agents]
        state = state._replace(root=state.root.renewed(state.root.question), centre=x, x=x)
        self._move_to(network, _tree_for(network, len(x)), state, x)
        self._market, self._shape = Market(old.share.of(agents), old.limits, old.tol), x.shape
        self._axes = labels.Axes([labels.some(self._axes.rows, agents), *self._axes[1:]])


def _tree_for(network: AnyNetwork, n_agents: int) -> Tree:
    mixing = mixing_of(network, n_agents, "cost", split=True)
    return spanning_tree(mixing, "Allocation", "an undirected one")
