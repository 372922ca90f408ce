"""The stepper for matrix inequalities."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._problem.faults import raise_unless_diverged
from flockopt._running.exclusive import exclusive
from flockopt._running.stepper import DivergenceError, NetworkStepper
from flockopt.lmi import _constraints, _objective
from flockopt.lmi._geometry import Geometry, norms
from flockopt.lmi._objective import Convex, Linear, Objective
from flockopt.lmi._polyak import check_relaxation
from flockopt.network._network import Network, mixing_of
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.arrays import Floats, Ints
from flockopt_core.lmi.rounds import Rounds
from flockopt_core.network import Block

METHODS = ("adaptive", "plain")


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
        n = 1 if network is None else getattr(network, "n_agents", 1)
        self._shape = n, dim = n, constraints.dim
        self._allow_disconnected = checks.flag("allow_disconnected", allow_disconnected)
        self._block = Block([0, 1], [0], [1.0], 1) if network is None else self._accept(network)
        self._objective: Objective | None = None if c is None else _objective.read(c, n, dim)
        self._adaptive = checks.option("method", method, METHODS) == "adaptive"
        self._fixed_step = None if step_size is None else checks.positive("step_size", step_size)
        if c is None and step_size is not None:
            raise ValueError("step_size is for the objective, but c is None")
        usual = 1.8 if self._adaptive and c is None else 1.0
        self._relaxation = usual if relaxation is None else check_relaxation(relaxation)
        first, held = _share_out(owners, n, constraints.count)
        precondition = self._adaptive and not isinstance(self._objective, Convex)
        self._geometry = Geometry(constraints, checked_constraint(constraint, dim), precondition)
        start = checks.points("x0", np.zeros(dim) if x0 is None else x0, self._shape)

        n_total, own = (network._mixing.n_total, network._mixing.ids[:n]) if network else (1, [0])
        keys = checks.generator(seed).integers(2**64, size=n_total, dtype=np.uint64)[own]
        slots = min(2 * dim + 2, int(np.diff(first).max()), 256) if self._adaptive else 0
        self._rounds = Rounds(first, held, keys, self._block.n_rows, dim, slots)
        self._rounds.current[:n] = self._geometry.project(start)
        self._pass = max(int(np.diff(first).max()), 1)
        self._restart()

    @property
    def nit(self) -> int:
        return self._rounds.nit

    @property
    def violation(self) -> float:
        """The largest eigenvalue of any constraint that fails at `x`, or 0 if none does."""
        return float(self._constraints.system.violations(self.x)[1].max(initial=0.0))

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
        if c is not None:
            objective = _objective.read(c, *self._shape)
            if type(objective) is not type(self._objective):
                raise ValueError("c must be of the kind that the solver was set up with")
        if network is not None:
            block = self._accept(network)
        restart = checks.flag("restart", restart)
        self._constraints, self._objective, self._block = constraints, objective, block
        if restart:
            self._restart()
        elif c is not None:
            self._aim()
            self._last_value = math.nan

    def _accept(self, network: Network) -> Block:
        mixing = mixing_of(network, self._shape[0], "the solver")
        mixing.require_averaging("RandomProjections", self._allow_disconnected)
        return mixing.block

    def _distance(self, z: Floats) -> float:
        """The longest Polyak step from z, among the worst few constraints."""
        excess, gradients = self._constraints.worst(z, 16)
        slopes = norms(self._geometry.slopes(gradients))
        return float((excess[slopes > 0] / slopes[slopes > 0]).max(initial=0.0))

    def _slope(self, z: Floats) -> float:
        assert self._objective is not None
        return float(norms(self._geometry.slopes(self._objective.gradient(z))))

    def _aim(self) -> None:
        self._descent = None
        if isinstance(self._objective, Linear):
            self._descent = self._geometry.move(self._geometry.slopes(self._objective.c))

    def _restart(self) -> None:
        """Take the scale of steps from the problem as it is around the present estimates."""
        z, geometry = self.x, self._geometry
        self._since, self._batch, self._last_value = self.nit, 1, math.nan
        self._length = self._distance(z)
        if self._objective is not None or not self._length:
            typical = self._constraints.typical_reach(z) * geometry.unit_length
            self._length = max(self._length, typical) or geometry.length(z) or 1.0
        self._margin = 0.1 * self._length if self._adaptive and self._objective is None else 0.0
        self._step = 0.0
        self._aim()
        if self._objective is not None:
            per_agent = self._slope(z) / (self._shape[0] if self._descent is None else 1)
            first = (0.003 if self._adaptive else 1.0) * self._length / (per_agent or 1.0)
            self._step = self._fixed_step or min(first, self._objective.longest_step(self.x_agents))
            self._last_value = self._objective.value(z)
        self._schedule()

    def _schedule(self) -> None:
        interval = max(2 * self._pass, 200, (self.nit - self._since) // 2)
        self._next_review = self.nit + interval if self._adaptive else math.inf

    def _review(self) -> None:
        x = self.x_agents
        z = x.mean(axis=0)
        distance = self._distance(z)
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
                np.clip(progress / (2 * jitter), 0.35, 3.0)
                if jitter and not math.isnan(progress)
                else 1
            )
            self._step = min(self._step * float(factor), self._objective.longest_step(x))
            self._last_value = value
        self._schedule()

    def _run(self, rounds: int) -> None:
        objective, geometry = self._objective, self._geometry
        fault = self._rounds.run(
            rounds,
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
        if fault:
            raise_unless_diverged(fault)
            raise DivergenceError(f"Diverged in round {self.nit + 1}. Use a smaller step_size.")

    def _read(self, out: Floats) -> Floats:
        out[...] = self._rounds.current[: len(out)]
        return out


def _share_out(owners: ArrayLike | None, n_agents: int, count: int) -> tuple[Ints, Ints]:
    """Where each agent's constraints start in a list of them all, and that list."""
    if owners is None:
        return np.arange(n_agents + 1) * count // n_agents, np.arange(count)
    agents = checks.whole_numbers("owners", owners, (count,), n_agents)
    held = np.argsort(agents, kind="stable")
    return np.searchsorted(agents[held], np.arange(n_agents + 1)), held
