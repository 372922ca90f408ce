"""The base of every first-order method, built-in or a user's."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._problem.faults import raise_unless_diverged
from flockopt._problem.problem import Problem
from flockopt._running.group import ALONE
from flockopt._running.run import Judgement
from flockopt._running.stepper import DivergenceError
from flockopt._stored import Record
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._arrays import Arrays
from flockopt.decentralized._names import names_of
from flockopt.decentralized._solver import Solver, finite_gradients
from flockopt.decentralized._stopping import GatedTest
from flockopt.decentralized._tuner import Review, Tuner
from flockopt.network._links import Links, Mail, checked_links
from flockopt.network._network import AnyNetwork, Network, mixing_of
from flockopt.network._steppers import WiredStepper
from flockopt.network._wiring import Wiring
from flockopt.regularizers._regularizer import Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.costs.adapters import renumber
from flockopt_core.costs.handle import CFunction
from flockopt_core.decentralized.rounds import Rounds
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.outcomes import Outcome

# Rounding in a huge transient, such as one absurd reading, stays in a conserved sum for ever and
# would shift the answer. In an ordinary run it never reaches this fraction of the terms.
DRIFT = 1e-11
_DRIFT_CHECK_EVERY = 4096
_FORGETTING = 0.8  # Of the peak, at each check: drift shows only once the transient has died down.


class FirstOrderMethod(WiredStepper, Solver):
    """The base of the methods that mix vectors with their neighbours. Subclass it to add your own.

    A subclass names its arrays, and gives the two halves of a round as static methods, in NumPy or
    jitted: ``send(now, new)``, which it may leave out, and ``receive(now, heard, new)``. It then
    works in `minimize`, with `Links`, in `nodes.SolverNode`, under MPI and in a pickle. The
    manual's page on extending has the details.

    Parameters
    ----------
    cost, network, constraint, regularizer, x0, step_size, links
        As for `GradientTracking`.
    **parameters : float
        Those that the subclass declares.

    Attributes
    ----------
    state : tuple of str
        Arrays that carry over, beside ``x``. Each round reads ``now.name`` and fills ``new.name``.
    sent : tuple of str
        Arrays that go to the neighbours: state, or others, which `send` fills in ``now``.
        ``heard.name`` is the weighted sum of what came.
    constants, scratch : tuple of str
        Arrays that only `start` writes, and arrays whose contents last for one round.
    parameters : dict of str to float
        Keyword options with their defaults, which the halves read as ``now.name``.
    per_link : tuple of str
        Arrays with a row for each link, and not for each agent.
    pulled : tuple of str
        Sent arrays that are mixed with each row of the weights scaled to sum to one.
    weights : {"doubly_stochastic", "symmetric", "column_stochastic"}
        What the method needs of the network.

    Examples
    --------
    >>> import flockopt as fo
    >>> class Diffusion(fo.FirstOrderMethod):
    ...     sent = ("proposal",)
    ...
    ...     @staticmethod
    ...     def send(now, new):
    ...         now.gradient(now.x, out=now.proposal)
    ...         now.proposal[:] = now.x - now.step * now.proposal
    ...
    ...     @staticmethod
    ...     def receive(now, heard, new):
    ...         new.x[:] = heard.proposal
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-5.0]])
    >>> Diffusion(cost, fo.Network.path(2), step_size=0.5).step(60).ravel()
    array([3., 3.])
    """

    state: ClassVar[tuple[str, ...]] = ()
    sent: ClassVar[tuple[str, ...]] = ()
    constants: ClassVar[tuple[str, ...]] = ()
    scratch: ClassVar[tuple[str, ...]] = ()
    parameters: ClassVar[Mapping[str, float]] = {}
    per_link: ClassVar[tuple[str, ...]] = ()
    pulled: ClassVar[tuple[str, ...]] = ()
    weights: ClassVar[str] = "doubly_stochastic"
    send: ClassVar[Any] = None
    receive: ClassVar[Any] = None

    _nonsmooth: ClassVar[bool] = False  # Whether the method is meant for costs with kinks.
    _usual_advice: ClassVar[str] = (
        "If the residual has stopped falling, check that a minimiser exists. For badly conditioned "
        "data use method='newton', and for a cost with kinks method='dual_averaging'."
    )
    _tracking: ClassVar[tuple[str, ...]] = ()  # A tracker of the mean gradient, and the own one.
    _switch: ClassVar[Any] = None  # A method that is called after the problem has changed.
    _rounds: Rounds
    _tuner: Tuner | None = None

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
        **parameters: float,
    ) -> None:
        self._set_up(cost, network, constraint, regularizer, links, parameters, 0)
        cost = self.cost
        fixed = None if step_size is None else _steps(step_size, self._problem)
        if x0 is None and fixed is None:
            places = [x for x in self._group.gather(cost._rough_location()) if x is not None]
            x0 = np.median(places, axis=0) if places else None
        x = self._start_from(x0, self._wiring.mixing)
        self._group.all_or_none(finite_gradients, cost, x, "x0")
        self._start_size = self._group.greatest(abs(x).max(axis=0))
        self._begin(x, fixed)
        if fixed is None:
            self._review()

    def start(self, now: Any) -> None:
        """Fill the state and constants that do not start at zero, given the start ``now.x``.

        It runs as Python, and again with the state zeroed whenever agents join or leave.
        """

    def tuned_step(self, review: Review) -> float:
        """The step size to use until the next review, if the user gives none.

        `review` has ``steepest``, the greatest curvature of any agent's cost; ``least`` and
        ``greatest``, those of the mean cost; and the weights' ``gap`` and ``lowest`` eigenvalue.
        """
        if not self._wiring.mixing.symmetric:
            return review.directed_step
        return min(1.0, 1.0 + review.lowest) / (2 * review.steepest)

    def _link(self, links: Ints) -> None:
        """Fill in what is kept for these new links."""

    def _admit(self) -> None:
        """Carry on after agents have joined or left, with no more known of the method."""
        for name in self._arrays.names.state[1:]:
            self._now[name][:] = 0.0
        self._restart()

    def _restore_invariant(self) -> None:
        """Restore what the method conserves, if it has drifted."""

    def _set_steps(self, steps: Floats) -> None:
        self._now["step"][:] = steps

    @property
    def _now(self) -> dict[str, Floats]:
        return self._arrays.views[self._rounds.nit & 1]

    @property
    def step_size(self) -> Floats:
        """The step size now in use for each coordinate, shape (dim,)."""
        return self._now["step"][0].copy()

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
        with self._lock:
            problem, wiring = self._revised(cost, constraint, regularizer), self._wiring
            if network is not None:
                network = self._same_agents(network, problem)
                if network is not wiring.network:
                    wiring = self._wire(network, problem.cost, wiring.links, wiring)
            same_operator = problem.operator is self._problem.operator
            if wiring is self._wiring and same_operator and step_size is None:
                self._replace_cost(problem)
                return
            fixed = None
            if step_size is not None or self._tuner is None:
                fixed = _steps(self.step_size if step_size is None else step_size, problem)
            x = self.x_agents if same_operator else problem.project(self.x_agents)
            self._carry_on(problem, wiring, np.arange(len(x)), x, fixed)

    def _replace_cost(self, problem: Problem) -> None:
        """The update that a control loop makes in every tick."""
        earlier, tuner, alone = self._problem, self._tuner, problem.group is ALONE
        if problem is earlier:
            return
        cost = problem.cost
        function = self._tried(cost) if alone else problem.group.all_or_none(self._tried, cost)
        review = tuner.follow(problem, self._rounds.nit, self._around) if tuner else None
        self._problem = problem
        if type(cost) is not type(earlier.cost) or not alone:  # It may take far longer.
            self._batch = 1
        fallen = self._rounds.adopt_gradient()
        if self._switch:
            self._switch()
        if review or (fallen if alone else not problem.group.all(not fallen)):
            self._check_invariant()
        if review is False:
            self._retune(None)
        elif tuner:
            if tuner.watch:
                self._rounds.use_gradient(tuner.watch.around(function))
            self._adopt(review)

    def _tried(self, cost: Cost) -> CFunction:
        """A cost's gradient function, once it has given finite gradients at the estimates."""
        function = cost._c_gradient if self._in_order else self._gradient_of(cost)
        if fault := self._rounds.try_gradient(function):
            raise_unless_diverged(fault)
            finite_gradients(cost, self.x_agents, "the present estimates")
            raise ValueError("the gradient of cost at the present estimates must be finite")
        return function

    def _around(self) -> tuple[Floats, Floats]:
        return self.x_agents, self._layout.to_agents(self._rounds.gradients)

    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        wiring = self._wire(network, problem.cost, self._wiring.links, self._wiring)
        grown = 0, problem.cost.dim - self._shape[1]
        steps = np.pad(self.step_size, grown, "minimum")
        steps = _steps(steps.min() if self._tuner and not problem.separable else steps, problem)
        self._carry_on(problem, wiring, origins, x, None if self._tuner else steps, steps)

    def _carry_on(
        self,
        problem: Problem,
        wiring: Wiring,
        origins: Ints,
        x: Floats,
        fixed: Floats | None,
        regrouped_steps: Floats | None = None,
    ) -> None:
        """Make any change, of which all but the gradients has been checked."""
        where, changed = "the present estimates", problem is not self._problem
        self._group.all_or_none(finite_gradients, problem.cost, x, where)
        self._problem, self._shape, new_links = problem, x.shape, origins[:0]
        if wiring is not self._wiring:
            earlier = self._arrays
            self._lay_out(wiring, self.nit)
            new_links = self._arrays.carry_over(earlier, origins, wiring.mixing.split)
        self._now["x"][:] = self._layout.to_rows(x)
        self._link(new_links)
        self._use_gradient()
        if regrouped_steps is not None:
            self._start_size = np.pad(self._start_size, (0, x.shape[1] - len(self._start_size)))
            self._now["step"][:] = regrouped_steps
        if changed:
            self._group.all_or_none(self._tried, problem.cost)
            self._rounds.adopt_gradient()
            if self._switch:
                self._switch()
            self._check_invariant()
        if regrouped_steps is not None:
            self._admit()
        self._retune(fixed)

    def _set_up(
        self,
        cost: Cost,
        network: AnyNetwork,
        constraint: ConvexSet | None,
        regularizer: Regularizer | None,
        links: Links | None,
        parameters: Mapping[str, float],
        nit: int,
    ) -> None:
        kind = type(self)
        checks.function(f"{kind.__name__}.receive", kind.receive)
        if kind.send is not None:
            checks.function(f"{kind.__name__}.send", kind.send)
        if unknown := sorted(set(parameters) - set(names_of(kind).parameters)):
            raise TypeError(f"{kind.__name__} got an unexpected keyword argument {unknown[0]!r}")
        given = {**self.parameters, **parameters}
        self._parameters = {name: checks.number(name, value) for name, value in given.items()}
        self._shape = as_cost("cost", cost).n_agents, cost.dim
        wiring = self._wire(network, cost, checked_links(links, network, cost._axes.rows), None)
        self._problem = self._posed(cost, wiring.mixing, constraint, regularizer)
        self._lay_out(wiring, nit)

    def _wire(
        self, network: AnyNetwork, cost: Cost, links: Links | None, earlier: Wiring | None
    ) -> Wiring:
        mixing, names = mixing_of(network, cost.n_agents, "cost", split=True), names_of(type(self))
        mixing.require(type(self).__name__, self.weights, "Use method='push_pull'.")
        n_rows = cost.n_agents + 2 * (links is not None or names.mailboxes) * mixing.weights.nnz
        planes = 3 * len(names.arrays) + 6  # With a review's copies.
        checks.fits_in_memory(8 * planes * n_rows * cost.dim, f"solving {cost}")
        own = names.mailboxes
        mail = Mail(cost.dim, cost.dim, len(names.sent), hold=own, mailboxes=own)
        return Wiring(network, links, mail, self.nit if earlier else 0, earlier)

    def _lay_out(self, wiring: Wiring, nit: int) -> None:
        arrays = Arrays(names_of(type(self)), wiring, self._shape[1], self._tracking)
        arrays.use([type(self).send, type(self).receive], self._round_parameters(wiring))
        self._arrays, self._in_order = arrays, wiring.layout.order is None
        self._use(wiring, arrays.rounds, nit)

    def _round_parameters(self, wiring: Wiring) -> dict[str, float]:
        return self._parameters

    def _gradient_of(self, cost: Cost) -> CFunction:
        order = self._wiring.layout.order
        return cost._c_gradient if order is None else renumber(cost._c_gradient, order, cost.dim)

    def _watched(self, function: CFunction) -> CFunction:
        return self._tuner.watch.around(function) if self._tuner and self._tuner.watch else function

    def _use_gradient(self) -> None:
        self._rounds.use_operator(self._problem.operator)
        self._rounds.use_gradient(self._gradient_of(self.cost))

    def _begin(self, x: Floats, fixed: Floats | None) -> None:
        self._now["x"][:] = self._layout.to_rows(x)
        self._now["step"][:] = 0.0 if fixed is None else fixed
        self._use_gradient()
        self._restart()
        self._retune(fixed)

    def _start_again(self, network: AnyNetwork, x: Floats | None = None) -> None:
        """In round 0, for a node: from the present estimates, or from x."""
        x, steps = self.x_agents if x is None else x, self.step_size
        self._tried(self.cost)
        self._lay_out(self._wire(network, self.cost, None, None), 0)
        self._begin(x, steps)

    def _restart(self) -> None:
        self._group.all_or_none(self._arrays.start, self.start)

    def _retune(self, fixed: Floats | None) -> None:
        """Begin afresh with these steps, or with a review."""
        self._batch, self._tuner = 1, None
        if fixed is None:
            self._tuner = Tuner(self._problem, self._wiring, self.nit, self._nonsmooth)
        else:
            self._set_steps(fixed)
        self._rounds.use_gradient(self._watched(self._gradient_of(self.cost)))
        self._next_review = self.nit + (0 if fixed is None else _DRIFT_CHECK_EVERY)

    def _check_invariant(self) -> None:
        self._rounds.peak[:] *= _FORGETTING
        if self._wiring.faultless:
            self._restore_invariant()

    def _review(self) -> None:
        self._check_invariant()
        if self._tuner is None:
            self._next_review = self.nit + _DRIFT_CHECK_EVERY
            return
        if self._tuner.has_blown_up(self._problem, self.x_agents):
            self._retreat()
        self._adopt(self._tuner.review(self._problem, self.x_agents, self.nit, self._start_size))

    def _adopt(self, review: Review | None) -> None:
        """Act on what the tuner has decided; None leaves the step size as it is."""
        assert self._tuner is not None
        if review is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                steps = self.tuned_step(review) * review.units**2
            if not (np.isfinite(steps).all() and steps.min() > 0):
                raise ValueError(
                    "the cost's curvature is out of the range of a float; rescale its data"
                )
            self._set_steps(steps)
        if self._tuner.wants_checkpoint:
            self._tuner.checkpoint = self._arrays.record()
        self._next_review = self._tuner.due

    def _retreat(self) -> bool:
        checkpoint = self._tuner.retreat() if self._tuner else None
        if checkpoint is not None:
            self._rounds.nit = self._next_review = int(self._group.greatest(self.nit))
            self._arrays.fill(checkpoint)
        return checkpoint is not None

    def _fail(self, fault: int) -> None:
        raise_unless_diverged(fault)
        self._arrays.raise_if_misused(fault, type(self).__name__)
        if fault == Outcome.NOT_FINITE and not self._retreat():
            remedy = (
                "Check that the cost is convex, with a finite gradient wherever it is feasible."
            )
            if self._tuner is None:
                remedy = "Use a smaller step_size, or leave it out."
            if self._wiring.links:
                remedy = f"{self._advice()} Otherwise: {remedy}"
            raise DivergenceError(f"Diverged in round {self.nit + 1}. {remedy}")

    def _advice(self) -> str:
        if not self._wiring.links:
            return self._usual_advice
        exact = (
            "'admm' and 'newton_tracking' are"
            if self._wiring.mixing.symmetric
            else "'newton_tracking' is"
        )
        return f"{self._wiring.advice} With loss and delay, {exact}."

    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        return GatedTest(self._problem, tol, self._start_size, self._nonsmooth, lambda: self.nit)

    def _record(self) -> Record:
        return self._problem_record() | {
            "links": self._wiring.links,
            "parameters": self._parameters,
            "nit": self.nit,
            "traffic": self._wiring.record(self.nit),
            "state": self._arrays.record(),
            "size_at_start": self._start_size,
            "peak_gradients": self._rounds.peak,
            "last_gradients": self._rounds.size,
            "next_review": self._next_review,
            "tuning": self._tuner and self._tuner.record(),
        }

    def _restore(self, nit: int, traffic: Record, state: Record, **record: Any) -> None:
        parts = "cost", "network", "constraint", "regularizer", "links", "parameters"
        self._set_up(**{name: record[name] for name in parts}, nit=nit)
        self._wiring.resume(nit, **traffic)
        self._arrays.fill(state)
        self._start_size, self._next_review = record["size_at_start"], record["next_review"]
        self._rounds.peak[:], self._rounds.size[:] = (
            record["peak_gradients"],
            record["last_gradients"],
        )
        if record["tuning"] is not None:
            self._tuner = Tuner(self._problem, self._wiring, nit, self._nonsmooth)
            self._tuner.resume(**record["tuning"])
        self._rounds.use_operator(self._problem.operator)
        self._rounds.use_gradient(self._watched(self._gradient_of(self.cost)))


def _steps(step_size: ArrayLike, problem: Problem) -> Floats:
    steps = checks.floats("step_size", labels.matched("step_size", step_size, [problem.columns]))
    if steps.ndim:
        checks.has_shape("step_size", steps, (problem.cost.dim,))
    checks.positive("step_size", steps.min())
    if steps.min() < steps.max() and not problem.separable:
        raise ValueError(
            "step_size must be one number unless the constraint and the regularizer treat each "
            "coordinate by itself, got one for each coordinate"
        )
    return steps
