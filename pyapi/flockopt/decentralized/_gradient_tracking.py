"""Gradient tracking."""

import math

import numpy as np

from flockopt.decentralized._directed import directed_step
from flockopt.decentralized._solver import Solver
from flockopt.decentralized._survey import Curvature, Errors
from flockopt.decentralized._tuner import Tuner
from flockopt_core.arrays import Floats
from flockopt_core.decentralized import gradient_tracking
from flockopt_core.decentralized.gradient_tracking import G, Y


class GradientTracking(Solver):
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

    _kernels = gradient_tracking

    def _start(self, gradients: Floats) -> None:
        self._plane(Y)[:] = self._plane(G)[:] = gradients

    def _switch(self, gradients: Floats) -> None:
        self._plane(Y)[:] += gradients - self._plane(G)
        self._plane(G)[:] = gradients

    def _restore_invariant(self) -> None:
        # Rounding in a huge transient, such as one absurd reading, stays in sum(y) for ever and
        # would shift the answer. In an ordinary run it never reaches this threshold.
        y, g = self._plane(Y), self._plane(G)
        drift = self._group.total(((y - g) / self._wiring.mixing.n_total).sum(axis=0))
        y -= np.where(abs(drift) > 1e-11 * self._group.greatest(abs(g).max(axis=0)), drift, 0.0)

    def _tuned_step(self, errors: Errors, curvature: Curvature, tuner: Tuner) -> float:
        if not self._wiring.mixing.symmetric:
            greatest = curvature.greatest or curvature.steepest
            flatness = curvature.least / greatest or 0.1
            scaled, share = directed_step(self._wiring.mixing, tuner.effort, flatness)
            safe = tuner.caution * tuner.reliability * scaled / greatest
            return min(0.5 / (share * curvature.steepest), safe)
        spectrum = tuner.spectrum
        # With curvature h, a mode of W with eigenvalue w evolves by the roots z of
        #     (z - w)^2 + step h w (z - 1) = 0.
        # They are stable for step h < min(2, (1 - w^2) / |w|); we stay at about half of that.
        stable = min(1.0, 1.0 + spectrum.lowest) / curvature.steepest
        gap = 1.0 - spectrum.highest
        if curvature.least == 0:
            return stable
        # The mean converges at the rate s = step * least, and the slowest mode of disagreement
        # at the s that solves (gap - s)^2 = step * greatest * s. The best step makes them equal.
        root = math.sqrt(curvature.least) * math.sqrt(curvature.greatest)
        return min(stable, tuner.caution * gap / (curvature.least + root))
