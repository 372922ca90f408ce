"""What the decentralized steppers share: set-up, updates, failures and the tuning schedule."""

import math
from abc import abstractmethod
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt import _checks
from flockopt._checks import UNCHANGED
from flockopt._faults import raise_unless_diverged
from flockopt._stepper import DivergenceError, NetworkStepper
from flockopt.costs._cost import Cost, as_cost, stack
from flockopt.decentralized._survey import Curvature, Errors, Survey
from flockopt.decentralized._watch import Watch
from flockopt.network._network import Network, mixing_of, staying
from flockopt.network._spectrum import MIN_EFFORT, Interval
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.adapters import renumber

_MEND_EVERY = 4096


class Solver(NetworkStepper):
    """A method supplies its kernel module, and the three abstract methods below."""

    _kernels: ModuleType
    _default_tol: ClassVar[float]
    _advice: ClassVar[str]
    _blur: ClassVar[bool] = False  # Whether the method is meant for costs with kinks.

    def __init__(
        self,
        cost: Cost,
        network: Network,
        *,
        constraint: ConvexSet | None = None,
        x0: ArrayLike | None = None,
        step_size: ArrayLike | None = None,
    ) -> None:
        cost = as_cost("cost", cost)
        self._shape = cost.n_agents, cost.dim
        planes = self._kernels.PLANES
        _checks.fits_in_memory(8 * (2 * planes + 6) * math.prod(self._shape), f"solving {cost}")
        self._accept(network, self._shape[0])
        self._network, self._survey = network, self._problem(cost, constraint)
        fixed = None if step_size is None else self._steps(step_size, constraint, cost.dim)
        if x0 is None:
            location = cost._rough_location() if fixed is None else None
            x0 = np.zeros(cost.dim) if location is None else location
        x = self._survey.project(cost._points("x0", x0))

        self._nit = np.zeros(1, np.int64)
        self._state = np.zeros((planes, *self._shape))
        self._start_size, self._layout = abs(x).max(axis=0), network._mixing.layout
        self._plane(self._kernels.X)[:] = self._layout.to_rows(x)
        self._start(self._layout.to_rows(_finite_gradients(cost, x, "x0")))
        self._commit(fixed)
        if fixed is None:
            self._review()

    @abstractmethod
    def _start(self, gradients: Floats) -> None:
        """Fill the planes other than the estimates and the steps."""

    @abstractmethod
    def _switch(self, gradients: Floats) -> None:
        """Carry on with a new problem, given its gradients at the present estimates."""

    @abstractmethod
    def _tuned_step(self, errors: Errors, curvature: Curvature, spectrum: Interval) -> float:
        """The step size to use until the next review."""

    def _mend(self) -> None:
        """Restore what the method conserves, if rounding has visibly broken it."""

    def _set_steps(self, steps: Floats) -> None:
        self._state[self._kernels.STEP] = steps

    def _plane(self, first: int) -> Floats:
        """Of two planes that take turns, the current one."""
        return self._state[first + (self._nit.item() & 1)]

    @property
    def nit(self) -> int:
        return self._nit.item()

    @property
    def cost(self) -> Cost:
        """The cost in use."""
        return self._survey.cost

    @property
    def network(self) -> Network:
        """The network in use; `update` replaces it."""
        return self._network

    @property
    def step_size(self) -> Floats:
        """The step size now in use for each coordinate, shape (dim,)."""
        return self._state[self._kernels.STEP, 0].copy()

    def update(
        self,
        *,
        cost: Cost | None = None,
        network: Network | None = None,
        constraint: ConvexSet | None = UNCHANGED,
        step_size: ArrayLike | None = None,
    ) -> None:
        """Replace parts of the problem, and carry on from the present estimates.

        Parameters
        ----------
        cost : Cost, optional
            A new cost with the same agents and dimension.
        network : Network, optional
            A new network of the same agents.
        constraint : ConvexSet or None, optional
            A new constraint; None removes it.
        step_size : float or array_like, shape (dim,), optional
            A fixed step size, which ends the automatic tuning.
        """
        survey = self._survey
        if network is not None:
            self._accept(network, self._shape[0])
        if cost is not None or constraint is not UNCHANGED:
            survey = self._problem(
                survey.cost if cost is None else as_cost("cost", cost),
                survey.constraint if constraint is UNCHANGED else constraint,
            )
        fixed = None
        if step_size is not None or not self._tuning:
            given = self.step_size if step_size is None else step_size
            fixed = self._steps(given, survey.constraint, self._shape[1])
        if survey is not self._survey:
            x = self.x_agents if constraint is UNCHANGED else survey.project(self.x_agents)
            gradients = _finite_gradients(survey.cost, x, "the present estimates")
            self._survey = survey
            self._mend()
            self._plane(self._kernels.X)[:] = self._layout.to_rows(x)
            self._switch(self._layout.to_rows(gradients))
        if network is not None:
            layout = network._mixing.layout
            if layout.order is not None:
                for plane in self._state:
                    plane[:] = layout.to_rows(self._layout.to_agents(plane))
            self._network, self._layout = network, layout
        self._commit(fixed)

    def add_agents(
        self, cost: Cost, network: Network, *, constraint: ConvexSet | None = UNCHANGED
    ) -> None:
        """Let agents join after the present ones. They start at the mean estimate.

        Parameters
        ----------
        cost : Cost
            The newcomers' costs. If it has more variables than the problem, the variable grows at
            its end, starting at zero there; a cost ignores the variables beyond its own.
        network : Network
            The present agents followed by the newcomers.
        constraint : ConvexSet or None, optional
            A new constraint, which a variable that grows needs if the present one has a `dim`.
        """
        n, dim = self._shape[0], max(self._shape[1], as_cost("cost", cost).dim)
        everyone = stack([self.cost._widened(dim), cost._widened(dim)])
        origins = np.r_[np.arange(n), np.full(cost.n_agents, -1)]
        self._regroup(everyone, network, self._next_constraint(constraint, dim), origins)

    def remove_agents(self, agents: ArrayLike, network: Network | None = None) -> None:
        """Let agents leave with their costs. The others keep their order, and close ranks.

        Parameters
        ----------
        agents : int, array_like of int, or of bool with shape (n,)
        network : Network, optional
            The network of those that remain; by default, the links among them.
        """
        kept = staying(agents, self._shape[0])
        network = self._network.subset(kept) if network is None else network
        self._regroup(self.cost._take(kept), network, self._survey.constraint, kept)

    def _next_constraint(self, given: ConvexSet | None, dim: int) -> ConvexSet | None:
        return checked_constraint(self._survey.constraint if given is UNCHANGED else given, dim)

    def _regroup(
        self, cost: Cost, network: Network, constraint: ConvexSet | None, origins: Ints
    ) -> None:
        """Carry on with other agents: agent i was agent origins[i], or is new if that is -1."""
        self._accept(network, cost.n_agents)
        survey, grown = Survey(cost, constraint), (0, cost.dim - self._shape[1])
        steps = np.pad(self.step_size, grown, "minimum")
        if not (constraint is None or constraint._separable) and self._tuning:
            steps[:] = steps.min()
        self._steps(steps, constraint, cost.dim)
        planes = np.stack([self._layout.to_agents(plane) for plane in self._state])
        planes = np.pad(planes, [(0, 0), (0, 1), grown])  # Row -1 is a newcomer's.
        x = planes[self._kernels.X + (self.nit & 1)]
        x[-1] = x[:-1].mean(axis=0)
        x = survey.project(x[origins])
        gradients = _finite_gradients(cost, x, "the present estimates")

        self._shape, self._survey = (cost.n_agents, cost.dim), survey
        self._network, self._layout = network, network._mixing.layout
        self._state = planes.take(self._layout.to_rows(origins), axis=1)
        self._state[self._kernels.STEP] = steps
        self._start_size = np.pad(self._start_size, grown)
        self._plane(self._kernels.X)[:] = self._layout.to_rows(x)
        self._switch(self._layout.to_rows(gradients))
        self._mend()
        self._commit(None if self._tuning else steps)

    def _accept(self, network: Network, n_agents: int) -> None:
        mixing_of(network, n_agents, "cost").require_averaging(type(self).__name__)

    def _problem(self, cost: Cost, constraint: object) -> Survey:
        n, dim = self._shape
        if (cost.n_agents, cost.dim) != self._shape:
            raise ValueError(f"cost must have n_agents={n} and dim={dim}, got {cost}")
        return Survey(cost, checked_constraint(constraint, dim))

    def _steps(self, step_size: ArrayLike, constraint: ConvexSet | None, dim: int) -> Floats:
        steps = _checks.floats("step_size", step_size)
        if steps.ndim:
            _checks.has_shape("step_size", steps, (dim,))
        _checks.positive("step_size", steps.min())
        if steps.min() < steps.max() and not (constraint is None or constraint._separable):
            raise ValueError(
                f"step_size must be one number with a constraint of type "
                f"{type(constraint).__name__}, got one for each coordinate"
            )
        return steps

    def _commit(self, fixed: Floats | None) -> None:
        self._batch, self._tuning = 1, fixed is None
        unbounded = self._tuning and not self._blur and not self._survey.cost._has_bound
        self._watch = Watch(self._shape) if unbounded else None
        self._link()
        self._since, self._caution = self.nit, 1.0
        self._checkpoint: tuple[Floats, int, float] | None = None
        self._next_review = self.nit if fixed is None else self.nit + _MEND_EVERY
        if fixed is not None:
            self._set_steps(fixed)

    def _link(self) -> None:
        """Gather the addresses that the kernel takes, together with the objects behind them."""
        block, gradient = self._layout.block, self._survey.cost._block
        if self._watch:
            gradient = self._watch.around(gradient)
        if self._layout.order is not None:
            gradient = renumber(gradient, self._layout.order, self._shape[1])
        projector = self._survey.projector
        addresses = [block.address, *gradient.handle, *(projector.handle if projector else (0, 0))]
        self._links = np.array(addresses, np.int64), (block, gradient, projector)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_links"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    def _read(self, out: Floats) -> Floats:
        return self._layout.to_agents(self._plane(self._kernels.X), out)

    def _run(self, rounds: int) -> None:
        links = self._links  # Holding it keeps the memory alive if another thread calls update.
        fault = self._kernels.run(self._state, self._nit, rounds, links[0])
        if not fault:
            return
        raise_unless_diverged(fault)
        if not self._retreat():
            remedy = "Check that the cost is convex, with a finite gradient wherever it is feasible"
            if not self._tuning:
                remedy = "Use a smaller step_size, or leave it out"
            raise DivergenceError(f"Diverged in round {self.nit + 1}. {remedy}.")

    def _errors(self, x: Floats, curvature: Curvature | None) -> tuple[Errors, Curvature]:
        return self._survey.errors(x, curvature, start=self._start_size, blur=self._blur)

    def _review(self) -> None:
        """Measure the problem where the agents are now, and choose the step size."""
        self._mend()
        if not self._tuning:
            self._next_review = self.nit + _MEND_EVERY
            return
        survey, x = self._survey, self.x_agents
        with np.errstate(over="ignore", invalid="ignore"):
            slope = float(abs(survey.cost._gradients(x)).max())
            if self._checkpoint and not slope <= 1e4 * self._checkpoint[2] and self._retreat():
                x, slope = self.x_agents, self._checkpoint[2]
            errors, curvature = self._errors(x, None)
            age = self.nit - self._since
            effort = max(MIN_EFFORT, 2 ** (age.bit_length() - 2))
            spectrum = self._network._mixing.spectrum.interval(effort)
            steepest = (
                self._watch.steepest(curvature.steepest) if self._watch else curvature.steepest
            )
            curvature = curvature._replace(steepest=steepest / self._caution)
            steps = self._tuned_step(errors, curvature, spectrum) * survey.units**2
        if not (np.isfinite(steps).all() and steps.all()):
            raise ValueError(
                "the cost's curvature is out of the range of a float; rescale its data"
            )
        self._set_steps(steps)
        highest_slope = max(slope, self._checkpoint[2] if self._checkpoint else 0.0)
        self._checkpoint = self._state.copy(), self.nit, highest_slope
        # Curvature that is only measured, not bounded, can change at any time.
        interval = max(age, 64) if survey.cost._has_bound else max(age // 2, 1)
        self._next_review = self.nit + interval

    def _retreat(self) -> bool:
        """After a blow-up, go back to the last review and be more careful; False to give up."""
        if self._checkpoint is None or self._caution < 1e-6:
            return False
        state, nit, _ = self._checkpoint
        self._state[:] = state
        if (self.nit - nit) & 1:
            for first in self._kernels.ALTERNATING:
                self._state[first : first + 2] = state[first : first + 2][::-1]
        if self._watch:
            self._watch.forget()
        self._caution /= 4
        self._next_review = self.nit
        return True


def _finite_gradients(cost: Cost, x: Floats, where: str) -> Floats:
    gradients = cost._gradients(x)
    _checks.all_finite(f"the gradient of cost at {where}", gradients)
    return gradients
