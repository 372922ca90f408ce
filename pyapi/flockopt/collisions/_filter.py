"""The collision filter."""

from collections.abc import Iterable
from functools import partial

from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED, Flags
from flockopt._running.exclusive import exclusive
from flockopt._running.lending import NumbaType, refuse_if
from flockopt._stored import Filled, Given, Part, Stored, Table
from flockopt.collisions._walls import Walls
from flockopt.sets import ConvexSet
from flockopt.sets._set import NO_COMMON_POINT
from flockopt_core.collisions.guard import BYTES_PER_AGENT, Guard
from flockopt_core.costs.callback import take_error
from flockopt_core.support.arrays import Floats
from flockopt_core.support.loans import Loan

# What a `Guard` remembers of each agent, in the columns of its memory.
_PACE, _AGE, _BLOCKED, _DELAY, _OBSTACLE, _OVERLAP = range(6)
RIGHT_OF_WAY = Table(
    nit="nit",
    pace=Filled(lambda guard: guard.memory[:, _PACE]),
    age=Filled(lambda guard: guard.memory[:, _AGE]),
    blocked=Filled(lambda guard: guard.memory[:, _BLOCKED]),
    delay=Filled(lambda guard: guard.memory[:, _DELAY]),
    obstacle=Filled(lambda guard: guard.memory[:, _OBSTACLE]),
    overlap=Filled(lambda guard: guard.memory[:, _OVERLAP]),
)
_MOST_AGENTS = 2**28  # The kernel counts agents and cells in 32 bits.
STUCK = 0.75  # The delay from which an agent is reported.


class CollisionFilter(Stored):
    """Turns wished moves into nearby ones that keep agents apart, all along the move.

    An agent is a disc, or a ball, whose diameter is `separation`. Agents that start too close to
    each other or to an obstacle, or outside the workspace, never get worse and are moved clear.
    The guarantee needs true positions, and moves that are straight and no longer than given.

    Parameters
    ----------
    n_agents : int
    dim : {2, 3}, default 2
    separation : float
        The least distance between two agents' positions.
    max_step : float
        The longest move.
    obstacles : list of Ball, Box or Halfspace, optional
        Positions stay ``separation / 2`` away from each.
    workspace : ConvexSet, optional
        Positions stay in it.

    Examples
    --------
    >>> import numpy as np
    >>> import flockopt as fo
    >>> guard = fo.CollisionFilter(2, separation=0.5, max_step=0.3)
    >>> positions = np.array([[-2.0, 0.0], [2.0, 0.0]])
    >>> goals = -positions
    >>> for tick in range(30):
    ...     positions += guard.step(positions, goals - positions)
    >>> np.allclose(positions, goals)
    True
    """

    _table = Table(
        n_agents=Given(lambda self: self._shape[0]),
        dim=Given(lambda self: self._shape[1]),
        separation=Given("_separation"),
        max_step=Given("_max_step"),
        obstacles=Given("_walls.obstacles"),
        workspace=Given("_walls.workspace"),
        state=Part("_guard", RIGHT_OF_WAY),
    )

    def __init__(
        self,
        n_agents: int,
        dim: int = 2,
        *,
        separation: float,
        max_step: float,
        obstacles: Iterable[ConvexSet] = (),
        workspace: ConvexSet | None = None,
    ) -> None:
        n, dim = checks.count("n_agents", n_agents, at_least=1), checks.count("dim", dim)
        if dim not in (2, 3):
            raise ValueError(f"dim must be 2 or 3 to keep a separation, got {dim}")
        checks.fits_in_memory(BYTES_PER_AGENT * n, f"keeping {n:,} agents apart")
        checks.between("n_agents", n, 1, _MOST_AGENTS)
        self._shape, self._guard = (n, dim), Guard(n, dim)
        self._set(separation, max_step, Walls(obstacles, workspace, dim))

    def _set(self, separation: float, max_step: float, walls: Walls) -> None:
        limits = checks.length("separation", separation), checks.length("max_step", max_step)
        walls.install(self._guard)
        self._guard.set_limits(*limits)
        (self._separation, self._max_step), self._walls = limits, walls

    @exclusive
    def step(self, positions: ArrayLike, moves: ArrayLike, out: Floats | None = None) -> Floats:
        """Do one tick, and return the safe moves.

        With C-ordered float64 arrays and `out`, a tick allocates no array.

        Parameters
        ----------
        positions : array_like, shape (n_agents, dim)
            Where the agents are. An agent should keep its row from tick to tick. A data frame's
            labels must keep their order, which is that of the result.
        moves : array_like, shape (n_agents, dim)
            The moves that they wish for, of any length: ``goals - positions`` will do.
        out : ndarray of float64, shape (n_agents, dim), optional
            Where to put the result. It may be `moves`.

        Returns
        -------
        ndarray, shape (n_agents, dim)
        """
        out = checks.output(out, self._shape)
        if self._guard.step(positions, moves, out):
            return out
        if error := take_error():
            raise error

        # The kernel took nothing: convert the arguments, or find out what is wrong with them.
        own = labels.of(positions)
        if any(map(partial(labels.order, "positions"), own, self._axes)):
            raise ValueError(
                "positions must keep its labels in the order of the earlier ticks, because the "
                "result has that order and no labels; sort or reindex it"
            )
        moves, axes = labels.followed("moves", moves, labels.merged([own, self._axes]))
        here = checks.coordinates("positions", positions, self._shape)
        wishes = checks.coordinates("moves", moves, self._shape)
        walls = self._walls
        if labels.order("the columns of the sets", walls.columns, axes.columns):
            walls = Walls(walls.obstacles, walls.workspace, self._shape[1], axes.columns)
            self._set(self._separation, self._max_step, walls)
        if not self._guard.step(here, wishes, wishes):
            raise take_error(ValueError(f"workspace: {NO_COMMON_POINT}"))
        out[...], self._axes = wishes, axes
        return out

    @exclusive
    def update(
        self,
        *,
        separation: float | None = None,
        max_step: float | None = None,
        obstacles: Iterable[ConvexSet] | None = None,
        workspace: ConvexSet | None = UNCHANGED,
    ) -> None:
        """Change settings between ticks, and keep who has the right of way."""
        walls = self._walls
        if obstacles is not None or workspace is not UNCHANGED:
            walls = Walls(
                walls.obstacles if obstacles is None else obstacles,
                walls.workspace if workspace is UNCHANGED else workspace,
                self._shape[1],
                labels.first([self._axes.columns, walls.columns]),
            )
        self._set(
            self._separation if separation is None else separation,
            self._max_step if max_step is None else max_step,
            walls,
        )

    @property
    def nit(self) -> int:
        """The number of ticks done."""
        return self._guard.nit

    @property
    def stuck(self) -> Flags:
        """Who has got under a quarter of the way wished for, over some 30 ticks; shape (n,)."""
        return self._guard.memory[:, _DELAY] > STUCK

    @property
    def kernel(self) -> Guard:
        """This filter's compiled state, for calling the tick from your own Cython code."""
        return self._guard

    _numba_type_ = NumbaType("flockopt.collisions._in_numba")

    def _lend(self) -> Loan:
        workspace = self._walls.workspace
        refuse_if(workspace and workspace._needs_python, "a workspace with a function of your own")
        return self._guard.lend()

    def __repr__(self) -> str:
        n, dim = self._shape
        return f"CollisionFilter(n_agents={n}, dim={dim}, separation={self._separation:g})"
