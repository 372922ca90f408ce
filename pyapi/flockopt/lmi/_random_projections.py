"""The stepper for matrix inequalities."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._problem.faults import raise_unless_diverged
from flockopt._running.exclusive import exclusive
from flockopt._running.stepper import DivergenceError, NetworkStepper
from flockopt._stored import Filled, Given, Record, Table
from flockopt.lmi import _constraints, _objective
from flockopt.lmi._geometry import Geometry, norms
from flockopt.lmi._objective import Convex, Linear, Objective
from flockopt.lmi._polyak import check_relaxation
from flockopt.network._network import Network, in_order, labels_of, mixing_of
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.lmi.rounds import Rounds
from flockopt_core.network.mixing import Block
from flockopt_core.support.arrays import Floats, Ints

METHODS = ("adaptive", "plain")
OVER_RELAXATION = 1.8  # Plain steps only ever approach the boundary from outside.

# The first margin, and the first step along the objective, as shares of the problem's size.
_FIRST_MARGIN, _FIRST_STEP = 0.1, 0.003
_STEP_CHANGE = 0.35, 3.0  # The least and the greatest factor of one review.
_MOST_REMEMBERED = 256  # An agent searches its memory at each step.


_METRIC = Table(basis="basis", left_inverse="left_inverse", units="units")


class RandomProjections(NetworkStepper):
    """In each round, an agent steps toward one of its constraints, drawn at random.

    Parameters
    ----------
    F0, F, c, network, owners, constraint, x0, method, step_size, relaxation, seed
        As for `solve`.
    allow_disconnected : bool, default False
        Accept networks that connect the agents only over time.

    Examples
    --------
    >>> import flockopt as fo
    >>> solver = fo.lmi.RandomProjections([[[2.0]], [[-3.0]]], [[[[-1.0]]], [[[1.0]]]], seed=0)
    >>> bool(2 <= solver.step(100).item() <= 3), solver.violation
    (True, 0.0)
    """

    _table = Table(
        inequalities=Given("_constraints", _constraints.INEQUALITIES.save),
        c=Given("_objective", lambda objective: objective.given),
        network=Given("_network"),
        owners=Given(lambda self: owners_of(self._rounds.first, self._rounds.held)),
        constraint=Given("_geometry.set"),
        method=Given(lambda self: "adaptive" if self._adaptive else "plain"),
        step_size=Given("_fixed_step"),
        relaxation=Given("_relaxation"),
        allow_disconnected=Given("_allow_disconnected"),
        metric=Given("_geometry", _METRIC.save),
        random_keys=Given("_rounds.keys"),
        nit=Given("nit"),
        x_agents=Given("x_agents"),
        recently_violated=Table(
            constraint=Filled(lambda self: self._rounds.memory[:, 0]),
            round=Filled(lambda self: self._rounds.memory[:, 1]),
        ),
        tuning=Table(
            step="_step",
            margin="_margin",
            length="_length",
            last_value="_last_value",
            restarted_at="_restarted_at",
            next_review="_next_review",
        ),
    )

    def __init__(
        self,
        F0: Any,
        F: Any,
        c: Any = None,
        network: Network | None = None,
        *,
        owners: ArrayLike | None = None,
        constraint: ConvexSet | None = None,
        x0: ArrayLike | None = None,
        method: str = "adaptive",
        step_size: float | None = None,
        relaxation: float | None = None,
        allow_disconnected: bool = False,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        self._constraints = constraints = _constraints.read(F0, F)
        columns = labels.first(map(labels.columns_of, (c, constraint, x0)))
        agents = labels.of_agents(labels_of(network), _objective.agents_of(c))
        self._axes = labels.Axes([agents, columns])
        self._configure(c, network, method, step_size, relaxation, allow_disconnected)
        n, dim = self._shape
        shares = _share_out(owners, n, constraints.count)
        precondition = self._adaptive and not isinstance(self._objective, Convex)
        convex_set = checked_constraint(constraint, dim, columns)
        self._geometry = Geometry.fitted(constraints, convex_set, precondition)
        start = checks.points("x0", np.zeros(dim) if x0 is None else x0, self._shape, self._axes)
        n_total, own = (network._mixing.n_total, network._mixing.ids[:n]) if network else (1, [0])
        keys = checks.generator(seed).integers(2**64, size=n_total, dtype=np.uint64)[own]
        self._place(*shares, keys, self._geometry.project(start), 0)
        self._restart()

    def _configure(
        self,
        c: Any,
        network: Network | None,
        method: str,
        step_size: float | None,
        relaxation: float | None,
        allow_disconnected: bool,
    ) -> None:
        n = 1 if network is None else getattr(network, "n_agents", 1)
        self._shape = n, dim = n, self._constraints.dim
        self._allow_disconnected = checks.flag("allow_disconnected", allow_disconnected)
        self._network = network
        self._block = Block([0, 1], [0], [1.0], 1) if network is None else self._accept(network)
        self._objective: Objective | None = (
            None if c is None else _objective.read(c, n, dim, self._axes)
        )
        self._adaptive = checks.option("method", method, METHODS) == "adaptive"
        self._fixed_step = None if step_size is None else checks.positive("step_size", step_size)
        if c is None and step_size is not None:
            raise ValueError("step_size is for the objective, but c is None")
        usual = OVER_RELAXATION if self._adaptive and c is None else 1.0
        self._relaxation = usual if relaxation is None else check_relaxation(relaxation)

    def _place(self, first: Ints, held: Ints, keys: Any, x_agents: Floats, nit: int) -> None:
        """Give each agent its constraints, its random key and its estimate."""
        (n, dim), most_held = self._shape, int(np.diff(first).max())
        slots = min(2 * dim + 2, most_held, _MOST_REMEMBERED) if self._adaptive else 0
        self._rounds = Rounds(first, held, keys, self._block.n_rows, dim, slots)
        self._rounds.nit, self._rounds_per_pass = nit, max(most_held, 1)
        self._rounds.current[:n] = x_agents

    def _construct(
        self,
        inequalities: Record,
        owners: Ints,
        constraint: ConvexSet | None,
        metric: Record,
        random_keys: Any,
        nit: int,
        x_agents: Floats,
        **settings: Any,
    ) -> None:
        self._constraints = _constraints.INEQUALITIES.build(_constraints.Constraints, inequalities)
        self._configure(**settings)
        self._geometry = _METRIC.build(partial(Geometry, constraint), metric)
        self._place(*_share_out(owners, len(x_agents), len(owners)), random_keys, x_agents, nit)
        self._set_descent()

    def _start_again(self, network: Any) -> None:
        """For a node: go back to round 0, on these links."""
        rounds, x_agents = self._rounds, self.x_agents
        self._network, self._block = network, self._accept(network)
        self._place(rounds.first, rounds.held, rounds.keys, x_agents, 0)

    @property
    def nit(self) -> int:
        return self._rounds.nit

    @property
    def violation(self) -> float:
        """The largest eigenvalue of any constraint that fails at `x`, or 0 if none does."""
        return self._constraints.violation(self.x)

    @exclusive
    def update(
        self,
        *,
        F0: Any = None,
        F: Any = None,
        c: Any = None,
        network: Network | None = None,
        restart: bool = False,
    ) -> None:
        """Replace the data, the objective or the network, and carry on from the present estimates.

        Parameters
        ----------
        F0, F : optional
            Both or neither: as many constraints as before, of as many variables.
        c : array_like or Cost, optional
            A new objective of the same kind.
        network : Network, optional
            A new network of the same agents.
        restart : bool, default False
            Take long steps again. Leave it off while errors in the data die away, and turn it on
            when the optimum has moved.
        """
        constraints, objective, block = self._constraints, self._objective, self._block
        if (F0 is None) != (F is None):
            raise ValueError("F0 and F must be given together")
        if F0 is not None:
            new = _constraints.read(F0, F)
            if (new.count, new.dim) != (constraints.count, constraints.dim):
                raise ValueError(
                    f"F must have {constraints.count} constraints of {constraints.dim} variables, "
                    f"got {new.count} of {new.dim}"
                )
            constraints = new
        axes = self._axes
        if c is not None:
            axes = labels.merged([axes, [_objective.agents_of(c), labels.columns_of(c)]])
            objective = _objective.read(c, self._shape[0], constraints.dim, axes)
            if type(objective) is not type(self._objective):
                raise ValueError("c must be of the kind that the solver was set up with")
        if network is not None:
            network = in_order(network, labels_of(self._network), axes.rows)
            block = self._accept(network)
        restart = checks.flag("restart", restart)
        self._constraints, self._objective, self._block = constraints, objective, block
        self._network, self._axes = self._network if network is None else network, axes
        if restart:
            self._restart()
        elif c is not None:
            self._set_descent()
            self._last_value = math.nan

    def _accept(self, network: Network) -> Block:
        mixing = mixing_of(network, self._shape[0], "the solver")
        mixing.require_averaging("RandomProjections", self._allow_disconnected)
        return mixing.block

    def _slope(self, z: Floats) -> float:
        assert self._objective is not None
        return float(norms(self._geometry.slopes(self._objective.gradient(z))))

    def _set_descent(self) -> None:
        self._descent = None
        if isinstance(self._objective, Linear):
            self._descent = self._geometry.move(self._geometry.slopes(self._objective.c))

    def _restart(self) -> None:
        """Take the scale of steps from the problem as it is around the present estimates."""
        z, geometry = self.x, self._geometry
        self._restarted_at, self._batch, self._last_value = self.nit, 1, math.nan
        self._length = self._geometry.distance(self._constraints, z)
        if self._objective is not None or not self._length:
            typical = self._constraints.typical_reach(z) * geometry.unit_length
            self._length = max(self._length, typical) or geometry.length(z) or 1.0
        self._margin = (
            _FIRST_MARGIN * self._length if self._adaptive and self._objective is None else 0.0
        )
        self._step = 0.0
        self._set_descent()
        if self._objective is not None:
            per_agent = self._slope(z) / (self._shape[0] if self._descent is None else 1)
            first = (_FIRST_STEP if self._adaptive else 1.0) * self._length / (per_agent or 1.0)
            self._step = self._fixed_step or min(first, self._objective.longest_step(self.x_agents))
            self._last_value = self._objective.value(z)
        self._schedule()

    def _schedule(self) -> None:
        interval = max(2 * self._rounds_per_pass, 200, (self.nit - self._restarted_at) // 2)
        self._next_review = self.nit + interval if self._adaptive else math.inf

    def _review(self) -> None:
        x = self.x_agents
        z = x.mean(axis=0)
        distance = self._geometry.distance(self._constraints, z)
        if self._objective is None:
            if distance or len(x) > 1:  # The feasible set may be too thin for the margin.
                self._margin /= 3
        elif self._fixed_step is None:
            # A constant step leaves the estimates jittering outside the feasible set. Shorten it
            # once the progress of the objective is small beside what that jitter is worth.
            value, slope = self._objective.value(z), self._slope(z)
            stride = self._step * slope / (len(x) if self._descent is None else 1)
            jitter = slope * max(distance + self._geometry.length(x - z), stride)
            progress = self._last_value - value
            factor = (
                np.clip(progress / (2 * jitter), *_STEP_CHANGE)
                if jitter and not math.isnan(progress)
                else 1
            )
            self._step = min(self._step * float(factor), self._objective.longest_step(x))
            self._last_value = value
        self._schedule()

    def _run(self, rounds: int) -> None:
        self._pose()
        if fault := self._rounds.run(rounds):
            self._fail(fault)

    def _pose(self) -> None:
        """Give the rounds the problem and the steps as they are now."""
        objective, geometry = self._objective, self._geometry
        self._rounds.pose(
            self._block,
            self._constraints.system,
            geometry.inverse,
            self._relaxation,
            self._margin,
            geometry.handle,
            objective.cost._c_gradient.handle if isinstance(objective, Convex) else (0, 0),
            self._descent,
            self._step,
            not self._adaptive or self._fixed_step is not None,
        )

    def _fail(self, fault: int) -> None:
        raise_unless_diverged(fault)
        raise DivergenceError(f"Diverged in round {self.nit + 1}. Use a smaller step_size.")

    def _read(self, out: Floats) -> Floats:
        out[...] = self._rounds.current[: len(out)]
        return out


def owners_of(first: Ints, held: Ints) -> Ints:
    """The inverse of `_share_out`."""
    return np.repeat(np.arange(len(first) - 1), np.diff(first))[np.argsort(held)]


def _share_out(owners: ArrayLike | None, n_agents: int, count: int) -> tuple[Ints, Ints]:
    """Where each agent's constraints start in a list of them all, and that list."""
    if owners is None:
        return np.arange(n_agents + 1) * count // n_agents, np.arange(count)
    agents = checks.whole_numbers("owners", owners, (count,), n_agents)
    held = np.argsort(agents, kind="stable")
    return np.searchsorted(agents[held], np.arange(n_agents + 1)), held
