"""Relaxed ADMM."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flockopt._input import checks
from flockopt.costs._cost import Cost
from flockopt.decentralized._solver import Solver
from flockopt.decentralized._survey import Curvature, Errors
from flockopt.decentralized._tuner import Tuner
from flockopt.network._layout import Layout, LinkLayout
from flockopt.network._links import Links
from flockopt.network._mixing import Mixing
from flockopt.network._network import AnyNetwork
from flockopt.regularizers import Regularizer
from flockopt.sets import ConvexSet
from flockopt_core.arrays import Floats, Ints
from flockopt_core.decentralized import admm
from flockopt_core.decentralized.admm import LOCAL_STEP, MAIL, PENALTY, Z
from flockopt_core.decentralized.table import X


class ADMM(Solver):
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

    _kernels = admm
    _mailboxes = True
    _layout: LinkLayout
    _tuned_penalty = 0.1  # Times the step size.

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
        self._penalty = None if penalty is None else checks.positive("penalty", penalty)
        steps = checks.between("local_steps", checks.count("local_steps", local_steps), 1, 1000)
        self._options = np.array([checks.between("relaxation", relaxation, 1e-6, 1 - 1e-6), steps])
        super().__init__(
            cost,
            network,
            constraint=constraint,
            regularizer=regularizer,
            x0=x0,
            step_size=step_size,
            links=links,
        )

    def _require(self, mixing: Mixing) -> None:
        mixing.require_connected("ADMM")
        mixing.require_symmetric("ADMM", "method='push_pull'")

    def _set_steps(self, steps: Floats) -> None:
        super()._set_steps(steps)
        factor = self._tuned_penalty if self._tuner else ADMM._tuned_penalty
        layout, penalty = self._layout, self._penalty or factor / steps
        incoming = slice(layout.n_own, layout.n_own + len(layout.senders))
        # z is the link's multiplier plus penalty * x. Keep the multiplier, unless the penalty has
        # fallen so far that it belongs to a much steeper part of the costs.
        before, x = self._own(PENALTY)[0].copy(), self._plane(X)[layout.receivers]
        if (before != penalty).any():
            kept = 4 * penalty / np.maximum(before, 4 * penalty) if self._tuner else 1.0
            self._state[Z, incoming] = kept * (self._state[Z, incoming] - before * x) + penalty * x
        self._state[MAIL, incoming] = self._state[Z, incoming]
        self._own(PENALTY)[:] = penalty
        self._own(LOCAL_STEP)[:] = 1 / (1 / steps + penalty * np.diff(layout.link_starts)[:, None])

    def _relink(self, layout: Layout, state: Floats, origins: Ints) -> None:
        assert isinstance(layout, LinkLayout)
        new, n = self._layout, self._layout.n_own
        incoming = self._state[Z, n : n + len(new.senders)]
        incoming[:] = (self._own(PENALTY) * self._plane(X))[new.receivers]
        senders = new.senders if self._wiring.mixing.split else origins[new.senders]
        receivers = origins[new.receivers]
        size = max(layout.ids.max(), senders.max(initial=0)) + 1
        old_rows = layout.n_own + np.arange(len(layout.senders))
        rows = sparse.csr_array(
            (old_rows, (layout.receivers, layout.senders)), (layout.n_own, size)
        )
        if len(known := np.flatnonzero((senders >= 0) & (receivers >= 0))):
            found = np.asarray(rows[receivers[known], senders[known]])
            incoming[known[found > 0], : state.shape[2]] = state[Z, found[found > 0]]
        self._state[MAIL, n : n + len(incoming)] = incoming

    def _tuned_step(self, errors: Errors, curvature: Curvature, tuner: Tuner) -> float:
        # With d links an agent, the mean converges at about the rate least / (2 penalty d), and the
        # slowest mode of disagreement at penalty d gap / greatest. The best penalty equates them.
        mixing, gap = self._wiring.mixing, (1 - tuner.spectrum.highest) / tuner.reliability
        root = (
            math.sqrt(curvature.least) * math.sqrt(curvature.greatest) or 0.3 * curvature.steepest
        )
        degree = max(mixing.n_links / mixing.n_total, 1.0)
        self._tuned_penalty = root / (degree * math.sqrt(2 * gap)) / curvature.steepest
        return 1 / curvature.steepest
