"""Relaxed ADMM."""

import math
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt.costs._cost import Cost
from flockopt.decentralized._arrays import Arrays
from flockopt.decentralized._engine import Engine
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._tuner import Review
from flockopt.network._layout import LinkLayout
from flockopt.network._links import Links
from flockopt.network._network import AnyNetwork
from flockopt.regularizers import Regularizer
from flockopt.sets import ConvexSet
from flockopt_core.decentralized import admm
from flockopt_core.support.arrays import Floats, Ints

_PENALTY = 0.1  # Times the step size, if that is given.
_MARGIN = 1e-6  # Keeps the relaxation strictly between 0 and 1.
_MOST_LOCAL_STEPS = 1000  # So that a round stays short enough for Ctrl-C.


class _ADMMEngine(Engine):
    """On each link, z is the multiplier plus penalty * x. Nothing has to be conserved."""

    survives_regrouping = True
    tuned_penalty = _PENALTY  # Times the step size.

    def set_steps(self, steps: Floats, tuned: bool) -> None:
        super().set_steps(steps, tuned)
        now, layout = self.arrays.now, self.arrays.layout
        assert isinstance(layout, LinkLayout)
        given = self.declaration.parameters["penalty"]
        penalty = given or (self.tuned_penalty if tuned else _PENALTY) / steps
        # Keep the multiplier, unless the penalty has fallen so far that it belongs to a much
        # steeper part of the costs.
        before, x = now["rho"][0].copy(), now["x"][layout.receivers]
        if (before != penalty).any():
            kept = 4 * penalty / np.maximum(before, 4 * penalty) if tuned else 1.0
            now["z"][:] = kept * (now["z"] - before * x) + penalty * x
        self.arrays.heard["q"][:] = now["z"]
        now["rho"][:] = penalty
        now["local_step"][:] = 1 / (1 / steps + penalty * np.diff(layout.link_starts)[:, None])

    def fill_new_links(self, arrays: Arrays, links: Ints) -> None:
        now, layout = arrays.now, arrays.layout
        assert isinstance(layout, LinkLayout)
        now["z"][links] = (now["rho"] * now["x"])[layout.receivers[links]]  # A multiplier of zero.
        arrays.heard["q"][:] = now["z"]


class ADMM(FirstOrderMethod):
    """Relaxed ADMM, which reaches the exact minimiser even if messages are lost or late.

    Each round, an agent sends each neighbour a vector of its own. The network's weights only say
    which links there are.

    Parameters
    ----------
    cost, constraint, regularizer, x0, links
        As for `GradientTracking`.
    network : Network
        It must be connected, with symmetric weights.
    step_size : float or array_like, shape (dim,), optional
        That of the gradient steps on an agent's own problem: at most 1 / L, where L bounds each
        agent's curvature. By default it is measured.
    penalty : float, optional
        The weight on disagreement over each link, in the units of a curvature. By default it is
        tuned along with the step size, or is ``0.1 / step_size`` if that is given.
    relaxation : float, default 0.5
        Above 0 and below 1; 0.5 is plain ADMM.
    local_steps : int, default 1
        Gradient steps in each round. More save rounds if the agents' costs are badly conditioned.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> links = fo.Links(loss=0.3, delay=5)
    >>> fo.ADMM(cost, fo.Network.path(3), links=links).step(1000).round(6).ravel()
    array([3., 3., 3.])
    """

    state = ("z",)
    sent = ("q",)
    per_link = "z", "q"
    constants = "rho", "local_step"
    scratch = "g", "pull"
    parameters: ClassVar = {"relaxation": 0.5, "local_steps": 1.0, "penalty": 0.0}
    weights = "symmetric"
    send = staticmethod(admm.send)
    receive = staticmethod(admm.receive)

    _suits_lossy_links = True
    _engine_type = _ADMMEngine
    _engine: _ADMMEngine

    def __init__(
        self,
        cost: Cost,
        network: AnyNetwork,
        *,
        constraint: ConvexSet | None = None,
        regularizer: Regularizer | None = None,
        x0: ArrayLike | None = None,
        step_size: ArrayLike | None = None,
        links: Links | None = None,
        penalty: float | None = None,
        relaxation: float = 0.5,
        local_steps: int = 1,
    ) -> None:
        local_steps = checks.count("local_steps", local_steps)
        super().__init__(
            cost,
            network,
            constraint=constraint,
            regularizer=regularizer,
            x0=x0,
            step_size=step_size,
            links=links,
            penalty=0.0 if penalty is None else checks.positive("penalty", penalty),
            relaxation=checks.between("relaxation", relaxation, _MARGIN, 1 - _MARGIN),
            local_steps=checks.between("local_steps", local_steps, 1, _MOST_LOCAL_STEPS),
        )

    def tuned_step(self, review: Review) -> float:
        # With d links an agent, the mean converges at about the rate least / (2 penalty d), and the
        # slowest mode of disagreement at penalty d gap / greatest. The best penalty equates them.
        mixing, gap = review.wiring.mixing, review.gap / review.reliability
        root = math.sqrt(review.least) * math.sqrt(review.greatest) or 0.3 * review.steepest
        degree = max(mixing.n_links / mixing.n_total, 1.0)
        self._engine.tuned_penalty = root / (degree * math.sqrt(2 * gap)) / review.steepest
        return 1 / review.steepest
