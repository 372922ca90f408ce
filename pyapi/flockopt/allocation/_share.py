"""The agents' side of an allocation: their data, and their answers to the root's questions."""

import numpy as np

from flockopt._input import checks
from flockopt._stored import Record
from flockopt.costs._cost import Cost
from flockopt_core.allocation.agents import Agents
from flockopt_core.allocation.sweep import GAP, Phase, Question
from flockopt_core.support.arrays import Floats, Ints

_MOST_MODELS, _MOST_HALVINGS = 50, 100  # In one answer of a cost that is not quadratic.
_SETTLED, _PROBE = 1e-11, 1e-7  # Relative to a variable's size.
_OVERSHOOT = 1.1


class Share:
    """The part of the problem that this process holds, checked. It never changes."""

    def __init__(self, cost: Cost, demand: Floats, lower: Floats, upper: Floats, coupling: Floats):
        self.cost, self.demand, self.coupling = cost, demand, coupling
        self.lower, self.upper = lower, upper
        self._agents, self._model = Agents(coupling, demand, lower, upper), None
        if cost._is_quadratic:
            self._model = cost._quadratic_form

    def record(self) -> Record:
        return {
            name: getattr(self, name) for name in ("cost", "demand", "lower", "upper", "coupling")
        }

    def of(self, agents: Ints) -> "Share":
        arrays = self.demand, self.lower, self.upper, self.coupling
        return Share(self.cost._some(agents), *(array[agents] for array in arrays))

    def checked_start(self, x: Floats | None = None) -> Floats:
        """x within the boxes: by default, as near to zero as they allow."""
        x = self.inside(np.zeros(self.lower.shape) if x is None else x)
        if not self._model:
            checks.all_finite("the gradient of cost within the bounds", self.cost._gradients(x))
        return x

    def inside(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def answer(self, asked: Question, centre: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The new centres and answers, given the last, and the `Sums` or the `Survey`."""
        if asked.phase == Phase.SURVEY:
            return x, x, self._agents.survey(*self._model or self._model_at(x), x)
        centre = centre if asked.phase == Phase.TRIAL else x
        for _ in range(_MOST_MODELS):
            (H, gradient, point), x = self._model or self._model_at(x), x.copy()
            sums = self._agents.answer(H, gradient, point, centre, x, asked)
            if self._model or (abs(x - point) <= _SETTLED * self._sizes(x)).all():
                break
            x = self._damped(H, gradient, point, x)
        else:  # The model's gradient is then no evidence.
            sums[GAP] += asked.money
        return centre, x, sums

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
        held = np.einsum("ij,ij->i", self._agents.stiffnesses * step, step)
        allowed = _OVERSHOOT * (np.einsum("ij,ijk,ik->i", step, H, step) + held)
        for _ in range(_MOST_HALVINGS):
            x = np.where(t == 1, target, self.inside(point + t * step))
            bent = np.einsum("ij,ij->i", self.cost._gradients(x) - gradient, step) + t[:, 0] * held
            rounding = 1e-14 * np.einsum("ij,ij->i", abs(gradient), abs(step))
            if not (too_long := ~(bent <= allowed + rounding)).any():
                return x
            t[too_long] /= 2
        return np.where(too_long[:, None], point, x)
