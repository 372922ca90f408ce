"""Runs a declared first-order method on a problem and a network, either of which may change."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from flockopt._problem.faults import raise_unless_diverged
from flockopt._problem.problem import Problem
from flockopt._running.group import ALONE, Group
from flockopt.costs._cost import Cost
from flockopt.decentralized._arrays import Arrays
from flockopt.decentralized._declaration import Declaration
from flockopt.decentralized._solver import finite_gradients
from flockopt.network._network import AnyNetwork
from flockopt.network._wiring import Wiring
from flockopt_core.costs.adapters import renumber
from flockopt_core.costs.handle import CFunction
from flockopt_core.decentralized.rounds import Rounds
from flockopt_core.support.arrays import Floats, Ints

# Rounding in a huge transient, such as one absurd reading, stays in a conserved sum for ever and
# would shift the answer. In an ordinary run it never reaches this fraction of the terms.
DRIFT = 1e-11
_FORGETTING = 0.8  # Of the peak, at each check: drift shows only once the transient has died down.


class Engine:
    """The problem, the wiring and the arrays of a run. It is ready after its first `rebuild`.

    This class serves any method. A built-in one has a subclass, which knows what its arrays mean,
    and so can keep more of them through a change.
    """

    # The names of a tracker of the mean gradient, and of the agent's own gradient, if it has them.
    tracking: ClassVar[tuple[str, ...]] = ()
    # Whether `restore_invariant` is all that the state needs when agents join or leave.
    survives_regrouping: ClassVar[bool] = False

    wiring: Wiring
    arrays: Arrays
    rounds: Rounds
    group: Group

    def __init__(self, declaration: Declaration, problem: Problem) -> None:
        self.declaration, self.problem = declaration, problem

    def rebuild(
        self, problem: Problem, wiring: Wiring, x: Floats, steps: Floats, origins: Ints | None
    ) -> None:
        """Get ready for rounds on this problem and wiring, from the estimates x.

        With `origins` the run carries on: agent i has the state of agent origins[i], or is new if
        that is -1. Without, it is in round 0, and the rest of the state is zero.
        """
        if origins is not None:
            self.group.all_or_none(finite_gradients, problem.cost, x, "the present estimates")
        new_links = np.zeros(0, np.int64)
        if origins is not None and wiring is self.wiring:
            arrays = self.arrays
        else:
            parameters = self.round_parameters(wiring)
            arrays = Arrays(self.declaration, parameters, wiring, x.shape[1], self.tracking)
            if origins is not None:
                new_links = arrays.carry_over(self.arrays, origins, wiring.mixing.split)
        arrays.now["x"][:] = wiring.layout.to_rows(x)
        arrays.now["step"][:] = steps
        self.fill_new_links(arrays, new_links)
        arrays.rounds.use_operator(problem.operator)
        arrays.rounds.use_gradient(gradient_in_rows(problem.cost, wiring))
        # These come last, so that an error above leaves the earlier arrays in use.
        self.problem, self.wiring, self.group = problem, wiring, wiring.mixing.group
        self.arrays, self.rounds = arrays, arrays.rounds

    def rewired(self, network: AnyNetwork, cost: Cost) -> Wiring:
        """The wiring with which to carry on over another network, with the same faults."""
        return self.declaration.wire(network, cost, self.wiring.links, self.rounds.nit, self.wiring)

    def start(self, start: Callable[[Any], None]) -> None:
        """Let the method's `start` fill its arrays."""
        self.group.all_or_none(self.arrays.start, start)

    def regroup(self, start: Callable[[Any], None]) -> None:
        """Make the state valid after agents have joined or left."""
        if self.survives_regrouping:
            self.restore_invariant()
            return
        for name in self.declaration.names.state[1:]:
            self.arrays.now[name][:] = 0.0
        self.start(start)

    def try_cost(self, cost: Cost) -> None:
        """Refuse a cost unless its gradients at this process's estimates are finite.

        The state does not change. The gradients are left in `rounds.gradients`.
        """
        in_order = self.wiring.layout.order is None  # This saves a tick the call.
        function = cost._c_gradient if in_order else gradient_in_rows(cost, self.wiring)
        if fault := self.rounds.try_gradient(function):
            raise_unless_diverged(fault)
            finite_gradients(cost, self.x_agents, "the present estimates")
            raise ValueError("the gradient of cost at the present estimates must be finite")

    def adopt_cost(self, problem: Problem, check: bool = False) -> None:
        """Carry on with the problem whose cost has just passed `try_cost`.

        The invariant is checked on request, or if the gradients have fallen far below their peak.
        """
        self.problem, group = problem, problem.group
        fallen = self.rounds.adopt_gradient()
        if check or (fallen if group is ALONE else not group.all(not fallen)):
            self.check_invariant()

    def check_invariant(self) -> None:
        """Remove any drift, if the links are such that the invariant ought to hold."""
        self.rounds.peak[:] *= _FORGETTING
        if self.wiring.faultless:
            self.restore_invariant()

    @property
    def x_agents(self) -> Floats:
        """A copy of the estimates, in the agents' order."""
        return self.wiring.layout.to_agents(self.arrays.now["x"])

    # A method's subclass may override the rest.

    def set_steps(self, steps: Floats, tuned: bool) -> None:
        """Change the step sizes, to the tuner's or to the user's."""
        self.arrays.now["step"][:] = steps

    def restore_invariant(self) -> None:
        """Restore the sum that the method conserves, if it has drifted."""

    def fill_new_links(self, arrays: Arrays, links: Ints) -> None:
        """Fill in the state of links that the earlier network did not have."""

    def round_parameters(self, wiring: Wiring) -> Mapping[str, float]:
        """The parameters as the two halves of a round see them."""
        return self.declaration.parameters

    def restart_point(self) -> Floats:
        """The estimates with which a node goes back to round 0."""
        return self.x_agents


def gradient_in_rows(cost: Cost, wiring: Wiring) -> CFunction:
    """A cost's gradient function, for agents in the order of the layout's rows."""
    order = wiring.layout.order
    return cost._c_gradient if order is None else renumber(cost._c_gradient, order, cost.dim)
