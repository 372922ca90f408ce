"""Distributed dual averaging."""

import math
from typing import Any

import numpy as np

from flockopt._problem.problem import Problem
from flockopt.decentralized._engine import Engine
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._tuner import Review
from flockopt_core.decentralized import dual_averaging
from flockopt_core.support.arrays import Floats

_FAR = 10  # The solution's size counts for no more than this many of the agents' own steps.


class _DualAveragingEngine(Engine):
    """An estimate is the common `centre`, less a multiple of the sum of gradients z."""

    survives_regrouping = True

    def adopt_cost(self, problem: Problem, check: bool = False) -> None:
        super().adopt_cost(problem, check)
        # The sum holds gradients of the old problem, which would take as many rounds again to
        # outweigh.
        if self.wiring.mixing.sees_everyone:  # One agent alone cannot move the common centre.
            self.recentre()

    def recentre(self) -> None:
        """Drop the mean of the sums, and centre the proximal function where the agents are."""
        now = self.arrays.now
        now["z"] -= self.group.mean(now["z"])
        now["centre"][:] = self.group.mean(self.x_agents)

    def set_steps(self, steps: Floats, tuned: bool) -> None:
        # Estimates depend on step * z, so rescaling z keeps them from jumping.
        self.arrays.now["z"] *= self.arrays.now["step"] / steps
        super().set_steps(steps, tuned)

    def restart_point(self) -> Floats:
        return self.arrays.now["centre"].copy()  # All agents have the same.


class DualAveraging(FirstOrderMethod):
    """Each agent sums the gradients seen in the network, and steps along that sum from the start.

    It needs only subgradients, so it suits costs with kinks. Its error falls like one over the
    square root of the rounds. Each round, an agent sends one vector to its neighbours.

    Parameters
    ----------
    cost : Cost
        The agents' costs.
    network : Network
        It must be connected and balanced.
    constraint : ConvexSet, optional
        A set that all agents know. Every estimate stays in it.
    x0 : array_like, shape (dim,) or (n, dim), optional
        The start, whose mean is the centre of the proximal function; the origin by default.
        Without `step_size`, a Huber cost starts from the median reading.
    step_size : float or array_like, shape (dim,), optional
        Round k uses ``step_size / sqrt(k)``. By default it is revised now and then, to balance
        the agents' disagreement against their distance from the minimiser.
    links : Links, optional
        Faults to simulate.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Linear([[1.0, -3.0], [1.0, 1.0]])
    >>> fo.DualAveraging(cost, fo.Network.path(2), constraint=fo.sets.Box(0, 1)).step(100)
    array([[0., 1.],
           [0., 1.]])
    """

    state = sent = ("z",)
    constants = ("centre",)
    receive = staticmethod(dual_averaging.receive)

    _default_tol = 5e-3
    _usual_advice = (
        "Dual averaging needs 100 times the rounds for each further digit; "
        "for a smooth cost use the default method."
    )
    _nonsmooth = True
    _takes_regularizer = False
    _engine_type = _DualAveragingEngine
    _engine: _DualAveragingEngine

    def start(self, now: Any) -> None:
        now.centre[:] = self._group.mean(now.x)

    def tuned_step(self, review: Review) -> float:
        # The error is in proportion to the distance from the centre, which an offset makes large.
        x, errors = self.x, review.errors
        reach = _FAR * errors.own_steps if errors and self._problem.has_bound else math.inf
        size = min(abs(x).max(), reach)
        if abs(x - self._engine.arrays.now["centre"][0]).max() > 4 * size:
            self._engine.recentre()
        # z evolves by W - step / sqrt(k) * Hessian, whose eigenvalues must stay above -1.
        stable = 0.9 * min(1.0, 1.0 + review.lowest) * math.sqrt(self.nit + 1) / review.steepest
        present = float(self.step_size.min())
        if self.nit == 0:
            return stable
        if review.age == 0 or errors is None:
            return min(stable, present)
        # The disagreement grows in proportion to the step, and the pull of the proximal function
        # away from the minimiser shrinks in proportion. Their product is given: make them equal.
        ratio = errors.distance / errors.disagreement if errors.disagreement else math.inf
        return min(stable, present * float(np.clip(math.sqrt(ratio), 0.5, 2.0)))
