"""The default step policy: what to measure and when. A method turns each `Review` into its step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flockopt._problem.curvature import POWER_STEPS, power_iteration
from flockopt._problem.estimates import ErrorEstimator, Errors
from flockopt._problem.problem import Problem
from flockopt._stored import Field, Part, Record, Table
from flockopt.decentralized._curvature_monitor import CurvatureMonitor
from flockopt.decentralized._directed import directed_step
from flockopt.decentralized._engine import Engine, gradient_in_rows
from flockopt.decentralized._solver import CURVATURE_OUT_OF_RANGE
from flockopt.network._spectrum import MIN_EFFORT
from flockopt.network._wiring import Wiring
from flockopt_core.costs.callback import take_error
from flockopt_core.costs.power import PowerIteration
from flockopt_core.support.arrays import Floats

_FIRST_INTERVAL, _LONGEST_WAIT = 64, 2048  # Rounds; a review takes about as long as the latter.
_BLOW_UP = 1e4  # Gradients that have grown by this factor since the last review are diverging.
_LEAST_CAUTION = 1e-6

# After a new cost, a few steps of the power method follow the steepest curvature. The step size
# stays while that is within these factors of the plan, well inside its margin of stability, and
# for at most this many costs.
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
        """A factor for faults on the links, which is 1 if they have none."""
        return self.wiring.links._reliability if self.wiring.links else 1.0

    @property
    def lowest(self) -> float:
        """The lowest eigenvalue of the weights' symmetric part."""
        return self.wiring.mixing.spectrum.interval(self.effort).lowest

    @property
    def gap(self) -> float:
        """One minus its second highest eigenvalue, narrowed by faults on the links."""
        return (1 - self.wiring.mixing.spectrum.interval(self.effort).highest) * self.reliability

    @property
    def directed_step(self) -> float:
        """What gradient tracking can take on weights that are not symmetric."""
        greatest = self.greatest or self.steepest
        flatness = round(self.least / greatest or 0.1, 12)  # Scaled curvatures give the same.
        scaled, share = directed_step(self.wiring.mixing, self.effort, flatness)
        safe = self.caution * self.reliability * scaled / greatest
        return min(0.5 / (share * self.steepest), safe)


StepRule = Callable[[Review], float]  # A method's `tuned_step`.


