"""A decentralized problem whose agents come and go."""

from dataclasses import dataclass, field
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._result import Result
from flockopt._running.run import Run
from flockopt._stored import Stored, StoredResult, Table
from flockopt.costs._cost import Cost, as_cost, stack
from flockopt.decentralized._minimize import built, solve, solver_class
from flockopt.feasibility._subset import SubsetResult, max_feasible_subset
from flockopt.network._mixing import components
from flockopt.network._network import Network, mixing_of, whole
from flockopt.sets import ConvexSet, Sublevel
from flockopt.sets._set import checked_constraint
from flockopt_core.support.arrays import Floats, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Pivot(StoredResult):
    """What `EvolvingProblem.pivot` decided.

    Attributes
    ----------
    admitted : ndarray of int
        The sorted indices of the candidates that joined. They became the last agents.
    done : bool
        True if the search finished, and found no candidate in reach that helps.
    mean_loss_before, mean_loss : float
        The mean of the agents' costs at the best point known, before and after.
    message : str
    subset : SubsetResult
        The first search behind it. Its set j is candidate j's, and a constraint comes last.

    Examples
    --------
    >>> import flockopt as fo
    >>> print(fo.feasibility.sensor_study().pivot.message)  # doctest: +ELLIPSIS
    Admitted 12 of 16 candidates: the mean loss went from ... to ...
    """

    admitted: Ints
    done: bool
    mean_loss_before: float
    mean_loss: float
    message: str
    subset: SubsetResult = field(repr=False)


