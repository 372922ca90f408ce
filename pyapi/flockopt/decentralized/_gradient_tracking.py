"""Gradient tracking."""

import math
from typing import Any

import numpy as np

from flockopt.decentralized._engine import DRIFT, Engine
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._tuner import Review
from flockopt_core.decentralized import gradient_tracking


class _TrackingEngine(Engine):
    """The trackers y sum to the sum of the gradients g."""

    tracking = "y", "g"
    survives_regrouping = True

    def restore_invariant(self) -> None:
        y, g = self.arrays.now["y"], self.arrays.now["g"]
        drift = self.group.total(((y - g) / self.wiring.mixing.n_total).sum(axis=0))
        y -= np.where(abs(drift) > DRIFT * self.group.greatest(abs(g).max(axis=0)), drift, 0.0)


class GradientTracking(FirstOrderMethod):
    """Each agent steps along its running estimate of the mean gradient.

    On smooth, strongly convex costs it converges linearly to the exact minimiser, with or
    without a constraint. Each round, an agent sends two vectors to its neighbours.

    Parameters
    ----------
    cost : Cost
        The agents' costs, which must be differentiable.
    network : Network
        It must be connected and balanced.
    constraint : ConvexSet, optional
        A set that all agents know. Every estimate stays in it.
    regularizer : Regularizer, optional
        A penalty that all agents know, added once to the sum of their costs.
    x0 : array_like, shape (dim,) or (n, dim), optional
        The start; the origin by default. Without `step_size`, a Huber cost starts from the median
        reading.
    step_size : float or array_like, shape (dim,), optional
        By default it is chosen from the curvature and the network, and revised now and then.
    links : Links, optional
        Faults to simulate.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> fo.GradientTracking(cost, fo.Network.path(3)).step(200).round(6)
    array([[3.],
           [3.],
           [3.]])
    """

    state = "y", "g"
    sent = "proposal", "y"
    pulled = ("proposal",)
    send = staticmethod(gradient_tracking.send)
    receive = staticmethod(gradient_tracking.receive)

    _engine_type = _TrackingEngine

    def start(self, now: Any) -> None:
        now.gradient(now.x, out=now.g)
        now.y[:] = now.g

    def tuned_step(self, review: Review) -> float:
        if not review.wiring.mixing.symmetric:
            return review.directed_step
        # With curvature h, a mode of W with eigenvalue w evolves by the roots z of
        #     (z - w)^2 + step h w (z - 1) = 0.
        # They are stable for step h < min(2, (1 - w^2) / |w|); we stay at about half of that.
        stable = min(1.0, 1.0 + review.lowest) / review.steepest
        if review.least == 0:
            return stable
        # The mean converges at the rate s = step * least, and the slowest mode of disagreement
        # at the s that solves (gap - s)^2 = step * greatest * s. The best step makes them equal.
        root = math.sqrt(review.least) * math.sqrt(review.greatest)
        return min(stable, review.caution * review.gap / (review.least + root))
