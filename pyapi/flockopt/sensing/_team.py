"""The team stepper: measurements in, moves out."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import Flags
from flockopt._running.exclusive import exclusive
from flockopt._stored import Filled, Given, Part, Stored, Table
from flockopt.collisions import CollisionFilter
from flockopt.collisions._filter import RIGHT_OF_WAY
from flockopt.network import Network
from flockopt.sensing._inputs import by_label, observation, places
from flockopt.sensing._mission import Mission
from flockopt.sensing._projections import RandomProjections
from flockopt.sensing._sensors import Sensor
from flockopt.sensing._tables import SHARES
from flockopt.sets import Box
from flockopt.sets._set import in_columns
from flockopt_core.sensing import team
from flockopt_core.sensing.exploration import Exploration, cell_counts
from flockopt_core.support.arrays import Floats

_PLANNERS = "distributed", "random_projections", "centralized"


class Team(Stored):
    """Mobile sensors that map landmarks until each is known to a given accuracy.

    Parameters
    ----------
    positions : array_like, shape (n, dim)
        Where the sensors start, in two or three dimensions.
    n_landmarks : int
    tau : float or array_like, shape (m,), optional
        The least eigenvalue that each landmark's information must reach. The default is 9.
    accuracy : float or array_like, shape (m,), optional
        In place of `tau`: the distance within which each landmark must be known.
    confidence : float, optional
        The probability that goes with `accuracy`. The default is 0.95.
    max_step : float, default 1
        The longest move.
    sensor : Sensor, optional
        `FalloffSensor()` by default.
    planner : {"distributed", "random_projections", "centralized"}, default "distributed"
        "random_projections" is Algorithm 1 of Freundlich, Lee and Zavlanos.
    radio_range : float, optional
        Sensors hear each other within this, and move so as to stay connected. By default all do.
    workspace : Box, optional
        Where the landmarks are. Sensors with a `max_range` need it, to search.
    separation : float, optional
        Sensors stay this far apart, all along their moves, as with `flockopt.CollisionFilter`, and
        also stay in the `workspace`. By default they may collide, and leave it.
    rounds : int, default 30
        Rounds of messages in a step, for the filter and again for the planner.
    seed : int or numpy.random.Generator, default 0

    Examples
    --------
    >>> import flockopt as fo
    >>> team = fo.sensing.Team([[0, 0]], n_landmarks=1, accuracy=0.5)
    >>> team.step([[[6.0, 8.0]]]).round(3)
    array([[0.6, 0.8]])
    >>> team.done
    False
    """

    _table = Mission.TABLE.within("_mission") | Table(
        positions=Given("positions"),
        planner=Given("_planner"),
        workspace=Given("_workspace"),
        separation=Given("_guard", lambda guard: guard._separation),
        key=Given("_key"),
        nit="_sensors.steps",
        shares=Part("_sensors", SHARES),
        right_of_way=Part(
            lambda self: self._guard and self._guard.kernel, RIGHT_OF_WAY, optional=True
        ),
        search=Part("_search", Table(lost=Filled("lost"), unvisited=Filled("unvisited"))),
        projections=Part("_projections", RandomProjections.TABLE),
    )

    def __init__(
        self,
        positions: ArrayLike,
        n_landmarks: int,
        *,
        tau: ArrayLike | None = None,
        accuracy: ArrayLike | None = None,
        confidence: float | None = None,
        max_step: float = 1.0,
        sensor: Sensor | None = None,
        planner: str = "distributed",
        radio_range: float | None = None,
        workspace: Box | None = None,
        separation: float | None = None,
        rounds: int = 30,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        start = places("positions", positions)
        columns = labels.first(map(labels.columns_of, (positions, workspace)))
        self._set_up(
            start,
            planner,
            in_columns("workspace", workspace, columns),
            separation,
            n_landmarks=n_landmarks,
            tau=tau,
            accuracy=accuracy,
            confidence=confidence,
            max_step=max_step,
            sensor=sensor,
            radio_range=radio_range,
            rounds=rounds,
        )
        if (reach := self._mission.reach) < math.inf:
            links = Network(np.linalg.norm(start - start[:, None], axis=2) <= reach)
            links._mixing.require_connected(f"a team with radio_range={reach:g}")
        self._start(start, checks.key(seed))
        landmarks = labels.first(map(labels.columns_of, (tau, accuracy)))
        self._axes = labels.Axes([labels.of(positions).rows, landmarks, columns])

    def _set_up(
        self,
        start: Floats,
        planner: str,
        workspace: Box | None,
        separation: float | None = None,
        **settings: Any,
    ) -> None:
        self._planner, (n, p) = checks.option("planner", planner, _PLANNERS), start.shape
        copies = n * n if planner == "random_projections" else n
        self._mission = Mission((n, p), copies, **settings)
        self._workspace, self._search = workspace, _search(workspace, self._mission)
        self._guard = None if separation is None else _guard(separation, workspace, self._mission)

    def _start(self, positions: Floats, key: int) -> None:
        mission, self._key, self._projections = self._mission, key, None
        if self._planner == "random_projections":
            self._projections = RandomProjections(mission, key)
        self._sensors = sensors = mission.sensors(positions, key)
        planner = self._projections or self._planner
        guard = self._guard.kernel if self._guard else None
        self._kernel = team.Team(sensors, self._search, guard, planner, mission.rounds)

    def _construct(self, positions: Floats, key: int, **settings: Any) -> None:
        # Not through the constructor, since drift may have left the team disconnected.
        self._set_up(positions, **settings)
        self._start(positions, key)

    @exclusive
    def step(
        self,
        measurements: ArrayLike,
        seen: ArrayLike | None = None,
        out: Floats | None = None,
        *,
        information: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> Floats:
        """Fuse one set of measurements, and return each sensor's next move.

        Parameters
        ----------
        measurements : array_like, shape (n, m, dim)
            Where sensor s measured landmark i to be.
        seen : array_like of bool, shape (n, m), optional
            Which measurements exist; all by default. The others may hold NaN.
        out : ndarray of float64, shape (n, dim), optional
            Where to put the result.
        information : array_like, shape (n, m, dim, dim) or (dim, dim), optional
            Each measurement's own information matrix. By default it comes from the sensor model.
        positions : array_like, shape (n, dim), optional
            Where the measurements were taken. By default, where the moves so far have led.

        Returns
        -------
        ndarray, shape (n, dim)
            The moves, which are zero once the team is `done`.
        """
        moves = self._kernel.step(measurements, seen, information, positions, out)
        if moves is not None:
            return moves

        # The kernel took nothing: convert the arguments, or find out what is wrong with them.
        n, m, p = self._sensors.n, self._sensors.m, self._sensors.p
        measurements, seen, information, axes = by_label(
            measurements, seen, information, self._axes
        )
        positions = labels.matched("positions", positions, axes[::2])
        own = labels.of(positions)
        axes = labels.merged([axes, [own.rows, None, own.columns]])
        data = observation(measurements, seen, information, (n, m, p))
        here = None if positions is None else checks.coordinates("positions", positions, (n, p))
        out = checks.output(out, (n, p))
        moves = self._kernel.step(*data, here, None)
        assert moves is not None
        out[...], self._axes = moves, axes
        return out

    @property
    def nit(self) -> int:
        """The number of steps done."""
        return self._sensors.steps

    @property
    def positions(self) -> Floats:
        """Where the moves so far lead, shape (n, dim)."""
        return self._sensors.positions + self._sensors.moves

    @property
    def tau(self) -> Floats:
        """The least eigenvalue that each landmark must reach, shape (m,)."""
        return self._mission.tau.copy()

    @property
    @exclusive
    def estimates(self) -> Floats:
        """The landmarks' estimated positions, shape (m, dim); NaN for those not yet seen."""
        return self._sensors.x

    @property
    @exclusive
    def information(self) -> Floats:
        """The inverse covariances of `estimates`, shape (m, dim, dim)."""
        return self._sensors.information

    @property
    def finished(self) -> Flags:
        """Which landmarks have reached their accuracy, shape (m,)."""
        return self._mission.finished(self.information)

    @property
    def done(self) -> bool:
        """Whether all have."""
        return bool(self.finished.all())


def _guard(separation: float, workspace: Box | None, mission: Mission) -> CollisionFilter:
    if checks.length("separation", separation) >= mission.reach:
        raise ValueError(
            f"separation must be less than radio_range={mission.reach:g}, got {separation:g}"
        )
    shape, step = (mission.n_sensors, mission.dim), mission.max_step
    return CollisionFilter(*shape, separation=separation, max_step=step, workspace=workspace)


def _search(workspace: object, mission: Mission) -> Exploration | None:
    dim, max_range = mission.dim, mission.sensor.max_range
    if workspace is None:
        if max_range < math.inf:
            raise ValueError("a sensor with a max_range needs a workspace to search, got None")
        return None
    box = checks.instance("workspace", workspace, Box, "a flockopt.sets.Box")
    if box.dim not in (None, dim):
        raise ValueError(f"workspace has dim {box.dim}, but positions has {dim}")
    bounds = checks.coordinates("workspace", box._parameters(dim), (2, dim))
    if max_range == math.inf:
        return None
    checks.fits_in_memory(128 * cell_counts(bounds, max_range).prod(), "searching this workspace")
    return Exploration(bounds, max_range, mission.n_sensors, mission.n_landmarks)
