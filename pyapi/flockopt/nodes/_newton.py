"""A node of Newton's method."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._problem.problem import Problem
from flockopt._stored import Field, Given, Table
from flockopt.costs._cost import Cost, one_agents
from flockopt.decentralized._covariance import warn_of_dependence
from flockopt.decentralized._descent import TEST, root_entry
from flockopt.decentralized._solver import check_hessians, common_start, finite_gradients
from flockopt.nodes._newton_role import NewtonRole
from flockopt.nodes._sweeps import SweepNode, checked_numbers
from flockopt.regularizers._regularizer import Regularizer, checked_regularizer
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.decentralized.descent import ConvergenceTest
from flockopt_core.support.arrays import Floats


class NewtonNode(SweepNode):
    """One agent of `flockopt.Newton`. It needs no step size, no weights and no list of neighbours.

    It uses whichever links work both ways at the time, and outlives loss, reboots and the death of
    any agent. Every node learns the answer, that it has `converged`, and its `contributors`.

    Parameters
    ----------
    cost : Cost
        This agent's own, with ``n_agents=1``.
    agent : int
        Its number, which no other agent has.
    n_agents : int
        The size of the whole team.
    constraint, regularizer, x0, tol
        As for `flockopt.minimize`, and the same on all agents, since any may become the root.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> nodes = [NewtonNode(cost.subset(i), agent=i, n_agents=3) for i in range(3)]
    >>> while not all(node.converged for node in nodes):
    ...     messages = [node.send() for node in nodes]
    ...     _ = [node.receive(messages) for node in nodes]
    >>> nodes[2].x.round(6), nodes[2].contributors
    (array([3.]), [0, 1, 2])
    """

    _table = (
        SweepNode._table
        | Table(
            cost=Given("_role.problem.cost"),
            constraint=Given("_role.problem.constraint"),
            regularizer=Given("_role.problem.regularizer"),
            x0=Given("_role.start"),
            earlier_costs="_role.earlier_costs",
            root=root_entry("_role.root"),
            test=TEST.field("_role.test", ConvergenceTest),
        )
        | Table(
            rays=Field("rays", load=list),
            after_rays="after_rays",
            asked="asked",
            best="best",
            answered_at="answered_at",
            covariance="covariance",
            began_elsewhere="began_elsewhere",
        )
        .optional()
        .within("_role")
    )

    def __init__(
        self,
        cost: Cost,
        agent: int,
        n_agents: int,
        *,
        constraint: ConvexSet | None = None,
        regularizer: Regularizer | None = None,
        x0: ArrayLike | None = None,
        tol: float = 1e-8,
    ) -> None:
        dim = one_agents(cost).dim
        check_hessians("NewtonNode", dim, 40, "SolverNode")
        columns = labels.first(map(labels.columns_of, (cost, constraint, regularizer)))
        constraint = checked_constraint(constraint, dim, columns)
        regularizer = checked_regularizer(regularizer, dim, columns)
        agent, n_agents = checked_numbers(agent, n_agents)
        problem = Problem(cost, constraint, regularizer, n_total=n_agents)
        start = common_start(problem, x0)
        finite_gradients(cost, start[None], "x0")
        self._role = NewtonRole(agent, problem, start, checks.number("tol", tol, at_least=0))
        self._axes = labels.Axes([columns])
        self._join(f"newton {dim}", agent, n_agents, self._role, self._role.question(start))

    def _construct(self, *args: Any, **given: Any) -> None:
        super()._construct(**given)
        self._role.start = given["x0"]  # A second projection may have changed its last bits.

    def _restore(self, *args: Any, **record: Any) -> None:
        super()._restore(**record)
        if "best" not in record:  # Version 2 knew only the last point that it was sent.
            self._tree.upgrade()
            self._role.best = self._role.asked = (
                self._tree.question[: self._role.start.size].copy(),
                None,
            )

    @property
    def x(self) -> Floats:
        """A copy of the best point that the team has accepted. It is never a trial."""
        return self._role.best[0].copy()

    @property
    def age(self) -> int | None:
        """How many ticks ago this agent gave the data that `x` rests on.

        It is 0 while the node is `converged`, and None until `x` rests on any.
        """
        given_at = self._role.best[1]
        if self.converged or given_at is None:
            return 0 if self.converged else None
        return self._radio.clock - given_at

    def covariance(self) -> Floats:
        """That of `x`, as `flockopt.covariance` gives it by default, once the node has `converged`.

        It includes a regulariser's ridge, but ignores a constraint and a lasso.
        """
        if not self.converged:
            raise RuntimeError("the covariance is known only while node.converged")
        role = self._role
        if role.covariance is None:
            raise RuntimeError(
                "the team has no covariance: it has no more rows than variables, or converged in "
                "an earlier release"
            )
        matrix = np.empty((len(role.start),) * 2)
        matrix[role.triangle] = matrix.T[role.triangle] = role.covariance
        undetermined = matrix.diagonal() < 0
        matrix[undetermined] = matrix[:, undetermined] = np.nan
        warn_of_dependence(undetermined, self._axes.columns)
        return matrix

    def update(self, cost: Cost) -> None:
        """Replace this agent's cost. The team solves again, from its present answer."""
        role = self._role
        if one_agents(cost).dim != (dim := role.problem.cost.dim):
            raise ValueError(f"cost must have dim={dim}, got {cost}")
        cost = cost._matched("cost", None, self._axes.columns)
        problem = role.problem.with_cost(cost)
        if not cost._has_bound:
            finite_gradients(cost, role.start[None], "x0")
        role.problem, role.updated = problem, True
