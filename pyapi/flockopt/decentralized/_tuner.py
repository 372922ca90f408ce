"""The default step sizes: what to measure and when. A method turns each `Review` into its step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from flockopt._problem.curvature import POWER_STEPS, power_iteration
from flockopt._problem.estimates import ErrorEstimator, Errors
from flockopt._problem.problem import Problem
from flockopt._stored import Record
from flockopt.decentralized._directed import directed_step
from flockopt.decentralized._watch import Watch
from flockopt.network._spectrum import MIN_EFFORT
from flockopt.network._wiring import Wiring
from flockopt_core.costs.callback import take_error
from flockopt_core.costs.power import PowerIteration
from flockopt_core.support.arrays import Floats

_FIRST_INTERVAL, _LONGEST_WAIT = 64, 2048  # Rounds; a review takes about as long as the latter.
_BLOW_UP = 1e4  # Gradients that have grown by this factor since the last review are diverging.
_LEAST_CAUTION = 1e-6

# After an update, a few steps of the power method follow the steepest curvature. The step size
# stays while that is within these factors, well inside its margin of stability, for a while.
_FOLLOWING_STEPS, _FLATTER, _STEEPER, _MOST_UPDATES = 3, 0.4, 1.3, 32
_PROBE = 1e-6  # The length of a difference of gradients, relative to x.


@dataclass(frozen=True)
class Review:
    """Curvatures are in the variables x / units. `age` is the rounds since the problem changed."""

    steepest: float
    least: float  # Without flat directions; 0 if all are.
    greatest: float
    errors: Errors | None  # Known once `age` is above zero.
    units: Floats
    age: int
    caution: float  # Below 1 after a blow-up. `steepest` allows for it already.
    effort: int  # How many products with the weights it is worth spending on their spectrum.
    wiring: Wiring

    @property
    def reliability(self) -> float:
        return self.wiring.links._reliability if self.wiring.links else 1.0

    @property
    def lowest(self) -> float:
        """The lowest eigenvalue of the weights' symmetric part."""
        return self.wiring.mixing.spectrum.interval(self.effort).lowest

    @property
    def gap(self) -> float:
        """One less its second highest, narrowed by faults on the links."""
        return (1 - self.wiring.mixing.spectrum.interval(self.effort).highest) * self.reliability

    @property
    def directed_step(self) -> float:
        """What gradient tracking can take on weights that are not symmetric."""
        greatest = self.greatest or self.steepest
        flatness = round(self.least / greatest or 0.1, 12)  # Scaled curvatures give the same.
        scaled, share = directed_step(self.wiring.mixing, self.effort, flatness)
        safe = self.caution * self.reliability * scaled / greatest
        return min(0.5 / (share * self.steepest), safe)


