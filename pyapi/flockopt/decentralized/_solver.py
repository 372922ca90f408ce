"""What the steppers of `minimize` share: their problem, and agents that come and go."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._input.labels import Axes, Labels
from flockopt._problem.problem import Problem
from flockopt._running.exclusive import exclusive
from flockopt._running.group import ALONE
from flockopt._running.run import Judgement
from flockopt._stored import Given, Table
from flockopt.costs._cost import Cost, as_cost, stack
from flockopt.network._mixing import Mixing
from flockopt.network._network import AnyNetwork, Network, in_order, labels_of, mixing_of
from flockopt.network._steppers import Communicating
from flockopt.regularizers._regularizer import Regularizer, checked_regularizer
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.support.arrays import Floats, Ints

CURVATURE_OUT_OF_RANGE = "the cost's curvature is out of the range of a float; rescale its data"

MOST_VARIABLES = 3000  # For a Hessian. Beyond this, its factorisation takes too long for Ctrl-C.
_SURE_TO_FIT = 100

PROBLEM = Table(
    cost=Given("_problem.cost"),
    constraint=Given("_problem.constraint"),
    regularizer=Given("_problem.regularizer"),
)
PROBLEM_ON_NETWORK = PROBLEM | Table(network=Given("network"))


class Solver(Communicating):
    """Minimises the sum of the agents' costs."""

    _problem: Problem
    _default_tol: ClassVar[float] = 1e-8
    _takes_regularizer: ClassVar[bool] = True
    _rounds_between_tests: int | None = 32

    @abstractmethod
    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        """A test of the agents' estimates, for one run."""

    @abstractmethod
    def update(
        self,
        *,
        cost: Cost | None = None,
        network: AnyNetwork | None = None,
        constraint: ConvexSet | None = UNCHANGED,
        regularizer: Regularizer | None = UNCHANGED,
    ) -> None: ...

    @abstractmethod
    def _advice(self) -> str:
        """For a run that reached a limit."""

    @abstractmethod
    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        """Carry on from x with other agents: i was agent origins[i], or is new if that is -1."""

    @property
    def cost(self) -> Cost:
        """The cost in use."""
        return self._problem.cost

    def _posed(
        self,
        cost: Cost,
        mixing: Mixing,
        constraint: ConvexSet | None = UNCHANGED,
        regularizer: Regularizer | None = UNCHANGED,
    ) -> Problem:
        """The checked problem. What is unchanged comes from the present one."""
        constraint = self._problem.constraint if constraint is UNCHANGED else constraint
        regularizer = self._problem.regularizer if regularizer is UNCHANGED else regularizer
        if regularizer is not None and not self._takes_regularizer:
            instead = "method='newton', or on a directed network 'newton_tracking'"
            if cost.dim > MOST_VARIABLES:
                instead = "method='lbfgs' or 'nids', which need links that go both ways"
            raise ValueError(
                f"{type(self).__name__} takes no regularizer, got {checks.describe(regularizer)}; "
                f"use {instead}"
            )
        problem = posed(cost, mixing, constraint, regularizer, self._columns)
        if not hasattr(self, "_problem"):  # Keep the labels, since a later cost may have none.
            self._axes = Axes([problem.cost._axes.rows, problem.columns])
        return problem

    @property
    def _data_labels(self) -> Labels:
        return labels.first([self.cost._axes.rows, self._axes.rows])

    @property
    def _columns(self) -> Labels:
        present = self._problem.columns if hasattr(self, "_problem") else None
        whole = present is not None and len(present) == self._shape[1]
        return present if whole else labels.first([self._axes.columns, present])

    def _same_agents(self, network: AnyNetwork, problem: Problem) -> AnyNetwork:
        """The `network` of an `update`, with its agents in the order of the revised `problem`."""
        if network is self.network:
            return network
        data = labels.first([problem.cost._axes.rows, self._axes.rows])
        return in_order(network, labels_of(self.network), data)

    def _revised(
        self, cost: Cost | None, constraint: ConvexSet | None, regularizer: Regularizer | None
    ) -> Problem:
        """The problem after an `update`."""
        problem = self._problem
        if cost is not None:
            try:  # For a tick, `isinstance` of an abstract class is slow.
                fits = (cost._n_agents, cost._dim) == self._shape
            except AttributeError:
                fits = False
            if not fits:
                n, dim = self._shape
                raise ValueError(
                    f"cost must have n_agents={n} and dim={dim}, got {as_cost('cost', cost)}"
                )
            problem = problem.with_cost(self._matched(cost) if cost._axes else cost)
        if constraint is UNCHANGED and regularizer is UNCHANGED:
            return problem
        return self._posed(problem.cost, self.network._mixing, constraint, regularizer)

    def _matched(self, cost: Cost) -> Cost:
        """The `cost` of an `update`, with its agents and its variables in the present order."""
        agents = labels.of_agents(labels_of(self.network), self._data_labels)
        return cost._matched("cost", agents, self._columns)

    def _start_from(self, x0: ArrayLike | None, mixing: Mixing) -> Floats:
        """A feasible point for each agent."""
        problem = self._problem
        given = np.zeros(problem.cost.dim) if x0 is None else x0
        axes = Axes([labels.of_agents(mixing.labels, problem.cost._axes.rows), problem.columns])
        points = problem.group.all_or_none(checks.points, "x0", given, self._shape, axes)
        return problem.project(points)

    @exclusive
    def add_agents(
        self, cost: Cost, network: Network, *, constraint: ConvexSet | None = UNCHANGED
    ) -> None:
        """Let agents join after the present ones. They start at the mean estimate.

        Parameters
        ----------
        cost : Cost
            The newcomers' costs. If it has more variables than the problem, the variable grows at
            its end, starting at zero there; a cost ignores the variables beyond its own.
        network : Network
            The present agents followed by the newcomers.
        constraint : ConvexSet or None, optional
            A new constraint, which a variable that grows needs if the present one has a `dim`.
        """
        n, dim = self._shape[0], max(self._shape[1], as_cost("cost", cost).dim)
        network, newcomers = self._joined(network)
        cost = cost._matched("cost", newcomers, self._columns)
        everyone = stack([self.cost._widened(dim), cost._widened(dim)])
        origins = np.r_[np.arange(n), np.full(cost.n_agents, -1)]
        self._change_agents(everyone, network, constraint, origins)

    def _keep(self, agents: Ints, network: Network) -> None:
        self._change_agents(self.cost._some(agents), network, UNCHANGED, agents)

    def _change_agents(
        self, cost: Cost, network: Network, constraint: ConvexSet | None, origins: Ints
    ) -> None:
        problem = self._posed(cost, mixing_of(network, cost.n_agents, "cost"), constraint)
        x = np.vstack([self.x_agents, self.x])[origins]
        x = problem.project(np.pad(x, [(0, 0), (0, cost.dim - self._shape[1])]))
        self._regroup(problem, network, origins, x)
        self._axes = Axes([problem.cost._axes.rows, self._columns])


