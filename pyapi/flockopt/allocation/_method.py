"""An allocation in sweeps: what the agents answer to a price, and what the root concludes.

`Allocation` and `AllocationNode` both run this. They merge answers by adding them, except that
the last `N_EXTREMES` numbers of an answer to a price merge by their maximum. The mathematics is
in `flockopt_core/allocation`.
"""

from typing import NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt._result import Status
from flockopt.allocation._survey import Survey
from flockopt.costs._cost import Cost
from flockopt_core.allocation.agents import Agents
from flockopt_core.allocation.root import Root, Verdict
from flockopt_core.allocation.sweep import GAP, Phase, Question
from flockopt_core.support.arrays import Floats, Ints

_MOST_MODELS, _MOST_HALVINGS = 50, 100  # In one answer of a cost that is not quadratic.
_SETTLED, _PROBE = 1e-11, 1e-7  # Relative to a variable's size.
_DUST = 10.0  # In tolerances: a unit with less room than this counts as full.
_OVERSHOOT = 1.1  # How much more a cost may bend along a step than its model does.

FAILURES = {
    Status.INFEASIBLE: "The demand cannot be met within the bounds.",
    Status.DIVERGED: "The cost keeps falling as the shares grow, or it overflows; add bounds.",
    Status.PRECISION_LIMIT: (
        "The residual has stopped falling. Raise tol, and check that the costs have no kinks."
    ),
    Status.ITERATION_LIMIT: "The search does not settle; check that the costs are convex.",
}
STATUSES = [Status.__members__.get(verdict.name) for verdict in Verdict]  # None while it searches.


class Share(NamedTuple):
    """The data of the agents that this process holds, checked."""

    cost: Cost
    demand: Floats  # (n, r)
    lower: Floats  # (n, dim)
    upper: Floats
    coupling: Floats  # (n, r, dim)

    def of(self, agents: Ints) -> "Share":
        arrays = self.demand, self.lower, self.upper, self.coupling
        return Share(self.cost._some(agents), *(array[agents] for array in arrays))


class Market:
    """The method on one share, which never changes. `limits` marks the upper limits."""

    def __init__(self, share: Share, limits: Flags, tol: float) -> None:
        self.share, self.limits, self.tol, self.n_resources = share, limits, tol, len(limits)
        self.cost, self.lower, self.upper = share.cost, share.lower, share.upper
        self._model = self.cost._quadratic_form if self.cost._is_quadratic else None
        arrays = share.coupling, share.demand, share.lower, share.upper
        self._agents = Agents(*arrays, min(max(_DUST * tol, 1e-12), 1e-3), self.cost._is_quadratic)

    def cold_root(self) -> Root:
        return Root(Question(self.n_resources))

    def checked_start(self, x: Floats | None = None) -> Floats:
        """x within the boxes: by default, as near to zero as they allow."""
        x = self.inside(np.zeros(self.lower.shape) if x is None else x)
        if not self._model:
            checks.all_finite("the gradient of cost within the bounds", self.cost._gradients(x))
        return x

    def inside(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def answer(self, asked: Question, centre: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The agents' new proximal centres and shares, given the last, and the sums to send up."""
        if asked.is_first and self._model:  # Shares that have run away would spoil the scales.
            x = self.checked_start()
        if asked.phase == Phase.SURVEY:
            return x, x, self._agents.survey(*self._model or self._model_at(x), x, asked)
        centre = centre if asked.phase == Phase.TRIAL else x
        for _ in range(_MOST_MODELS):
            (H, gradient, point), x = self._model or self._model_at(x), x.copy()
            sums = self._agents.answer(H, gradient, point, centre, x, asked)
            if self._model or (abs(x - point) <= _SETTLED * self._sizes(x)).all():
                break
            x = self._damped(H, gradient, point, x)
        else:  # The model has not settled, so its duality gap must not pass the test.
            sums[GAP] += asked.money
        return centre, x, sums

    def conclude(self, root: Root, sums: Floats) -> Root:
        """The root with its next question, or a verdict, given the sums over all agents."""
        if (asked := root.question).phase != Phase.SURVEY:
            return root.following(sums, self.limits, self.tol)
        earlier = asked.volumes if root.surveys else None
        return root.surveyed(*Survey.of(sums, asked.r).start(self.limits, earlier))

    def clipped(self, values: Floats) -> Floats:
        """Prices or shortfalls as they are reported: that of a limit is at most zero."""
        return np.where(self.limits & (values > 0), 0.0, values)

    def _sizes(self, x: Floats) -> Floats:
        width = self.upper - self.lower
        return np.maximum(abs(x), 1e-3 * np.where((width > 0) & (width < np.inf), width, 1.0))

    def _model_at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Hessians by differences within the box, gradients, and x."""
        gradient, H = self.cost._gradients(x), np.zeros((*x.shape, x.shape[1]))
        probes = _PROBE * self._sizes(x)
        ends = self.inside(np.where(self.upper - x > x - self.lower, x + probes, x - probes))
        for j, step in enumerate((ends - x).T):
            there = x.copy()
            there[:, j] = ends[:, j]
            H[:, j] = (self.cost._gradients(there) - gradient) / np.where(step, step, 1.0)[:, None]
        movable = ends != x
        H = np.nan_to_num(H + H.swapaxes(1, 2), posinf=0, neginf=0) / 2
        values, axes = np.linalg.eigh(H * (movable[:, None] & movable[..., None]))
        convex = np.einsum("ijk,ik,imk->ijm", axes, np.maximum(values, 0), axes, order="C")
        return convex, gradient, x

    def _damped(self, H: Floats, gradient: Floats, point: Floats, target: Floats) -> Floats:
        """Halve each agent's step until the cost has not bent much more than its model."""
        step, t = target - point, np.ones((len(point), 1))
        proximal = np.einsum("ij,ij->i", self._agents.stiffnesses * step, step)
        allowed = _OVERSHOOT * (np.einsum("ij,ijk,ik->i", step, H, step) + proximal)
        for _ in range(_MOST_HALVINGS):
            x = np.where(t == 1, target, self.inside(point + t * step))
            change = self.cost._gradients(x) - gradient
            bent = np.einsum("ij,ij->i", change, step) + t[:, 0] * proximal
            rounding = 1e-14 * np.einsum("ij,ij->i", abs(gradient), abs(step))
            if not (too_long := ~(bent <= allowed + rounding)).any():
                return x
            t[too_long] /= 2
        return np.where(too_long[:, None], point, x)