class Tuner:
    """Lasts until the network, the agents, the constraint or the regulariser change.

    `due` is the round of the next review. Its owner keeps a `checkpoint` here when one is wanted.
    """

    def __init__(self, problem: Problem, wiring: Wiring, nit: int, nonsmooth: bool) -> None:
        self._wiring, self._nonsmooth, self._bounded = wiring, nonsmooth, problem.has_bound
        self._since = self.due = nit
        self._caution, self._effort, self._slope = 1.0, MIN_EFFORT, 0.0
        self._curvatures: tuple[float, float, float] | None = None  # Steepest, least, greatest.
        self._power: PowerIteration | None = None
        self._updates = self._last_interval = 0
        self._estimator: ErrorEstimator | None = None
        self.checkpoint: Record | None = None
        self.wants_checkpoint = False
        shape = problem.cost.n_agents, problem.cost.dim
        self.watch = None if nonsmooth or self._bounded else Watch(shape, problem.group)

    def has_blown_up(self, problem: Problem, x: Floats) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            slope = problem.group.largest(problem.gradients(x))
        if self.checkpoint and not slope <= _BLOW_UP * self._slope and self._can_retreat:
            return True
        self._slope = max(slope, self._slope)
        return False

    @property
    def _can_retreat(self) -> bool:
        return self._caution >= _LEAST_CAUTION

    def retreat(self) -> Record | None:
        """The state to go back to after a blow-up, with shorter steps; None to give up."""
        if self.checkpoint is None or not self._can_retreat:
            return None
        if self.watch:
            self.watch.forget()
        self._caution /= 4
        return self.checkpoint

    def review(self, problem: Problem, x: Floats, nit: int, start_size: Floats) -> Review:
        """Measure the whole problem where the agents are."""
        if self._estimator is None or self._estimator.problem is not problem:
            self._estimator = ErrorEstimator(problem, start_size, self._nonsmooth)
        with np.errstate(over="ignore", invalid="ignore"):
            errors, curvature = self._estimator(x, None)
        steepest = self.watch.steepest(curvature.steepest) if self.watch else curvature.steepest
        age, self._power = nit - self._since, power_iteration(problem)
        self._curvatures, self._updates = (steepest, curvature.least, curvature.greatest), 0
        self._effort = max(self._effort, 2 ** (age.bit_length() - 2))
        # Curvature that is only measured, not bounded, can change at any time.
        self.due = nit + (max(age, _FIRST_INTERVAL) if self._bounded else max(age // 2, 1))
        self.wants_checkpoint = True
        return self._decision(errors, age)

    def follow(
        self, problem: Problem, nit: int, around: Callable[[], tuple[Floats, Floats]]
    ) -> Review | Literal[False] | None:
        """After a new cost, with a bounded amount of work: a new plan, or None to keep the step.

        False says that only a whole review will do. `around` gives x and the gradients there.
        """
        if self._power is None or self._curvatures is None or problem.has_bound != self._bounded:
            return False
        if not self._bounded:
            return None if self._still_suits(problem, *around()) else False
        planned, least, greatest = self._curvatures
        # Wait for the data to stand still for longer than it has lately, and review it then.
        interval, self._since = nit - self._since, nit
        wait = min(2 * interval, 2 * self._last_interval, _LONGEST_WAIT)
        self.due, self._last_interval = nit + max(wait, _FIRST_INTERVAL), interval
        self.checkpoint, self.wants_checkpoint, self._slope = None, False, 0.0

        self._updates += 1
        if self._updates < _MOST_UPDATES and not self._nonsmooth:
            steepest = self._power.run(problem.cost._c_bound, _FOLLOWING_STEPS) or 0.0
            if _FLATTER * planned < problem.group.greatest_number(steepest) < _STEEPER * planned:
                return None
        self._power, self._updates = power_iteration(problem), 0
        steepest = self._power.run(problem.cost._c_bound, POWER_STEPS) or 0.0
        if not 0 < (steepest := problem.group.greatest_number(steepest)) < np.inf:
            return False
        self._curvatures = steepest, least / planned * steepest, greatest / planned * steepest
        return self._decision(None, 0)

    def _still_suits(self, problem: Problem, x: Floats, gradients: Floats) -> bool:
        """For a cost with no bound. Its probes ignore constraints, so with one it cannot tell."""
        assert self._power is not None
        assert self._curvatures is not None
        probe, planned = _PROBE * problem.group.largest(x), self._curvatures[0]
        if self.watch is None or problem.constraint is not None or not probe:
            return False
        steepest = problem.group.all_or_none(self._probed, problem, (x, gradients, probe))
        # Such a plan is several times the local curvature, since it allows for what lies downhill.
        if not _FLATTER / 8 < problem.group.greatest_number(steepest) / planned < _STEEPER:
            return False
        if self.watch.seen > _STEEPER * planned:
            return False
        self.watch.forget()
        self._slope, self.wants_checkpoint = (
            max(self._slope, problem.group.largest(gradients)),
            True,
        )
        return True

    def _probed(self, problem: Problem, around: tuple[Floats, Floats, float]) -> float:
        assert self._power is not None
        steepest = self._power.run(problem.cost._c_gradient, _FOLLOWING_STEPS, around)
        if steepest is None:
            raise take_error()
        return steepest

    def _decision(self, errors: Errors | None, age: int) -> Review:
        assert self._power is not None
        assert self._curvatures is not None
        (steepest, least, greatest), caution = self._curvatures, self._caution
        plan = errors, self._power.units, age, caution, self._effort, self._wiring
        return Review(steepest / caution, least, greatest, *plan)

    def record(self) -> Record:
        power = self._power
        return {
            "since": self._since,
            "due": self.due,
            "caution": self._caution,
            "effort": self._effort,
            "greatest_slope": self._slope,
            "curvatures": self._curvatures,
            "steepest_directions": power and (power.vectors, power.units),
            "updates": (self._updates, self._last_interval),
            "checkpoint": self.checkpoint,
            "watch": self.watch and self.watch.record(),
        }

    def resume(self, since: int, due: int, caution: float, effort: int, **record: Any) -> None:
        self._since, self.due, self._caution, self._effort = since, due, caution, effort
        self._slope, self._curvatures = record["greatest_slope"], record["curvatures"]
        if directions := record["steepest_directions"]:
            self._power = PowerIteration(*directions)
        (self._updates, self._last_interval), self.checkpoint = (
            record["updates"],
            record["checkpoint"],
        )
        if self.watch and record["watch"]:
            self.watch.resume(**record["watch"])
