"""NIDS."""

import math

import numpy as np

from flockopt.decentralized._solver import Solver
from flockopt.decentralized._survey import Curvature, Errors
from flockopt.decentralized._tuner import Tuner
from flockopt.network._mixing import Mixing
from flockopt_core.arrays import Floats
from flockopt_core.decentralized import nids
from flockopt_core.decentralized.nids import DUAL


class NIDS(Solver):
    """A proximal gradient method that learns how each agent's gradient differs from the mean.

    It converges to the exact minimiser, with any step size below 2 / L, where L bounds each agent's
    curvature. Every estimate comes out of the proximal operator, so a lasso's zeros are exact. Each
    round, an agent sends one vector to its neighbours.

    Parameters
    ----------
    cost, constraint, regularizer, x0, step_size, links
        As for `GradientTracking`.
    network : Network
        It must be connected, with symmetric weights.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1, 0], [0, 1]], [[-1, 0], [-5, -1]])
    >>> lasso = fo.regularizers.L1(2.0)
    >>> fo.NIDS(cost, fo.Network.path(2), regularizer=lasso).step(200).round(6)
    array([[2., 0.],
           [2., 0.]])
    """

    _kernels = nids

    def _require(self, mixing: Mixing) -> None:
        mixing.require_connected("NIDS")
        mixing.require_symmetric("NIDS", "method='push_pull'")

    def _start(self, gradients: Floats) -> None:
        links = self._wiring.links
        self._options = np.array([links._reliability if links else 1.0])

    def _restore_invariant(self) -> None:
        dual = self._plane(DUAL)
        drift, size = self._group.mean(dual), self._group.greatest(abs(dual).max(axis=0))
        dual -= np.where(abs(drift) > 1e-11 * size, drift, 0.0)

    def _tuned_step(self, errors: Errors, curvature: Curvature, tuner: Tuner) -> float:
        stable = 1 / curvature.steepest
        if curvature.least == 0:
            return stable
        # The mean converges at the rate step * least, and the slowest mode of disagreement at
        # about gap / (2 step greatest). The best step makes them equal.
        root = math.sqrt(curvature.least) * math.sqrt(curvature.greatest)
        return min(stable, math.sqrt((1 - tuner.spectrum.highest) / 2) / root)
