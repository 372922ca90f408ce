"""What the decentralized steppers share: set-up, updates, and agents that come and go."""

from abc import abstractmethod
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import UNCHANGED
from flockopt._problem.faults import raise_unless_diverged
from flockopt._running.exclusive import exclusive
from flockopt._running.stepper import DivergenceError
from flockopt.costs._cost import Cost, as_cost, stack
from flockopt.decentralized._survey import Curvature, Errors, Survey
from flockopt.decentralized._tuner import Tuner
from flockopt.network._layout import Layout, LinkLayout
from flockopt.network._links import Links, Mail, checked_links
from flockopt.network._mixing import Mixing
from flockopt.network._network import AnyNetwork, Network, mixing_of, staying, whole
from flockopt.network._wiring import WiredStepper, Wiring
from flockopt.regularizers._regularizer import Regularizer, checked_regularizer
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.adapters import renumber
from flockopt_core.decentralized import table
from flockopt_core.decentralized.rounds import Rounds
from flockopt_core.decentralized.table import STEP, X

_INVARIANT_CHECK_EVERY = 4096


class Solver(WiredStepper):
    """A method supplies its kernel module and `_tuned_step`, and overrides what else it needs."""

    _kernels: ModuleType
    _default_tol: ClassVar[float] = 1e-8
    _advice: ClassVar[str] = (
        "If the residual has stopped falling, check that a minimiser exists; "
        "for a cost with kinks use method='dual_averaging'."
    )
    _nonsmooth: ClassVar[bool] = False  # Whether the method is meant for costs with kinks.
    _mailboxes: ClassVar[bool] = False  # Whether each neighbour gets a message of its own.
    _takes_regularizer: ClassVar[bool] = True
    _options = np.zeros(1)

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
    ) -> None:
        cost, self._nit = as_cost("cost", cost), np.zeros(1, np.int64)
        self._shape = cost.n_agents, cost.dim
        self._wiring = self._wire(network, cost, checked_links(links), None)
        self._survey = survey = self._problem(cost, constraint, regularizer, self._wiring)
        fixed = None if step_size is None else _steps(step_size, survey)
        if x0 is None:
            found = self._group.gather(cost._rough_location()) if fixed is None else []
            places = [place for place in found if place is not None]
            x0 = np.median(places, axis=0) if places else np.zeros(cost.dim)
        x = survey.project(self._group.all_or_none(cost._points, "x0", x0))
        gradients = self._group.all_or_none(finite_gradients, cost, x, "x0")

        self._state = np.zeros((self._kernels.PLANES, self._layout.n_rows, cost.dim))
        self._start_size = self._group.greatest(abs(x).max(axis=0))
        self._plane(X)[:] = self._layout.to_rows(x)
        self._start(self._layout.to_rows(gradients))
        self._commit(fixed)
        if fixed is None:
            self._review()

    @abstractmethod
    def _tuned_step(self, errors: Errors, curvature: Curvature, tuner: Tuner) -> float:
        """The step size to use until the next review."""

    def _require(self, mixing: Mixing) -> None:
        """Refuse a network that the method cannot work on."""
        mixing.require_connected(type(self).__name__)
        mixing.require_balanced(type(self).__name__, "Use method='push_pull'.")

    def _start(self, gradients: Floats) -> None:
        """Fill the planes other than the estimates and the steps."""

    def _switch(self, gradients: Floats) -> None:
        """Carry on with a new problem, given its gradients at the present estimates."""

    def _relink(self, layout: Layout, state: Floats, origins: Ints) -> None:
        """Carry over what is kept for each link, from an earlier layout and state."""

    def _restore_invariant(self) -> None:
        """Restore what the method conserves, if it is visibly broken."""

    def _set_steps(self, steps: Floats) -> None:
        self._own(STEP)[:] = steps

    @property
    def _layout(self) -> Layout:
        return self._wiring.layout

    def _own(self, plane: int) -> Floats:
        return self._state[plane, : self._shape[0]]

    def _plane(self, first: int) -> Floats:
        """Of two planes that take turns, the own rows of the current one."""
        return self._own(first + (self._nit.item() & 1))

    @property
    def nit(self) -> int:
        return self._nit.item()

    @property
    def cost(self) -> Cost:
        """The cost in use."""
        return self._survey.cost

    @property
    def step_size(self) -> Floats:
        """The step size now in use for each coordinate, shape (dim,)."""
        return self._state[STEP, 0].copy()

    @exclusive
    def update(
        self,
        *,
        cost: Cost | None = None,
        network: AnyNetwork | None = None,
        constraint: ConvexSet | None = UNCHANGED,
        regularizer: Regularizer | None = UNCHANGED,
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
        regularizer : Regularizer or None, optional
            Likewise.
        step_size : float or array_like, shape (dim,), optional
            A fixed step size, which ends the automatic tuning.
        """
        survey, wiring, (n, dim) = self._survey, self._wiring, self._shape
        if cost is not None and (as_cost("cost", cost).n_agents, cost.dim) != self._shape:
            raise ValueError(f"cost must have n_agents={n} and dim={dim}, got {cost}")
        if network is not None and network is not wiring.network:
            wiring = self._wire(network, survey.cost, wiring.links, wiring)
        if cost is not None or constraint is not UNCHANGED or regularizer is not UNCHANGED:
            survey = self._problem(cost or survey.cost, constraint, regularizer, wiring)
        fixed = None
        if step_size is not None or self._tuner is None:
            fixed = _steps(self.step_size if step_size is None else step_size, survey)
        if survey is not self._survey:
            x = self.x_agents if constraint is UNCHANGED else survey.project(self.x_agents)
            gradients = self._group.all_or_none(
                finite_gradients, survey.cost, x, "the present estimates"
            )
            self._survey = survey
            if self._wiring.faultless:
                self._restore_invariant()
            self._plane(X)[:] = self._layout.to_rows(x)
            self._switch(self._layout.to_rows(gradients))
        if wiring is not self._wiring:
            self._move_to(wiring, np.arange(n), dim)
        self._commit(fixed)

    @exclusive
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
        self._regroup(everyone, network, constraint, origins)

    @exclusive
    def remove_agents(self, agents: ArrayLike, network: Network | None = None) -> None:
        """Let agents leave with their costs. The others keep their order, and close ranks.

        Parameters
        ----------
        agents : int, array_like of int, or of bool with shape (n,)
        network : Network, optional
            The network of those that remain; by default, the links among them.
        """
        kept, present = staying(agents, self._shape[0]), whole(self.network, "remove_agents")
        network = present.subset(kept) if network is None else network
        self._regroup(self.cost._take(kept), network, UNCHANGED, kept)

    def _regroup(
        self, cost: Cost, network: Network, constraint: ConvexSet | None, origins: Ints
    ) -> None:
        """Carry on with other agents: agent i was agent origins[i], or is new if that is -1."""
        for given in self.network, network:
            whole(given, "changing the agents")
        wiring = self._wire(network, cost, self._wiring.links, self._wiring)
        survey = self._problem(cost, constraint, UNCHANGED, wiring)
        grown = 0, cost.dim - self._shape[1]
        steps = np.pad(self.step_size, grown, "minimum")
        steps = _steps(steps.min() if self._tuner and not survey.separable else steps, survey)
        x = survey.project(np.pad(np.vstack([self.x_agents, self.x]), [(0, 0), grown])[origins])
        gradients = finite_gradients(cost, x, "the present estimates")

        self._survey, self._start_size = survey, np.pad(self._start_size, grown)
        self._move_to(wiring, origins, cost.dim, x)
        self._own(STEP)[:] = steps
        self._switch(self._layout.to_rows(gradients))
        self._restore_invariant()
        self._commit(None if self._tuner else steps)

    def _move_to(self, wiring: Wiring, origins: Ints, dim: int, x: Floats | None = None) -> None:
        old, before, n = self._layout, self._state, len(origins)
        state = np.zeros((len(before), wiring.layout.n_rows, dim))
        moved = wiring.layout.to_rows(origins)
        kept = np.flatnonzero(moved >= 0)
        rows = moved[kept] if old.row_of is None else old.row_of[moved[kept]]
        state[:, kept, : before.shape[2]] = before[:, rows]
        self._wiring, self._state, self._shape = wiring, state, (n, dim)
        if x is not None:
            self._plane(X)[:] = wiring.layout.to_rows(x)
        self._relink(old, before, origins)

    def _wire(
        self, network: AnyNetwork, cost: Cost, links: Links | None, earlier: Wiring | None
    ) -> Wiring:
        mixing = mixing_of(network, cost.n_agents, "cost", split=True)
        self._require(mixing)
        per_link = links is not None or self._mailboxes
        n_rows = cost.n_agents + 2 * per_link * mixing.weights.nnz
        checks.fits_in_memory(
            8 * (2 * self._kernels.PLANES + 6) * n_rows * cost.dim, f"solving {cost}"
        )
        parts, own = len(self._kernels.SENT[0]), self._mailboxes
        mail = Mail(cost.dim, cost.dim, parts, hold=own, mailboxes=own)
        return Wiring(network, links, mail, self.nit, earlier)

    def _problem(
        self,
        cost: Cost,
        constraint: ConvexSet | None,
        regularizer: Regularizer | None,
        wiring: Wiring,
    ) -> Survey:
        constraint = self._survey.constraint if constraint is UNCHANGED else constraint
        regularizer = self._survey.regularizer if regularizer is UNCHANGED else regularizer
        if regularizer is not None and not self._takes_regularizer:
            raise ValueError(
                f"{type(self).__name__} takes no regularizer, got {checks.describe(regularizer)}; "
                "on a balanced network use method='nids' or 'gradient_tracking'"
            )
        parts = checked_constraint(constraint, cost.dim), checked_regularizer(regularizer, cost.dim)
        return Survey(cost, *parts, group=wiring.mixing.group, n_total=wiring.mixing.n_total)

    def _commit(self, fixed: Floats | None) -> None:
        self._batch, self._tuner = 1, Tuner(self) if fixed is None else None
        self._link()
        self._next_review = self.nit if fixed is None else self.nit + _INVARIANT_CHECK_EVERY
        if fixed is not None:
            self._set_steps(fixed)

    def _link(self) -> None:
        """Gather the addresses that the kernels take, together with the objects behind them."""
        layout, gradient, operator = self._layout, self.cost._c_gradient, self._survey.operator
        if self._tuner and self._tuner.watch:
            gradient = self._tuner.watch.around(gradient)
        if layout.order is not None:
            gradient = renumber(gradient, layout.order, self._shape[1])
        averaging = layout.block if self._wiring.mixing.row_stochastic else layout.averaging_block
        starts = layout.link_starts if isinstance(layout, LinkLayout) else np.zeros(1, np.int64)
        weights = layout.block.address, averaging.address
        handles = weights, gradient.handle, operator.handle if operator else (0, 0)
        self._rounds = Rounds(
            self._state,
            self._nit,
            table.build(self._state, layout.n_own, *handles, self._options, starts),
            table.halves(self._kernels),
            np.array(self._kernels.SENT, np.int64),
            np.array(self._kernels.ALTERNATING, np.int64),
            self._wiring.channel,
            (layout, gradient, operator, starts, self._options),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_rounds"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    def _read(self, out: Floats) -> Floats:
        return self._layout.to_agents(self._plane(X), out)

    def _send(self) -> int:
        return self._rounds.send()

    def _sent(self) -> list[Floats]:
        return [self._state[plane] for plane in self._kernels.SENT[self.nit & 1]]

    def _receive(self) -> int:
        return self._rounds.receive()

    def _run(self, rounds: int) -> None:
        fault = self._run_split(rounds) if self._wiring.exchange else self._rounds.run(rounds)
        if fault:
            self._fail(fault)

    def _fail(self, fault: int) -> None:
        raise_unless_diverged(fault)
        if self._tuner is None or not self._tuner.retreat(self):
            remedy = "Check that the cost is convex, with a finite gradient wherever it is feasible"
            if self._tuner is None:
                remedy = "Use a smaller step_size, or leave it out"
            raise DivergenceError(f"Diverged in round {self.nit + 1}. {remedy}.")

    def _errors(self, x: Floats, curvature: Curvature | None) -> tuple[Errors, Curvature]:
        return self._survey.errors(x, curvature, start=self._start_size, nonsmooth=self._nonsmooth)

    def _review(self) -> None:
        if self._wiring.faultless:
            self._restore_invariant()
        if self._tuner is None:
            self._next_review = self.nit + _INVARIANT_CHECK_EVERY
        else:
            self._tuner.review(self)


def _steps(step_size: ArrayLike, survey: Survey) -> Floats:
    steps = checks.floats("step_size", step_size)
    if steps.ndim:
        checks.has_shape("step_size", steps, (survey.cost.dim,))
    checks.positive("step_size", steps.min())
    if steps.min() < steps.max() and not survey.separable:
        raise ValueError(
            "step_size must be one number unless the constraint and the regularizer treat each "
            "coordinate by itself, got one for each coordinate"
        )
    return steps


def finite_gradients(cost: Cost, x: Floats, where: str) -> Floats:
    gradients = cost._gradients(x)
    checks.all_finite(f"the gradient of cost at {where}", gradients)
    return gradients
