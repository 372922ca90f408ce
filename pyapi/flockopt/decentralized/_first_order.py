"""The base of every first-order method, built-in or a user's."""

import copy
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._problem.accuracy import NOISY, is_noisy
from flockopt._problem.faults import raise_unless_diverged
from flockopt._problem.problem import Problem
from flockopt._running.exclusive import ON_ENTRY, enter
from flockopt._running.group import ALONE
from flockopt._running.run import Judgement
from flockopt._running.stepper import DivergenceError
from flockopt._stored import Filled, Given, Part, Table
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._declaration import Declaration
from flockopt.decentralized._engine import Engine
from flockopt.decentralized._solver import (
    MOST_VARIABLES,
    PROBLEM_ON_NETWORK,
    Solver,
    finite_gradients,
)
from flockopt.decentralized._stopping import GatedTest
from flockopt.decentralized._tuner import Review, Tuner
from flockopt.network._links import Links, checked_links
from flockopt.network._network import AnyNetwork, Network
from flockopt.network._steppers import WiredStepper
from flockopt.network._wiring import TRAFFIC, Wiring
from flockopt.regularizers._regularizer import Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.outcomes import Outcome

_DRIFT_CHECK_EVERY = 4096  # Rounds, with fixed steps. Otherwise each review checks.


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
    _suits_lossy_links = False
    _usual_advice: ClassVar[str] = (
        "If the residual has stopped falling, check that a minimiser exists. For a cost with kinks "
        "use method='dual_averaging'.{or_newton}"
    )
    _engine_type: ClassVar[type[Engine]] = Engine
    _engine: Engine
    _table = PROBLEM_ON_NETWORK | Table(
        links=Given("_engine.wiring.links"),
        parameters=Given("_engine.declaration.parameters"),
        nit="_engine.rounds.nit",  # The next two depend on it.
        traffic=TRAFFIC,
        state="_engine.arrays.snapshot",
        size_at_start=Given("_start_size"),
        peak_gradients=Filled("_engine.rounds.peak"),
        last_gradients=Filled("_engine.rounds.size"),
        next_review="_next_review",
        tuning=Part("_tuner", Tuner.TABLE),
    )

    # Unlike a getter in Python, this adds no call to a tick.
    _problem: Problem = property(attrgetter("_engine.problem"))  # type: ignore[assignment]
    _tuner: Tuner | None = None  # None if the user has fixed the step sizes.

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
        wiring = self._pose(cost, network, constraint, regularizer, links, parameters)
        problem, group = self._problem, wiring.mixing.group
        fixed = None if step_size is None else _steps(step_size, problem)
        if x0 is None and fixed is None:
            places = [x for x in group.gather(problem.cost._rough_location()) if x is not None]
            x0 = np.median(places, axis=0) if places else None
        x = self._start_from(x0, wiring.mixing)
        group.all_or_none(finite_gradients, problem.cost, x, "x0")
        self._start_size = group.greatest(abs(x).max(axis=0))
        self._rebuild(problem, wiring, x, np.zeros(()) if fixed is None else fixed)
        self._engine.start(self.start)
        self._choose_steps(fixed)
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
        if not review.wiring.mixing.symmetric:
            return review.directed_step
        return min(1.0, 1.0 + review.lowest) / (2 * review.steepest)

    @property
    def step_size(self) -> Floats:
        """The step size now in use for each coordinate, shape (dim,)."""
        return self._engine.arrays.now["step"][0].copy()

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
        if ON_ENTRY:
            enter(self)
        with self._lock:
            engine, problem = self._engine, self._revised(cost, constraint, regularizer)
            earlier, wiring = engine.problem, engine.wiring
            if network is not None:
                network = self._same_agents(network, problem)
                if network is not wiring.network:
                    wiring = engine.rewired(network, problem.cost)
            same_operator = problem.operator is earlier.operator
            if wiring is not engine.wiring or not same_operator or step_size is not None:
                fixed = None
                if step_size is not None or self._tuner is None:
                    fixed = _steps(self.step_size if step_size is None else step_size, problem)
                x = self.x_agents if same_operator else problem.project(self.x_agents)
                self._rebuild(problem, wiring, x, self.step_size, origins=np.arange(len(x)))
                self._choose_steps(fixed)
                return
            if problem is earlier:
                return

            # Only the cost is new, as in every tick of a control loop, so nothing is rebuilt.
            if problem.group is ALONE:
                engine.try_cost(problem.cost)
            else:
                problem.group.all_or_none(engine.try_cost, problem.cost)
            if type(problem.cost) is not type(earlier.cost) or problem.group is not ALONE:
                self._batch = 1  # Its rounds may take far longer.
            if self._tuner is None:
                engine.adopt_cost(problem)
            elif self._tuner.adopt_cost(problem, self.tuned_step):
                self._next_review = self._tuner.due
            else:
                self._choose_steps(None)

    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        wiring = self._engine.rewired(network, problem.cost)
        new_variables = 0, problem.cost.dim - self._shape[1]
        steps = np.pad(self.step_size, new_variables, "minimum")
        steps = _steps(steps.min() if self._tuner and not problem.separable else steps, problem)

        # The user's `start` may raise, so the earlier engine is kept until it has run.
        earlier, shape = self._engine, self._shape
        self._engine = copy.copy(earlier)
        try:
            self._rebuild(problem, wiring, x, steps, origins)
            self._engine.regroup(self.start)
        except BaseException:
            self._engine, self._shape = earlier, shape
            self._use(earlier.wiring, earlier.rounds, earlier.rounds.nit)
            raise
        self._start_size = np.pad(self._start_size, new_variables)
        self._choose_steps(None if self._tuner else steps)

    def _start_again(self, network: AnyNetwork) -> None:
        """For a node: go back to round 0, on these links."""
        engine, steps = self._engine, self.step_size
        engine.try_cost(self.cost)
        wiring = engine.declaration.wire(network, self.cost)
        self._rebuild(engine.problem, wiring, engine.restart_point(), steps)
        engine.start(self.start)
        self._choose_steps(steps)

    def _restore(self, **record: Any) -> None:
        given = self._table.given(record)
        self._start_size = given.pop("size_at_start")
        wiring = self._pose(**given)
        self._rebuild(self._problem, wiring, np.zeros(self._shape), np.zeros(()))
        if record["tuning"] is not None:
            self._choose_steps(None)
        self._table.load(self, record)

    def _pose(
        self,
        cost: Cost,
        network: AnyNetwork,
        constraint: ConvexSet | None,
        regularizer: Regularizer | None,
        links: Links | None,
        parameters: Mapping[str, float],
    ) -> Wiring:
        """Check the method and its problem, and make the engine. Returns the wiring for it."""
        declaration = Declaration(self, parameters)
        self._shape = as_cost("cost", cost).n_agents, cost.dim
        wiring = declaration.wire(network, cost, checked_links(links, network, cost._axes.rows))
        problem = self._posed(cost, wiring.mixing, constraint, regularizer)
        self._engine = self._engine_type(declaration, problem)
        return wiring

    def _rebuild(
        self,
        problem: Problem,
        wiring: Wiring,
        x: Floats,
        steps: Floats,
        origins: Ints | None = None,
    ) -> None:
        """`Engine.rebuild`, after which `step` runs the new rounds."""
        engine, changed = self._engine, problem is not self._problem
        engine.rebuild(problem, wiring, x, steps, origins)
        self._shape = x.shape
        self._use(wiring, engine.rounds, engine.rounds.nit)
        if changed:
            problem.group.all_or_none(engine.try_cost, problem.cost)
            engine.adopt_cost(problem, check=True)

    def _choose_steps(self, fixed: Floats | None) -> None:
        """Use these step sizes from now on, or else begin the tuning afresh."""
        self._batch, self._tuner = 1, None
        if fixed is None:
            self._tuner = Tuner(self._engine, self._start_size, self._nonsmooth)
        else:
            self._engine.set_steps(fixed, tuned=False)
        self._next_review = self.nit + (0 if fixed is None else _DRIFT_CHECK_EVERY)

    def _review(self) -> None:
        self._engine.check_invariant()
        if self._tuner is None:
            self._next_review = self.nit + _DRIFT_CHECK_EVERY
        else:
            self._tuner.review(self.tuned_step)
            self._next_review = self._tuner.due

    def _fail(self, fault: int) -> None:
        raise_unless_diverged(fault)
        self._engine.arrays.raise_if_misused(fault, type(self).__name__)
        if fault != Outcome.NOT_FINITE:
            return
        if self._tuner and self._tuner.roll_back():
            self._next_review = self.nit
            return
        remedy = "Check that the cost is convex, with a finite gradient wherever it is feasible."
        if self._tuner is None:
            remedy = "Use a smaller step_size, or leave it out."
        if self._wiring.links:
            remedy = f"{self._advice()} Otherwise: {remedy}"
        raise DivergenceError(f"Diverged in round {self.nit + 1}. {remedy}")

    def _advice(self) -> str:
        wiring, has_few_variables = self._wiring, self._shape[1] <= MOST_VARIABLES
        if is_noisy(self._problem, self.x):
            return NOISY
        if not wiring.links:
            or_newton = " For badly conditioned data use method='newton'."
            return self._usual_advice.format(or_newton=or_newton if has_few_variables else "")
        exact = []
        if wiring.mixing.symmetric and wiring.links._go_both_ways and not self._suits_lossy_links:
            exact.append("'admm'")
        if has_few_variables:
            exact.append("'newton_tracking'")
        if not exact:
            return wiring.advice
        verb = "are" if len(exact) > 1 else "is"
        return f"{wiring.advice} With loss and delay, {' and '.join(exact)} {verb} exact."

    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        return GatedTest(self._problem, tol, self._start_size, self._nonsmooth, lambda: self.nit)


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
