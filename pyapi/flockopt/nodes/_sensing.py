"""A node of the sensing team."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt._stored import Computed, Filled, Given, Part, Record, Table
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._failures import Cuts
from flockopt.nodes._rounds import RoundNode, as_neighborhood, as_numbers
from flockopt.sensing._inputs import observation, places
from flockopt.sensing._mission import Mission
from flockopt.sensing._sensors import Sensor
from flockopt.sensing._tables import SHARES
from flockopt_core.support.arrays import Floats

_EQUAL = 1e-9  # Weights this close, relatively, average as well in one round as equal ones.


_PLAN = Table(
    tracked=Computed(
        lambda sensors: sensors.tracked(),
        lambda sensors, tracked: sensors.hear(np.ascontiguousarray(tracked).reshape(1, -1)),
    ),
    move_in_steps=Filled(lambda sensors: sensors.u[0]),
    squared_subgradients=Filled(lambda sensors: sensors.squares[:1], lambda it: it.item()),
)


class SensingNode(RoundNode):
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

    _cuts = Cuts.NEVER  # The planner needs every link of the step.

    _table = (
        RoundNode._table
        | Mission.TABLE.within("_mission")
        | Table(
            key=Given("_key"),
            position=Given(lambda self: self._sensors.positions[0].copy()),
            move=Filled(lambda self: self._sensors.moves[0]),
            seen=Filled(lambda self: self._sensors.seen[0]),
            steps="_sensors.steps",
            positions=Computed(lambda self: self._positions(), lambda self, it: self._place(it)),
            shares=Part("_sensors", SHARES),
            measured=Filled("_measured", optional=True),
            plan=Computed(lambda self: self._saved_plan(), lambda self, it: self._resume_plan(it)),
        )
    )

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
        self._set_up(
            position,
            neighborhood,
            backlog,
            checks.key(checks.count("seed", seed)),
            n_landmarks=n_landmarks,
            tau=tau,
            accuracy=accuracy,
            confidence=confidence,
            max_step=max_step,
            sensor=sensor,
            radio_range=radio_range,
            rounds=rounds,
        )

    def _set_up(
        self, position: Any, neighborhood: Neighborhood, backlog: int, key: int, **settings: Any
    ) -> None:
        here = places("position", checks.floats("position", position, ("dim",))[None])
        n, p = as_neighborhood(neighborhood).n_agents, here.shape[1]
        self._mission = mission = Mission((n, p), n, **settings)
        if (max_range := mission.sensor.max_range) < math.inf:
            raise ValueError(f"sensor must have no max_range on a node, got {max_range:g}")
        m, self._cycle = mission.n_landmarks, mission.filter_rounds + mission.rounds + 1
        subject = f"sensing {m} {p} {mission.filter_rounds} {mission.rounds}"
        self._fused_size = m * p * (p + 3) // 2 + n * (p + 1)
        RoundNode.__init__(self, neighborhood, subject, backlog, max(self._fused_size, m * p * p))
        self._unfinished = False
        self._key, self._network = key, self._accept(neighborhood)
        self._sensors = mission.sensors(here, key, self._network._mixing.block, neighborhood.agent)
        self._measured = np.zeros_like(self._sensors.shares[0])  # All that it has added itself.
        self._tracked = np.zeros((n, m * p * p))  # The planner's messages.
        self._places = np.zeros((n, p + 1))  # Everyone's position, after a 1 if it is known.

    def _construct(self, in_use: Neighborhood, **settings: Any) -> None:
        self._set_up(**settings)

    def _restore(self, *args: Any, **record: Any) -> None:
        super()._restore(**record)
        self._unfinished = self._mail.nit < self._sensors.steps * self._cycle
        if record.get("measured") is None:
            self._measured[:] = self._sensors.shares[0]

    def _place(self, positions: Floats) -> None:
        known = ~np.isnan(positions[:, 0])
        self._places[known, 0], self._places[known, 1:] = 1.0, positions[known]

    def _saved_plan(self) -> Record | None:
        is_planning = self._turn > 0 or (self._turn == 0 and self._mail.composed)
        return _PLAN.save(self._sensors) if is_planning else None

    def _resume_plan(self, record: Record) -> None:
        self._sensors.start_plan()
        _PLAN.load(self._sensors, record)

    def _start_again(self, neighborhood: Neighborhood) -> None:
        # A step under way begins again, and the shares go back to where they were measured.
        self._sensors.steps = int(self._unfinished)
        self._sensors.shares[0] = self._measured

    @property
    def busy(self) -> bool:
        """Whether this step still needs messages."""
        return self._unfinished

    @property
    def _idle(self) -> bool:
        return not self.busy

    @property
    def move(self) -> Floats:
        """The move that the last step chose, shape (dim,)."""
        if self.busy:
            raise RuntimeError("the move is not chosen yet: exchange messages while node.busy")
        return self._sensors.moves[0].copy()

    @property
    def estimates(self) -> Floats:
        """This sensor's estimates of the landmarks, shape (m, dim); NaN for those not yet seen."""
        return self._sensors.x_agents[0]

    @property
    def information(self) -> Floats:
        """Its view of the team's information, shape (m, dim, dim)."""
        return self._sensors.information_agents[0]

    @property
    def finished(self) -> Flags:
        """Which landmarks have reached their accuracy in its view, shape (m,)."""
        return self._mission.finished(self.information)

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
        m, p = self._mission.n_landmarks, self._mission.dim
        data = observation(measurements, seen, information, (m, p))
        here = None if position is None else checks.coordinates("position", position, (p,))
        same = neighborhood is None or neighborhood is self.neighborhood
        network = self._network if same else self._accept(as_neighborhood(neighborhood))
        before = self._sensors.shares[0].copy()
        taken = self._sensors.observe(*(a if a is None else a[None] for a in (*data, here)))
        assert taken
        self._measured += self._sensors.shares[0] - before
        self._unfinished, self._mail.advanced_at = True, self._radio.clock

        self._network = network
        self._listen(neighborhood or self.neighborhood)
        self._sensors.block = network._mixing.block
        self._places[:] = 0.0
        self._places[self.neighborhood.agent] = 1.0, *self._sensors.positions[0]

    def _accept(self, neighborhood: Neighborhood) -> OneAgent:
        mine, n = self.neighborhood, self._mission.n_sensors
        if (neighborhood.agent, neighborhood.n_agents) != (mine.agent, n):
            raise ValueError(
                f"neighborhood must be of agent {mine.agent} of {n}, got {neighborhood}"
            )
        uniform = np.allclose(list(neighborhood.weights.values()), 1 / n, rtol=_EQUAL)
        if self._mission.reach == math.inf and not uniform:
            raise ValueError(
                f"without a radio_range, neighborhood must give all {n} sensors equal weights, "
                f"got {neighborhood}"
            )
        network = OneAgent(neighborhood, everyone=True)
        network._mixing.require_averaging("SensingNode")
        return network

    @property
    def _turn(self) -> int:
        """The planner's rounds that are done in this step; negative during the filter's."""
        return self._mail.nit % self._cycle - self._mission.filter_rounds

    def _positions(self) -> Floats:
        """Everyone's, with NaN for those that have not been heard of in this step."""
        return np.where(self._places[:, :1] != 0, self._places[:, 1:], np.nan)

    def _first_half(self) -> None:
        self._mail.post(np.asarray(self._compose(), np.float64).tobytes())

    def _second_half(self, newest: bool) -> None:
        self._complete(as_numbers(self._mail.heard(newest)))
        self._mail.finish_round()

    def _fits(self, nit: int, frame: bytes) -> bool:
        return self._unpack(nit, np.frombuffer(frame)) is not None

    def _compose(self) -> Floats:
        if self._turn < 0:
            return np.concatenate([self._sensors.shares[0], self._places.ravel()])
        if self._turn == 0:
            self._sensors.start_plan()
        if self._turn < self._mission.rounds:
            return self._sensors.tracked().ravel()
        return self._sensors.positions[0] + self._mission.max_step * self._sensors.u[0]

    def _unpack(self, nit: int, numbers: Floats) -> Floats | None:
        turn = nit % self._cycle - self._mission.filter_rounds
        size = self._tracked.shape[1] if turn < self._mission.rounds else self._mission.dim
        if turn < 0:
            size = self._fused_size
        return numbers if len(numbers) == size else None

    def _complete(self, heard: dict[int, Floats]) -> None:
        if self._turn < 0:
            self._fuse(heard)
        elif self._turn < self._mission.rounds:
            self._tracked[0] = self._sensors.tracked().ravel()
            self._network.deliver(self._tracked, heard)
            self._sensors.hear(self._tracked)
            self._sensors.ascend(self._turn)
        else:
            self._choose(heard)

    def _fuse(self, heard: dict[int, Floats]) -> None:
        shares = self._sensors.shares
        width = shares.shape[1]
        self._network.deliver(shares, {j: numbers[:width] for j, numbers in heard.items()})
        self._sensors.run(1)
        for numbers in heard.values():
            theirs, unknown = numbers[width:].reshape(self._places.shape), self._places[:, 0] == 0
            self._places[unknown] = theirs[unknown]

    def _choose(self, heard: dict[int, Floats]) -> None:
        sensors, positions = self._sensors, self._positions()
        destinations = np.full_like(positions, np.nan)
        for j, destination in heard.items():
            if not self._mail.peers[j].dropped:
                destinations[j] = destination
        sensors.take_plan()
        destinations[self.neighborhood.agent] = sensors.positions[0] + sensors.moves[0]
        sensors.choose(positions, destinations)
        self._unfinished = False