class Tuner:
    """Sets an engine's step sizes, and takes it back to a checkpoint if they prove too long.

    It lasts until the network, the agents, the constraint or the regulariser change. `due` is the
    round of the next review.
    """

    TABLE = Table(
        since="_changed_at",
        due="due",
        caution="_caution",
        effort="_effort",
        greatest_slope="_greatest_slope",
        curvatures="_curvatures",
        steepest_directions=Field(
            "_power", lambda power: (power.vectors, power.units), lambda it: PowerIteration(*it)
        ),
        updates="_update_counts",
        checkpoint="_checkpoint",
        watch=Part("_monitor", CurvatureMonitor.TABLE),
    )

    def __init__(self, engine: Engine, start_size: Floats, nonsmooth: bool) -> None:
        problem = engine.problem
        self._engine, self._start_size = engine, start_size
        self._nonsmooth, self._bounded = nonsmooth, problem.has_bound
        self._changed_at = self.due = engine.rounds.nit
        self._caution, self._effort, self._greatest_slope = 1.0, MIN_EFFORT, 0.0
        self._curvatures: tuple[float, float, float] | None = None  # Steepest, least, greatest.
        self._power: PowerIteration | None = None
        self._updates = 0  # New costs since the curvature was last measured in full.
        self._last_interval = 0  # Rounds between the last two costs.
        self._estimator: ErrorEstimator | None = None
        self._checkpoint: Record | None = None
        self._monitor: CurvatureMonitor | None = None
        if not (nonsmooth or self._bounded):
            shape = problem.cost.n_agents, problem.cost.dim
            self._monitor = CurvatureMonitor(shape, problem.group)
            self._monitor_gradients()

    def review(self, rule: StepRule) -> None:
        """Measure the whole problem where the agents are, and set the step sizes."""
        engine, problem = self._engine, self._engine.problem
        with np.errstate(over="ignore", invalid="ignore"):
            slope = problem.group.largest(problem.gradients(engine.x_agents))
        if slope <= _BLOW_UP * self._greatest_slope or not self.roll_back():
            self._greatest_slope = max(slope, self._greatest_slope)

        if self._estimator is None or self._estimator.problem is not problem:
            self._estimator = ErrorEstimator(problem, self._start_size, self._nonsmooth)
        with np.errstate(over="ignore", invalid="ignore"):
            errors, curvature = self._estimator(engine.x_agents, None)
        steepest = curvature.steepest
        if self._monitor:
            steepest = self._monitor.steepest(steepest)
        self._curvatures = steepest, curvature.least, curvature.greatest
        self._power, self._updates = power_iteration(problem), 0

        nit = engine.rounds.nit
        age = nit - self._changed_at
        self._effort = max(self._effort, 2 ** (age.bit_length() - 2))
        # Curvature that is only measured, not bounded, can change at any time.
        self.due = nit + (max(age, _FIRST_INTERVAL) if self._bounded else max(age // 2, 1))
        self._set_steps(rule, errors, age)
        self._checkpoint = engine.arrays.snapshot

    def roll_back(self) -> bool:
        """After a blow-up, go back to the checkpoint and plan shorter steps. False gives up."""
        if self._checkpoint is None or self._caution < _LEAST_CAUTION:
            return False
        if self._monitor:
            self._monitor.forget()
        self._caution /= 4
        engine = self._engine
        engine.rounds.nit = int(engine.group.greatest(engine.rounds.nit))  # Ranks may differ.
        engine.arrays.snapshot = self._checkpoint
        return True

    def adopt_cost(self, problem: Problem, rule: StepRule) -> bool:
        """`Engine.adopt_cost`, with a bounded amount of work to keep the step sizes suitable.

        False says that this was not enough, and that the tuning must begin afresh.
        """
        engine = self._engine
        comparable = self._power is not None and problem.has_bound == self._bounded
        if comparable and self._bounded:
            return self._adopt_bounded(problem, rule)
        suits = comparable and self._still_suits(problem)
        engine.adopt_cost(problem)
        if suits:
            self._monitor_gradients()
            self._checkpoint = engine.arrays.snapshot
        return suits

    def _adopt_bounded(self, problem: Problem, rule: StepRule) -> bool:
        """For a cost with a bound on its curvature, which the power method can follow."""
        assert self._power is not None
        assert self._curvatures is not None
        engine, (planned, least, greatest) = self._engine, self._curvatures
        # Wait for the data to stand still for longer than it has lately, and review it then.
        nit = engine.rounds.nit
        interval, self._changed_at = nit - self._changed_at, nit
        wait = min(2 * interval, 2 * self._last_interval, _LONGEST_WAIT)
        self.due, self._last_interval = nit + max(wait, _FIRST_INTERVAL), interval
        self._checkpoint, self._greatest_slope = None, 0.0

        self._updates += 1
        if self._updates < _MOST_UPDATES and not self._nonsmooth:
            steepest = self._power.run(problem.cost._c_bound, _FOLLOWING_STEPS) or 0.0
            if _FLATTER * planned < problem.group.greatest_number(steepest) < _STEEPER * planned:
                engine.adopt_cost(problem)
                return True
        self._power, self._updates = power_iteration(problem), 0
        steepest = self._power.run(problem.cost._c_bound, POWER_STEPS) or 0.0
        steepest = problem.group.greatest_number(steepest)
        measured = 0 < steepest < np.inf
        engine.adopt_cost(problem, check=measured)
        if measured:
            self._curvatures = steepest, least / planned * steepest, greatest / planned * steepest
            self._set_steps(rule, None, 0)
        return measured

    def _still_suits(self, problem: Problem) -> bool:
        """For a cost with no bound. Its probes ignore constraints, so with one it cannot tell."""
        assert self._curvatures is not None
        engine, group, planned = self._engine, problem.group, self._curvatures[0]
        x, gradients = engine.x_agents, engine.wiring.layout.to_agents(engine.rounds.gradients)
        probe = _PROBE * group.largest(x)
        if self._monitor is None or problem.constraint is not None or not probe:
            return False
        steepest = group.all_or_none(self._probed, problem, (x, gradients, probe))
        # Such a plan is several times the local curvature, since it allows for what lies downhill.
        if not _FLATTER / 8 < group.greatest_number(steepest) / planned < _STEEPER:
            return False
        if self._monitor.on_paths > _STEEPER * planned:
            return False
        self._monitor.forget()
        self._greatest_slope = max(self._greatest_slope, group.largest(gradients))
        return True

    def _probed(self, problem: Problem, around: tuple[Floats, Floats, float]) -> float:
        assert self._power is not None
        steepest = self._power.run(problem.cost._c_gradient, _FOLLOWING_STEPS, around)
        if steepest is None:
            raise take_error()
        return steepest

    def _monitor_gradients(self) -> None:
        assert self._monitor is not None
        engine = self._engine
        gradient = gradient_in_rows(engine.problem.cost, engine.wiring)
        engine.rounds.use_gradient(self._monitor.wrap(gradient))

    def _set_steps(self, rule: StepRule, errors: Errors | None, age: int) -> None:
        assert self._power is not None
        assert self._curvatures is not None
        (steepest, least, greatest), caution = self._curvatures, self._caution
        rest = errors, self._power.units, age, caution, self._effort, self._engine.wiring
        review = Review(steepest / caution, least, greatest, *rest)
        with np.errstate(over="ignore", invalid="ignore"):
            steps = rule(review) * review.units**2
        if not (np.isfinite(steps).all() and steps.min() > 0):
            raise ValueError(CURVATURE_OUT_OF_RANGE)
        self._engine.set_steps(steps, tuned=True)

    @property
    def _update_counts(self) -> tuple[int, int]:
        return self._updates, self._last_interval

    @_update_counts.setter
    def _update_counts(self, stored: tuple[int, int]) -> None:
        self._updates, self._last_interval = stored
