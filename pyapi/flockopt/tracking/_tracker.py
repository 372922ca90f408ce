"""The tracker."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import Flags, between, coordinates, flags, length
from flockopt._running.lending import NumbaType
from flockopt._stored import Computed, Filled, Given, Part, Stored, Table
from flockopt.collisions import CollisionFilter
from flockopt.collisions._filter import RIGHT_OF_WAY
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.loans import Loan
from flockopt_core.tracking.team import Team

LARGEST_GAIN = 1e9  # A gain times a capped dual and a squared distance then stays in range.


def _setting(name: str, **options: Any) -> Given:
    return Given(lambda self: self._team.settings[name], **options)


def _is_sigmoid(tracker: "Tracker") -> bool:
    return bool(tracker._team.settings["sigmoid"])


def _rows(name: str, count: Callable[[Team], int | None] = lambda team: None) -> Filled:
    """The first rows of one of the kernel's arrays."""
    return Filled(lambda team: team.arrays[name][: count(team)])


def _sides(team: Team) -> list[int]:
    """The matching is of the fewer of the agents and the active targets, to the more."""
    return sorted([team.n_active, len(team.arrays["positions"])])


def _activate(team: Team, active: Ints) -> None:
    team.resume(len(active))
    team.arrays["live"][: len(active)] = active


_STATE = Table(
    nit="nit",
    active=Computed(lambda team: team.arrays["live"][: team.n_active].copy(), _activate),
    targets=_rows("live_targets", lambda team: team.n_active),
    assignment=_rows("agent_of"),
    target_duals=_rows("target_duals"),
    speed_duals=_rows("speed_duals"),
    mean_move=_rows("mean_move"),
    matching=_rows("column_of", lambda team: _sides(team)[0]),
    matching_duals=_rows("potential", lambda team: _sides(team)[1]),
).within("_team") | Table(
    right_of_way=Part("_guard.kernel", RIGHT_OF_WAY, when=lambda self: self._guard)
)


