"""The default step sizes: reviews of the whole problem, and retreat from a blow-up."""

from typing import TYPE_CHECKING

import numpy as np

from flockopt.decentralized._watch import Watch
from flockopt.network._spectrum import MIN_EFFORT, Interval
from flockopt_core.arrays import Floats

if TYPE_CHECKING:
    from flockopt.decentralized._solver import Solver


class Tuner:
    """Lasts from one change of the problem to the next. `age` is the rounds since then."""

    def __init__(self, solver: "Solver") -> None:
        self._since, self.age, self.caution = solver.nit, 0, 1.0
        self._wiring = solver._wiring
        self._checkpoint: tuple[Floats, int, float] | None = None
        unbounded = not solver._nonsmooth and not solver._survey.has_bound
        self.watch = Watch(solver._shape, solver._group) if unbounded else None

    @property
    def effort(self) -> int:
        """How many products with the weights it is worth spending on their spectrum."""
        return max(MIN_EFFORT, 2 ** (self.age.bit_length() - 2))

    @property
    def reliability(self) -> float:
        return self._wiring.links._reliability if self._wiring.links else 1.0

    @property
    def spectrum(self) -> Interval:
        """That of the weights' symmetric part, with the gap narrowed by faults on the links."""
        lowest, highest, exact = self._wiring.mixing.spectrum.interval(self.effort)
        if self._wiring.links:
            highest = 1 - (1 - highest) * self.reliability
        return Interval(lowest, highest, exact)

    def review(self, solver: "Solver") -> None:
        """Measure the problem where the agents are now, and choose the step size."""
        survey, x = solver._survey, solver.x_agents
        with np.errstate(over="ignore", invalid="ignore"):
            slope = survey.group.largest(survey.gradients(x))
            if self._checkpoint and not slope <= 1e4 * self._checkpoint[2] and self.retreat(solver):
                x, slope = solver.x_agents, self._checkpoint[2]
            errors, curvature = solver._errors(x, None)
            self.age = solver.nit - self._since
            steepest = self.watch.steepest(curvature.steepest) if self.watch else curvature.steepest
            curvature = curvature._replace(steepest=steepest / self.caution)
            steps = solver._tuned_step(errors, curvature, self) * survey.units**2
        if not (np.isfinite(steps).all() and steps.all()):
            raise ValueError(
                "the cost's curvature is out of the range of a float; rescale its data"
            )
        solver._set_steps(steps)
        highest_slope = max(slope, self._checkpoint[2] if self._checkpoint else 0.0)
        self._checkpoint = solver._state.copy(), solver.nit, highest_slope
        # Curvature that is only measured, not bounded, can change at any time.
        interval = max(self.age, 64) if survey.has_bound else max(self.age // 2, 1)
        solver._next_review = solver.nit + interval

    def retreat(self, solver: "Solver") -> bool:
        """After a blow-up, go back to the last review and be more careful; False to give up."""
        if self._checkpoint is None or self.caution < 1e-6:
            return False
        state, nit, _ = self._checkpoint
        solver._state[:], solver._nit[:] = state, solver._group.greatest(solver.nit)
        if (solver.nit - nit) & 1:
            for first in solver._kernels.ALTERNATING:
                solver._state[first : first + 2] = state[first : first + 2][::-1]
        if self.watch:
            self.watch.forget()
        self.caution /= 4
        solver._next_review = solver.nit
        return True
