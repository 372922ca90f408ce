"""Distributed dual averaging."""

import math

import numpy as np

from flockopt.decentralized._solver import Solver
from flockopt.decentralized._survey import Curvature, Errors
from flockopt.decentralized._tuner import Tuner
from flockopt_core.arrays import Floats
from flockopt_core.decentralized import dual_averaging
from flockopt_core.decentralized.dual_averaging import CENTRE, Z
from flockopt_core.decentralized.table import STEP, X


class DualAveraging(Solver):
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

    _kernels = dual_averaging
    _default_tol = 5e-3
    _advice = (
        "Dual averaging needs 100 times the rounds for each further digit; "
        "for a smooth cost use method='gradient_tracking'."
    )
    _nonsmooth = True
    _takes_regularizer = False

    def _start(self, gradients: Floats) -> None:
        self._own(CENTRE)[:] = self._group.mean(self._plane(X))

    def _switch(self, gradients: Floats) -> None:
        # The sum holds gradients of the old problem, which would take as many rounds again to
        # outweigh. Drop its mean, and centre the proximal function where the agents are.
        if self._wiring.mixing.sees_everyone:  # One agent alone cannot move the common centre.
            self._recentre()

    def _recentre(self) -> None:
        self._plane(Z)[:] -= self._group.mean(self._plane(Z))
        self._own(CENTRE)[:] = self.x

    def _set_steps(self, steps: Floats) -> None:
        # Estimates depend on step * z, so rescaling z keeps them from jumping.
        self._plane(Z)[:] *= self._own(STEP) / steps
        super()._set_steps(steps)

    def _tuned_step(self, errors: Errors, curvature: Curvature, tuner: Tuner) -> float:
        x, spectrum = self.x, tuner.spectrum
        if abs(x - self._own(CENTRE)[0]).max() > 4 * abs(x).max():
            self._recentre()  # The error is in proportion to the distance from the centre.
        # z evolves by W - step / sqrt(k) * Hessian, whose eigenvalues must stay above -1.
        stable = (
            0.9 * min(1.0, 1.0 + spectrum.lowest) * math.sqrt(self.nit + 1) / curvature.steepest
        )
        present = float(self.step_size.min())
        if self.nit == 0:
            return stable
        if tuner.age == 0:
            return min(stable, present)
        # The disagreement grows in proportion to the step, and the pull of the proximal function
        # away from the minimiser shrinks in proportion. Their product is given: make them equal.
        ratio = errors.distance / errors.disagreement if errors.disagreement else math.inf
        return min(stable, present * float(np.clip(math.sqrt(ratio), 0.5, 2.0)))