class Tracker(Stored):
    """Steers n agents so that each of m moving targets has one of them within a radius.

    Agents that are not needed stay near the team. Give a `separation` to avoid collisions.

    Parameters
    ----------
    positions : array_like, shape (n, dim)
        Where the agents start.
    n_targets : int
        The most targets at one time. It may be zero, or more than n.
    max_step : float
        The farthest that an agent can move in one tick. It is never exceeded.
    radius : float
        A target is covered if an agent is at most this far from it.
    separation : float, optional
        Agents stay this far apart, all along their moves, as with `CollisionFilter`. It needs two
        or three dimensions. By default agents may collide.
    cohesion : float, default 1
        The pull toward the team's centre, relative to the reluctance to move. At 0, agents move
        only to cover targets.
    method : {"assignment", "sigmoid"}, default "assignment"
        "assignment" gives each target its own agent. "sigmoid" is Algorithm 2 of Bedi, Sarma and
        Rajawat, in which a target pulls on all agents near it.
    steepness : float, optional
        For "sigmoid": how fast a weight falls with distance, per `radius`. The default is 4.
    step_size : float, optional
        For "sigmoid": the dual step, per unit of a constraint's relative excess. The default is 1.

    Examples
    --------
    >>> import flockopt as fo
    >>> tracker = fo.Tracker([[0, 0], [0, 0]], n_targets=2, max_step=0.3, radius=1.0)
    >>> tracker.step([[5, 0], [-5, 0]]).round(3)
    array([[-0.3,  0. ],
           [ 0.3,  0. ]])
    >>> for tick in range(20):
    ...     positions = tracker.step([[5, 0], [-5, 0]])
    >>> tracker.coverage
    1.0
    """

    _table = Table(
        positions=Given("positions"),
        n_targets=Given("_n_targets"),
        method=Given(lambda self: "sigmoid" if _is_sigmoid(self) else "assignment"),
        max_step=_setting("max_step"),
        radius=_setting("radius"),
        cohesion=_setting("cohesion"),
        steepness=_setting("steepness", when=_is_sigmoid),
        step_size=_setting("step_size", when=_is_sigmoid),
        separation=Given("_guard._separation", when=lambda self: self._guard),
        state=_STATE,
    )

    def __init__(
        self,
        positions: ArrayLike,
        n_targets: int,
        *,
        max_step: float,
        radius: float,
        separation: float | None = None,
        cohesion: float = 1.0,
        method: str = "assignment",
        steepness: float | None = None,
        step_size: float | None = None,
    ) -> None:
        start = coordinates("positions", positions, ("n", "dim"))
        self._shape = n, dim = start.shape
        given = labels.of(positions)
        self._axes = labels.Axes([given.rows, None, given.columns])  # Agents, targets, dim.
        self._n_targets = m = checks.count("n_targets", n_targets)
        sigmoid = checks.option("method", method, ("assignment", "sigmoid")) == "sigmoid"
        if not sigmoid and (steepness is not None or step_size is not None):
            raise ValueError("steepness and step_size need method='sigmoid', got 'assignment'")
        checks.fits_in_memory(8 * (n + m) * (3 * dim + 9), f"tracking {m:,} targets")
        self._guard = None
        if separation is not None:
            self._guard = CollisionFilter(n, dim, separation=separation, max_step=max_step)
        self._team = Team(start, m, self._guard.kernel if self._guard else None)
        self._team.settings = {
            "max_step": length("max_step", max_step),
            "radius": length("radius", radius),
            "cohesion": _cohesion(cohesion),
            "sigmoid": sigmoid,
            "steepness": 4.0 if steepness is None else _gain("steepness", steepness),
            "step_size": 1.0 if step_size is None else _gain("step_size", step_size),
        }

    def _restore(self, *args: Any, **record: Any) -> None:
        super()._restore(**record)
        matching = record["state"]["matching"]
        matched = np.flatnonzero(matching >= 0)
        self._team.arrays["row_of"][matching[matched]] = matched

    def step(
        self,
        targets: ArrayLike,
        active: ArrayLike | None = None,
        out: Floats | None = None,
        *,
        positions: ArrayLike | None = None,
    ) -> Floats:
        """Do one tick, and return where the agents should go.

        C-ordered float64 arrays, with a bool array for `active`, are used without conversion.
        With those and `out`, a tick allocates no array.

        Parameters
        ----------
        targets : array_like, shape (n_targets, dim)
            Where the targets are. A target should keep its row from tick to tick.
        active : array_like of bool, shape (n_targets,), optional
            Which targets are present; all by default. The other rows may hold NaN.
        out : ndarray of float64, shape (n, dim), optional
            Where to put the result.
        positions : array_like, shape (n, dim), optional
            Where the agents really are. By default they are where the last tick sent them.

        Returns
        -------
        ndarray, shape (n, dim)
            The agents' next positions.
        """
        result = self._team.step(targets, active, positions, out)
        if result is not None:
            return result

        # The kernel took nothing: convert the arguments, or find out what is wrong with them.
        out = checks.output(out, self._shape)
        targets, seen = labels.followed("targets", targets, self._axes[1:])
        active, named = labels.followed("active", active, [seen.rows])
        positions, own = labels.followed("positions", positions, [self._axes.rows, seen.columns])
        present = None if active is None else flags("active", active, (self._n_targets,))
        points = coordinates(
            "targets", targets, (self._n_targets, self._shape[1]), present, "active"
        )
        measured = None if positions is None else coordinates("positions", positions, self._shape)
        out[...] = self._team.step(points, present, measured, None)
        self._axes = labels.Axes([own.rows, named.rows, own.columns])
        return out

    def update(
        self,
        *,
        max_step: float | None = None,
        radius: float | None = None,
        cohesion: float | None = None,
    ) -> None:
        """Change settings between ticks, and keep the duals and the assignment."""
        settings = self._team.settings
        self._team.settings = settings  # This raises if it is in use, before anything has changed.
        if max_step is not None:
            settings["max_step"] = length("max_step", max_step)
        if radius is not None:
            settings["radius"] = length("radius", radius)
        if cohesion is not None:
            settings["cohesion"] = _cohesion(cohesion)
        if self._guard:
            self._guard.update(max_step=max_step)
        self._team.settings = settings

    @property
    def nit(self) -> int:
        """The number of ticks done."""
        return self._team.nit

    @property
    def positions(self) -> Floats:
        """Where the last tick sent the agents, shape (n, dim)."""
        return self._team.arrays["positions"].copy()

    @property
    def assignment(self) -> Ints:
        """Each target's agent, or -1, shape (n_targets,). With "sigmoid" it is the nearest."""
        return self._team.arrays["agent_of"].astype(np.int64)

    @property
    def covered(self) -> Flags:
        """Which of the last tick's targets are within `radius` of `positions`."""
        return self._team.covered()

    @property
    def coverage(self) -> float:
        """The covered fraction of the last tick's active targets; 1 if there were none."""
        return int(self.covered.sum()) / self._team.n_active if self._team.n_active else 1.0

    @property
    def target_duals(self) -> Floats:
        """How hard each target pulls, shape (n_targets,). One that keeps growing is escaping."""
        return self._team.arrays["target_duals"].copy()

    @property
    def speed_duals(self) -> Floats:
        """How hard `max_step` holds back each agent, shape (n,)."""
        return self._team.arrays["speed_duals"].copy()

    @property
    def kernel(self) -> Team:
        """This tracker's compiled state, for calling the tick from your own Cython code."""
        return self._team

    _numba_type_ = NumbaType("flockopt.tracking._in_numba")

    def _lend(self) -> Loan:
        loan, guard = self._team.lend(), self._guard
        if guard:  # It keeps a copy of a setting that the borrower may change.
            loan.at_the_end = lambda: guard.update(max_step=self._team.settings["max_step"])
        return loan

    def __repr__(self) -> str:
        n, dim = self._shape
        return f"Tracker(n_agents={n}, n_targets={self._n_targets}, dim={dim})"


def _cohesion(value: float) -> float:
    return between("cohesion", value, 0, LARGEST_GAIN)


def _gain(name: str, value: float) -> float:
    return between(name, value, 1 / LARGEST_GAIN, LARGEST_GAIN)
