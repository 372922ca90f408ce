"""Three planners behind one interface: fuse the new measurements, then choose the moves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flockopt._input.checks import Flags
from flockopt.lmi._constraints import Constraints
from flockopt.sensing._filter import InformationFilter
from flockopt.sensing._sensors import Sensor, least_eigenvalues
from flockopt.sets import Ball, Box
from flockopt.sets._product import Product
from flockopt.sets._set import Projector
from flockopt_core.arrays import Floats
from flockopt_core.lmi.rounds import Rounds
from flockopt_core.sensing import centralized, distributed


class Scene(NamedTuple):
    """One step's problem. The filter has the new measurements, but has not spread them."""

    fusion: InformationFilter
    fusion_rounds: int
    positions: Floats
    seen: Flags
    tethered: bool
    # From estimates and information, where to head for each landmark; NaN for one to ignore.
    goals: Callable[[Floats, Floats], Floats]


class Settings(NamedTuple):
    sensor: Sensor
    tau: Floats
    max_step: float
    shape: tuple[int, int]  # Of all the sensors' positions.
    rounds: int


class Planner(ABC):
    def __init__(self, settings: Settings, key: int = 0) -> None:
        self._sensor, self._tau, self._max_step, _, self._rounds = settings

    @abstractmethod
    def moves(self, scene: Scene) -> Floats:
        """Run the filter's rounds, and return the sensors' moves."""

    def _linearised(self, scene: Scene, goals: Floats) -> tuple[Floats, Floats]:
        """A landmark that was not seen is not counted on, but still attracts."""
        Q, dQ = self._sensor._model(scene.positions, goals, self._max_step)
        Q[~scene.seen] = 0.0
        return Q, dQ


class Distributed(Planner):
    def moves(self, scene: Scene) -> Floats:
        scene.fusion._advance(scene.fusion_rounds)
        (known, Q, dQ, weights), (n, p) = self.terms(scene), scene.positions.shape
        tracked, moves, squares = np.empty((2, n, Q[0].size)), np.zeros((n, p)), np.zeros(n)
        tracked[0] = Q.reshape(n, -1)
        block, terms = scene.fusion._rounds.block, (known, dQ, weights)
        distributed.run(block, n, 0, self._rounds, terms, tracked, moves, squares, self._max_step)
        return moves

    def terms(
        self, scene: Scene, everything: bool = False
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Each sensor's S, Q, dQ and weights, for the landmarks that any wants or for all."""
        known = scene.fusion.information_agents
        goals = scene.goals(scene.fusion.x_agents, known)
        wanted = ~np.isnan(goals[..., 0])
        some = wanted.any(axis=0) | everything
        scene, goals = scene._replace(seen=scene.seen[:, some]), goals.compress(some, axis=1)
        Q, dQ = self._linearised(scene, goals)
        known = known.compress(some, axis=1)
        # Unless lagging landmarks count for more, the mission ends with a long walk to a remote
        # one. A team on a radio tether would only be pulled apart by them.
        progress = least_eigenvalues(known) / self._tau[some] + 0.02
        weights = wanted.compress(some, axis=1) / progress ** (0 if scene.tethered else 2)
        return known, Q, dQ, weights


class Centralized(Planner):
    def moves(self, scene: Scene) -> Floats:
        scene.fusion._advance(scene.fusion_rounds)
        known = scene.fusion.information
        Q, dQ = self._linearised(scene, scene.goals(scene.fusion.x, known)[None])
        return centralized.plan(known, Q, dQ, self._tau, self._max_step, 1e-3)[0]


class RandomProjections(Planner):
    """Algorithm 1 of the paper. Every sensor holds a copy of z = (gamma, all the moves), and::

        maximises sum(gamma)  subject to  gamma_i I <= S_i + sum_s (Q + dQ u_s),  gamma <= tau,

    with its own view of S, which changes as the filter's rounds go by. The copies carry over from
    step to step, without which the team hardly moves. z is in units of tau and of the longest step.
    """

    # A Polyak step splits its effort between gamma and the moves. The moves change a constraint
    # far less, so they are given this much more freedom.
    _FREEDOM = 30.0

    def __init__(self, settings: Settings, key: int = 0) -> None:
        super().__init__(settings._replace(rounds=10 * settings.rounds))
        (n, p), m, rng = settings.shape, len(settings.tau), np.random.default_rng(key)
        dim, keys = m + n * p, rng.integers(2**64, size=n, dtype=np.uint64)
        self._copies = Rounds(m * np.arange(n + 1), np.arange(n * m), keys, n, dim, 0)
        self._set = Projector(Product([(Box(0, 1), m), *[(Ball(0, 1), p)] * n]), dim)
        self._inverse = np.r_[np.ones(m), np.full(n * p, self._FREEDOM)]
        self._descent = np.r_[-np.ones(m), np.zeros(n * p)]
        self._rows, self._columns = rows, columns = np.tril_indices(p)
        self._gamma = sparse.vstack(
            [sparse.kron(sparse.eye_array(m), 1.0 * (rows == columns)[:, None])] * n
        )

    def moves(self, scene: Scene) -> Floats:
        fusion, (n, p) = scene.fusion, scene.positions.shape
        m, lower = len(self._tau), (..., self._rows, self._columns)
        unit = self._tau[:, None]

        # Each sensor linearises everyone's model at its own estimates, so it needs all positions.
        goals = scene.goals(fusion.x_agents, fusion.information_agents)
        expected, slopes = (
            np.empty((n, m, len(self._rows))),
            np.empty((n, m, len(self._rows), n, p)),
        )
        for s in range(n):
            Q, dQ = self._linearised(scene, goals[s : s + 1])
            expected[s], slopes[s] = Q.sum(axis=0)[lower], dQ[lower].transpose(1, 3, 0, 2)
        moves_part = -self._max_step * (slopes / unit[..., None, None]).reshape(-1, n * p)
        matrix = sparse.hstack([self._gamma, sparse.csr_array(moves_part)], format="csr")
        constraints = Constraints(np.zeros(matrix.shape[0]), matrix, np.full(n * m, p))

        rule = self._inverse, 1.0, 0.0, self._set.handle, (0, 0), self._descent, 0.05, False
        for k in range(1, scene.fusion_rounds + 1):
            fusion._run(1)
            constraints.constant[:] = (
                -(fusion.information_agents[lower] + expected) / unit
            ).ravel()
            # Once the filter has had its rounds, the data stands still for the rest.
            rounds = 1 if k < scene.fusion_rounds else max(1, self._rounds - k + 1)
            self._copies.run(rounds, fusion._rounds.block, constraints.system, *rule)
        return self._max_step * self._copies.current[:, m:].reshape(n, n, p)[range(n), range(n)]


PLANNERS: dict[str, type[Planner]] = {
    "distributed": Distributed,
    "random_projections": RandomProjections,
    "centralized": Centralized,
}