def posed(
    cost: Cost,
    mixing: Mixing,
    constraint: ConvexSet | None,
    regularizer: Regularizer | None,
    columns: Labels = None,
) -> Problem:
    """The problem in the order of the network's agents, and of the first labelled columns."""
    if mixing.group is ALONE and constraint is regularizer is None and not cost._axes:
        return Problem(cost, None, n_total=mixing.n_total)  # There is nothing to match or check.
    group, others = mixing.group, map(labels.columns_of, (constraint, regularizer))
    columns = labels.first([columns, *group.gather(cost._axes.columns), *others])
    cost = group.all_or_none(cost._matched, "cost", mixing.labels, columns)
    constraint = checked_constraint(constraint, cost.dim, columns)
    regularizer = checked_regularizer(regularizer, cost.dim, columns)
    return Problem(cost, constraint, regularizer, group=group, n_total=mixing.n_total)


def common_start(problem: Problem, x0: ArrayLike | None) -> Floats:
    """One feasible point for all agents."""
    if x0 is None:
        return problem.project(np.zeros(problem.cost.dim))
    shape, axes = (problem.cost.n_agents, problem.cost.dim), Axes([problem.columns])
    given = problem.group.all_or_none(checks.points, "x0", x0, shape, axes)
    first = problem.group.gather(given[0])[0]  # So that equal starts give that very point.
    return problem.project(first + problem.group.mean(given - first))


def finite_gradients(cost: Cost, x: Floats, where: str) -> Floats:
    gradients = cost._gradients(x)
    checks.all_finite(f"the gradient of cost at {where}", gradients)
    return gradients


def check_hessians(method: str, dim: int, copies: int, instead: str) -> None:
    """Refuse a problem whose Hessians are too large."""
    if max(dim, copies) <= _SURE_TO_FIT:
        return
    size = 4 * dim * (dim + 1)
    what = f"{method} with {dim:,} variables, whose Hessians take {size / 1e6:,.0f} MB a message,"
    try:
        checks.fits_in_memory(2 * copies * size, what)
    except MemoryError as error:
        raise MemoryError(f"{error}; use {instead}") from None
    if dim > MOST_VARIABLES:
        raise ValueError(f"{what} is beyond its limit of {MOST_VARIABLES:,}; use {instead}")
