"""A node of the sensing team."""

import math

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._node import Node, as_neighborhood
from flockopt.sensing._filter import InformationFilter
from flockopt.sensing._inputs import information_matrices, places, sightings, thresholds
from flockopt.sensing._moves import CROWDED, shortened, unfinished, weigh
from flockopt.sensing._planners import Distributed, Scene, Settings
from flockopt.sensing._radio import restrain
from flockopt.sensing._sensors import Sensor, as_sensor, least_eigenvalues
from flockopt_core.arrays import Floats
from flockopt_core.sensing import distributed


class SensingNode(Node):
    """One sensor of `flockopt.sensing.Team`, with the distributed planner.

    In each step, call `observe`, exchange messages while it is `busy`, and then make its `move`. A
    step has the filter's rounds, the planner's, and one to tell the neighbours where it is going.

    Parameters
    ----------
    position : array_like, shape (dim,)
        Where this sensor starts.
    n_landmarks : int
    neighborhood : Neighborhood
        Without a `radio_range`, that of the complete network.
    tau, accuracy, confidence, max_step, sensor, radio_range, rounds, seed
        As for `flockopt.sensing.Team`, and the same on all sensors. A sensor with a ``max_range``
        is refused, because the search for landmarks needs a record that the whole team shares.
    backlog : int, default 1
        As for `ConsensusNode`.

    Examples
    --------
    >>> import flockopt as fo
    >>> node = SensingNode([0, 0], 1, fo.Network.complete(1).neighborhood(0), accuracy=0.5)
    >>> node.observe([[6.0, 8.0]])
    >>> while node.busy:
    ...     _ = node.receive([])
    >>> node.move.round(3)
    array([0.6, 0.8])
    """

    def __init__(
        self,
        position: ArrayLike,
        n_landmarks: int,
        neighborhood: Neighborhood,
        *,
        tau: ArrayLike | None = None,
        accuracy: ArrayLike | None = None,
        confidence: float | None = None,
        max_step: float = 1.0,
        sensor: Sensor | None = None,
        radio_range: float | None = None,
        rounds: int = 30,
        backlog: int = 1,
        seed: int = 0,
    ) -> None:
        self._here = places("position", checks.floats("position", position, ("dim",))[None])
        m, p = checks.count("n_landmarks", n_landmarks, at_least=1), self._here.shape[1]
        n, model = as_neighborhood(neighborhood).n_agents, as_sensor(sensor)
        checks.fits_in_memory(100 * n * (m * p * p + n), f"a team with {m:,} landmarks")
        if model.max_range < math.inf:
            raise ValueError(f"sensor must have no max_range on a node, got {model.max_range:g}")
        rounds = int(checks.between("rounds", checks.count("rounds", rounds), 1, 10_000))
        limits = thresholds(tau, accuracy, confidence, m, p), checks.length("max_step", max_step)
        self._settings = Settings(model, *limits, (n, p), rounds)
        self._reach = math.inf if radio_range is None else checks.length("radio_range", radio_range)
        self._key = int(checks.generator(checks.count("seed", seed)).integers(2**63))
        self._fusing = 1 if radio_range is None else rounds
        self._cycle = self._fusing + rounds + 1
        super().__init__(neighborhood, f"sensing {m} {p} {self._fusing} {rounds}", backlog)
        self._network = self._accept(neighborhood)
        self._fusion = InformationFilter(m, p, self._network)  # type: ignore[arg-type]
        self._tracked, self._move, self._steps = np.zeros((2, n, m * p * p)), np.zeros((1, p)), 0
        self._places = np.zeros((n, p + 1))  # Everyone's position, after a 1 if it is known.

    @property
    def busy(self) -> bool:
        """Whether this step still needs messages."""
        return self._nit < self._steps * self._cycle

    @property
    def _idle(self) -> bool:
        return not self.busy

    @property
    def move(self) -> Floats:
        """The move that the last step chose, shape (dim,)."""
        if self.busy:
            raise RuntimeError("the move is not chosen yet: exchange messages while node.busy")
        return self._move[0].copy()

    @property
    def estimates(self) -> Floats:
        """This sensor's estimates of the landmarks, shape (m, dim); NaN for those not yet seen."""
        return self._fusion.x_agents[0]

    @property
    def information(self) -> Floats:
        """Its view of the team's information, shape (m, dim, dim)."""
        return self._fusion.information_agents[0]

    @property
    def finished(self) -> Flags:
        """Which landmarks have reached their accuracy in its view, shape (m,)."""
        return least_eigenvalues(self.information) >= self._settings.tau

    @property
    def done(self) -> bool:
        """Whether all have. Go on with the steps until the neighbours are done too."""
        return bool(self.finished.all())

    def observe(
        self,
        measurements: ArrayLike,
        seen: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
        position: ArrayLike | None = None,
        neighborhood: Neighborhood | None = None,
    ) -> None:
        """Begin a step.

        Parameters
        ----------
        measurements : array_like, shape (m, dim)
        seen : array_like of bool, shape (m,), optional
        information : array_like, shape (m, dim, dim) or (dim, dim), optional
        position : array_like, shape (dim,), optional
            This sensor's share of the arguments of `flockopt.sensing.Team.step`.
        neighborhood : Neighborhood, optional
            Whom it hears in this step, if that has changed.
        """
        if self.busy:
            raise RuntimeError("the last step is not over: exchange messages while node.busy")
        _, m, p = self._fusion._shape
        values, mask = sightings(measurements, seen, (m, p))
        here = self._here + self._move
        if position is not None:
            here = checks.coordinates("position", position, (p,))[None]
        network = self._network if neighborhood is None else self._accept(neighborhood)
        if information is None:
            weights = weigh(self._settings.sensor, self._fusion, here, values[None], mask[None])
        else:
            weights = information_matrices("information", information, (m, p, p), mask)

        self._neighborhood, self._network = neighborhood or self._neighborhood, network
        self._fusion.update(network=network)  # type: ignore[arg-type]
        self._fusion._add(values, weights, mask)
        self._here, self._seen, self._steps = here, mask[None], self._steps + 1
        self._places[:], self._move[:], self._squares = 0.0, 0.0, np.zeros(1)
        self._places[self._neighborhood.agent] = 1.0, *here[0]

    def _accept(self, neighborhood: Neighborhood) -> OneAgent:
        mine, n = self._neighborhood, self._settings.shape[0]
        if (as_neighborhood(neighborhood).agent, neighborhood.n_agents) != (mine.agent, n):
            raise ValueError(
                f"neighborhood must be of agent {mine.agent} of {n}, got {neighborhood}"
            )
        uniform = np.allclose(list(neighborhood.weights.values()), 1 / n, rtol=1e-9)
        if self._reach == math.inf and not uniform:
            raise ValueError(
                f"without a radio_range, neighborhood must give all {n} sensors equal weights, "
                f"got {neighborhood}"
            )
        network = OneAgent(neighborhood, everyone=True)
        network._mixing.require_averaging("SensingNode")
        return network

    def _compose(self) -> Floats:
        turn = self._nit % self._cycle - self._fusing
        if turn < 0:
            return np.r_[self._fusion._rounds.current[0], self._places.ravel()]
        if turn == 0:
            fusion, tau = self._fusion, self._settings.tau
            tethered = self._reach < math.inf
            scene = Scene(
                fusion, 0, self._here, self._seen, tethered, lambda x, S: unfinished(x, S, tau)
            )
            known, Q, dQ, weights = Distributed(self._settings).terms(scene, everything=True)
            self._terms, self._tracked[0, 0] = (known, dQ, weights), Q.ravel()
        if turn < self._settings.rounds:
            return self._tracked[turn % 2, 0].copy()
        return (self._here + self._move)[0]

    def _unpack(self, nit: int, numbers: Floats) -> Floats | None:
        turn = nit % self._cycle - self._fusing
        size = self._tracked.shape[2] if turn < self._settings.rounds else self._here.size
        if turn < 0:
            size = self._fusion._rounds.current.shape[1] + self._places.size
        return numbers if len(numbers) == size else None

    def _complete(self, heard: dict[int, Floats]) -> None:
        turn, n = self._nit % self._cycle - self._fusing, self._settings.shape[0]
        if turn < 0:
            shares = self._fusion._rounds.current
            width = shares.shape[1]
            self._network.deliver([shares], {j: numbers[:width] for j, numbers in heard.items()})
            self._fusion._run(1)
            for numbers in heard.values():
                theirs, unknown = numbers[width:].reshape(n, -1), self._places[:, 0] == 0
                self._places[unknown] = theirs[unknown]
        elif turn < self._settings.rounds:
            self._network.deliver([self._tracked[turn % 2]], heard)
            block, state = self._network._mixing.block, (self._tracked, self._move, self._squares)
            distributed.run(block, n, turn, 1, self._terms, *state, self._settings.max_step)
        else:
            self._choose({j: goal for j, goal in heard.items() if j not in self._dropped})

    def _choose(self, goals: dict[int, Floats]) -> None:
        me, step = self._neighborhood.agent, self._settings.max_step
        if self.done:
            self._move[:] = 0.0
            return
        apart = [
            np.linalg.norm(self._here + self._move - goal) for j, goal in goals.items() if j < me
        ]
        crowded = {0: me} if min(apart, default=math.inf) < CROWDED * step else {}
        move = shortened(self._move, crowded, step, (self._key, self._steps - 1))
        known = np.flatnonzero(self._places[:, 0])
        moves = np.where((known == me)[:, None], move, 0.0)
        restrain(self._reach, self._places[known, 1:], moves, step)
        self._move[:] = moves[known == me]
