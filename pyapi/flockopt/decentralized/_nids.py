"""NIDS."""

import math
from typing import ClassVar

import numpy as np

from flockopt._input import checks
from flockopt.decentralized._engine import DRIFT, Engine
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._tuner import Review
from flockopt.network._wiring import Wiring
from flockopt_core.decentralized import nids


class _NIDSEngine(Engine):
    """The duals sum to zero."""

    survives_regrouping = True

    def restore_invariant(self) -> None:
        dual = self.arrays.now["dual"]
        drift, size = self.group.mean(dual), self.group.greatest(abs(dual).max(axis=0))
        dual -= np.where(abs(drift) > DRIFT * size, drift, 0.0)

    def round_parameters(self, wiring: Wiring) -> dict[str, float]:
        damping = checks.between("damping", self.declaration.parameters["damping"], 0, 1)
        return {"damping": damping * (wiring.links._reliability if wiring.links else 1.0)}


class NIDS(FirstOrderMethod):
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
    damping : float, default 1
        From 0 to 1, a factor on the dual step. With `links` it is lowered further.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1, 0], [0, 1]], [[-1, 0], [-5, -1]])
    >>> lasso = fo.regularizers.L1(2.0)
    >>> fo.NIDS(cost, fo.Network.path(2), regularizer=lasso).step(200).round(6)
    array([[2., 0.],
           [2., 0.]])
    """

    state = ("dual",)
    sent = ("z",)
    parameters: ClassVar = {"damping": 1.0}
    weights = "symmetric"
    send = staticmethod(nids.send)
    receive = staticmethod(nids.receive)

    _engine_type = _NIDSEngine

    def tuned_step(self, review: Review) -> float:
        stable = 1 / review.steepest
        if review.least == 0:
            return stable
        # The mean converges at the rate step * least, and the slowest mode of disagreement at
        # about gap / (2 step greatest). The best step makes them equal.
        root = math.sqrt(review.least) * math.sqrt(review.greatest)
        return min(stable, math.sqrt(review.gap / 2) / root)