class EvolvingProblem(Stored):
    """Minimises the mean loss of a network that admits helpful agents, without ever restarting.

    Parameters
    ----------
    cost : Cost
        The present agents' losses. A custom cost needs its ``value``.
    network : Network
    method : str, default "dual_averaging"
        Any method of `flockopt.minimize`.
    constraint, x0, step_size
        As for `flockopt.minimize`.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Huber([[[0.0], [2.0]], [[1.0], [3.0]]], delta=5)
    >>> problem = fo.EvolvingProblem(cost, fo.Network.path(2))
    >>> problem.solve().success
    True
    >>> candidates = fo.costs.Huber([[[-9.0], [9.0]], [[1.0], [2.0]]], delta=5)
    >>> problem.pivot(candidates, fo.Network.star(4)).admitted
    array([1])
    >>> problem.solve().x_agents.shape
    (3, 1)
    """

    _table = Table(solver="_solver", best="_best")

    def __init__(
        self,
        cost: Cost,
        network: Network,
        *,
        method: str = "dual_averaging",
        constraint: ConvexSet | None = None,
        x0: ArrayLike | None = None,
        step_size: ArrayLike | None = None,
    ) -> None:
        kind, given = solver_class(method), {"constraint": constraint, "x0": x0}
        parts = _valued("cost", cost), whole(network, "EvolvingProblem")
        self._solver = built(kind, *parts, given, step_size=step_size)
        self._best = self._solver.x

    @property
    def cost(self) -> Cost:
        """The present agents' losses."""
        return self._solver.cost

    @property
    def network(self) -> Network:
        """The present agents' network."""
        return whole(self._solver.network, "EvolvingProblem")

    @property
    def nit(self) -> int:
        """The rounds done in all."""
        return self._solver.nit

    @property
    def x(self) -> Floats:
        """The best point known for the present agents, shape (dim,)."""
        return self._best.copy()

    @property
    def mean_loss(self) -> float:
        """The mean of their costs there. Neither `solve` nor `pivot` raises it."""
        return _mean(self.cost, self._best)

    def solve(
        self,
        *,
        tol: float | None = None,
        max_iter: int = 1_000_000,
        max_time: float | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Result:
        """Carry on until `tol` is met. All is as for `flockopt.minimize`, and counts from now."""
        tol = self._solver._default_tol if tol is None else tol
        result = solve(self._solver, Run(tol, max_iter, max_time, history, progress))
        if result.fun is not None and result.fun <= self.cost.value(self._best):
            self._best = result.x.copy()
        return result

    def pivot(
        self,
        candidates: Cost,
        network: Network,
        *,
        constraint: ConvexSet | None = UNCHANGED,
        method: str = "search",
        max_time: float | None = None,
        seed: int | np.random.Generator | None = 0,
    ) -> Pivot:
        """Admit as many candidates as can join without raising the mean loss. Call `solve` first.

        Parameters
        ----------
        candidates : Cost
            Their losses. If they have more variables than the problem, and any is admitted, the
            variable grows at its end.
        network : Network
            The present agents followed by all the candidates. The admitted ones keep their links;
            one that could be reached only through rejected ones stays out.
        constraint : ConvexSet or None, optional
            The constraint on a variable that has grown.
        method, max_time, seed
            As for `flockopt.max_feasible_subset`.
        """
        solver, n, m = self._solver, self.cost.n_agents, _valued("candidates", candidates).n_agents
        mixing_of(network, n + m, "the problem with the candidates")
        network, names = solver._joined(network)
        listed = labels.order("the agents of candidates", candidates._axes.rows, names)
        candidates = candidates._matched("candidates", names, solver._columns)
        dim = max(self.cost.dim, candidates.dim)
        if constraint is not UNCHANGED and dim == self.cost.dim:
            raise ValueError("constraint is for a variable that grows; use update to replace it")
        present, candidates = self.cost._widened(dim), candidates._widened(dim)
        start = np.pad(self._best, (0, dim - len(self._best)))
        domain = checked_constraint(
            solver._problem.constraint if constraint is UNCHANGED else constraint,
            dim,
            labels.first([candidates._axes.columns, solver._columns]),
        )

        # A point in the sets of several candidates keeps the mean of all together from rising.
        before = self.mean_loss
        sets: list[ConvexSet] = [
            Sublevel(stack([present, candidates.subset(j)]), (n + 1) * before) for j in range(m)
        ]
        rng = checks.generator(seed)
        run, pool, searches = Run(0.0, 0, max_time, False, False), np.arange(m), []
        chosen, witness = pool[:0], start
        while len(pool) > len(chosen):
            found = max_feasible_subset(
                [*(sets[j] for j in pool), *([domain] if domain else [])],
                mandatory=[len(pool)] if domain else None,
                max_time=max(run.deadline - perf_counter(), 1e-9),
                method=method,
                x0=start,
                seed=rng,
            )
            searches.append(found)
            picked = pool[found.selected[found.selected < len(pool)]]
            if domain and len(pool) not in found.selected:
                break
            good = _helpful(present, candidates, network, picked, found.x, before)
            if len(good) > len(chosen):
                chosen, witness = good, found.x
            if len(good) == len(picked) or not found.success:
                break
            pool = np.setdiff1d(pool, np.setdiff1d(picked, good))  # They may have kept others out.

        message = f"None of the {m:,} candidates was found to help."
        if len(chosen):
            joining, everyone = candidates.subset(chosen), np.r_[np.arange(n), n + chosen]
            solver.add_agents(joining, network.subset(everyone), constraint=constraint)
            self._best = witness
            self._consider(solver._problem.project(start))
            message = (
                f"Admitted {len(chosen):,} of {m:,} candidates: "
                f"the mean loss went from {before:.6g} to {self.mean_loss:.6g}."
            )
        return Pivot(
            admitted=chosen if listed is None else np.array(listed)[chosen],
            done=not len(chosen) and searches[-1].success,
            mean_loss_before=before,
            mean_loss=self.mean_loss,
            message=message if searches[-1].success else f"{message} {searches[-1].message}",
            subset=searches[0],
        )

    def add_agents(
        self, cost: Cost, network: Network, *, constraint: ConvexSet | None = UNCHANGED
    ) -> None:
        """Admit agents without a test; see `flockopt.DualAveraging.add_agents`."""
        self._solver.add_agents(_valued("cost", cost), network, constraint=constraint)
        self._best = self._solver.x

    def remove_agents(self, agents: ArrayLike, network: Network | None = None) -> None:
        """Let agents leave; see `flockopt.DualAveraging.remove_agents`."""
        self._solver.remove_agents(agents, network)

    def update(
        self,
        *,
        cost: Cost | None = None,
        network: Network | None = None,
        constraint: ConvexSet | None = UNCHANGED,
    ) -> None:
        """Replace the data, the links or the constraint of the present agents."""
        cost = None if cost is None else _valued("cost", cost)
        self._solver.update(cost=cost, network=network, constraint=constraint)
        self._best = self._solver._problem.project(self.x)

    def _consider(self, x: Floats) -> None:
        if _mean(self.cost, x) < self.mean_loss:
            self._best = x


def _mean(cost: Cost, x: Floats) -> float:
    return cost.value(x) / cost.n_agents


def _valued(name: str, cost: Cost) -> Cost:
    if not as_cost(name, cost)._has_value:
        raise ValueError(f"{name} must have a value: pass value= to costs.Custom")
    return cost


def _helpful(
    present: Cost, candidates: Cost, network: Network, chosen: Ints, x: Floats, level: float
) -> Ints:
    """Those of the chosen that are in reach and keep the mean loss at x within `level`.

    Their sets promise that only if `level` is the least mean loss: shed the worst until it holds.
    """
    n, own = present.n_agents, present.value(x)
    losses = candidates._values(np.tile(x, (candidates.n_agents, 1)))
    while len(chosen := _in_reach(network, n, chosen)):
        if own + losses[chosen].sum() <= (n + len(chosen)) * level:
            break
        chosen = np.delete(chosen, losses[chosen].argmax())
    return chosen


def _in_reach(network: Network, n: int, chosen: Ints) -> Ints:
    """Those of the chosen candidates that are connected to agent 0 without the others."""
    agents = np.r_[np.arange(n), n + chosen]
    group = components(network._adjacency[agents][:, agents])[1]
    return chosen[group[n:] == group[0]]
