"""The team stepper: measurements in, moves out."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt._running.exclusive import exclusive
from flockopt._stored import Stored
from flockopt.sensing._filter import InformationFilter
from flockopt.sensing._inputs import information_matrices, places, sightings, thresholds
from flockopt.sensing._moves import CROWDED, shortened, unfinished, weigh
from flockopt.sensing._planners import PLANNERS, Scene, Settings
from flockopt.sensing._radio import Radio, restrain
from flockopt.sensing._search import Search
from flockopt.sensing._sensors import Sensor, as_sensor, least_eigenvalues
from flockopt.sets import Box
from flockopt_core.arrays import Floats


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
        "random_projections" is the paper's Algorithm 1.
    radio_range : float, optional
        Sensors hear each other within this, and move so as to stay connected. By default all do.
    workspace : Box, optional
        Where the landmarks are. Sensors with a `max_range` need it, to search.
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
        rounds: int = 30,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        self._positions = places("positions", positions)
        (n, p), m = self._positions.shape, checks.count("n_landmarks", n_landmarks, at_least=1)
        kind = PLANNERS[checks.option("planner", planner, PLANNERS)]
        copies = n if planner == "random_projections" else 1
        checks.fits_in_memory(100 * n * (copies * m * p**3 + n), f"a team with {m:,} landmarks")
        self._shape, self._nit = (n, m, p), 0
        self._tau = thresholds(tau, accuracy, confidence, m, p)
        self._max_step, self._sensor = checks.length("max_step", max_step), as_sensor(sensor)
        self._rounds = int(checks.between("rounds", checks.count("rounds", rounds), 1, 10_000))
        bounds = _bounds(workspace, p)
        self._search = None
        if self._sensor.max_range < math.inf:
            if bounds is None:
                raise ValueError("a sensor with a max_range needs a workspace to search, got None")
            self._search = Search(bounds, self._sensor.max_range, n, m)
        reach = math.inf if radio_range is None else checks.length("radio_range", radio_range)
        self._radio = Radio(reach, self._positions)
        self._radio.network._mixing.require_connected(f"a team with radio_range={reach:g}")
        self._fusion = InformationFilter(m, p, self._radio.network, allow_disconnected=True)
        self._key = checks.key(seed)
        settings = Settings(self._sensor, self._tau, self._max_step, (n, p), self._rounds)
        self._planner = kind(settings, self._key)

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
        n, m, p = self._shape
        values, mask = sightings(measurements, seen, self._shape)
        here = (
            self._positions
            if positions is None
            else checks.coordinates("positions", positions, (n, p))
        )
        out = checks.output(out, (n, p))
        if information is None:
            weights = weigh(self._sensor, self._fusion, here, values, mask)
        else:
            weights = information_matrices("information", information, (n, m, p, p), mask)

        before = self._fusion._rounds.current.copy()
        try:
            out[...] = moves = self._moves(here, values, weights, mask)
        except BaseException:  # The user's sensor model may raise, and so may Ctrl-C.
            self._fusion._rounds.current[:] = before
            raise
        self._positions, self._nit = here + moves, self._nit + 1
        return out

    def _goals(self, estimates: Floats, known: Floats) -> Floats:
        goals = unfinished(estimates, known, self._tau)
        return goals if self._search is None else self._search.goals(goals)

    def _moves(self, here: Floats, values: Floats, weights: Floats, seen: Flags) -> Floats:
        fusion, radio, step = self._fusion, self._radio, self._max_step
        radio.listen(here)
        fusion.update(network=radio.network)
        fusion._add(values, weights, seen)
        if self._search is not None:
            self._search.record(here, fusion.x, seen)
        tethered = radio.reach < math.inf
        rounds = self._rounds if tethered else 1  # One round of a complete graph is exact.

        def in_view(estimates: Floats, known: Floats) -> Floats:
            # Chasing what is out of range would draw the sensors off before they finish anything.
            goals = self._goals(estimates, known)
            return (
                goals
                if self._search is None
                else np.where(np.asarray(seen.any(axis=0))[:, None], goals, np.nan)
            )

        moves = self._planner.moves(Scene(fusion, rounds, here, seen, tethered, in_view))

        finished = self.finished
        if finished.all():
            return np.zeros_like(moves)
        if self._search is not None:
            goals = self._goals(fusion.x, fusion.information)
            goals, busy = goals[~np.isnan(goals[:, 0])], np.asarray((seen & ~finished).any(axis=1))
            self._search.steer(here, goals, busy, tethered, step, moves)

        crowded = np.tril(cdist(here + moves, here + moves) < CROWDED * step, -1).any(axis=1)
        nudged = {s: s for s in np.flatnonzero(crowded).tolist()}
        moves = shortened(moves, nudged, step, (self._key, self._nit))
        restrain(radio.reach, here, moves, step)
        return moves

    @property
    def nit(self) -> int:
        """The number of steps done."""
        return self._nit

    @property
    def positions(self) -> Floats:
        """Where the moves so far lead, shape (n, dim)."""
        return self._positions.copy()

    @property
    def tau(self) -> Floats:
        """The least eigenvalue that each landmark must reach, shape (m,)."""
        return self._tau.copy()

    @property
    def estimates(self) -> Floats:
        """The landmarks' estimated positions, shape (m, dim); NaN for those not yet seen."""
        return self._fusion.x

    @property
    def information(self) -> Floats:
        """The inverse covariances of `estimates`, shape (m, dim, dim)."""
        return self._fusion.information

    @property
    def finished(self) -> Flags:
        """Which landmarks have reached their accuracy, shape (m,)."""
        return least_eigenvalues(self.information) >= self._tau

    @property
    def done(self) -> bool:
        """Whether all have."""
        return bool(self.finished.all())


def _bounds(workspace: object, dim: int) -> Floats | None:
    if workspace is None:
        return None
    box = checks.instance("workspace", workspace, Box, "a flockopt.sets.Box")
    if box.dim not in (None, dim):
        raise ValueError(f"workspace has dim {box.dim}, but positions has {dim}")
    return checks.coordinates("workspace", box._parameters(dim), (2, dim))
