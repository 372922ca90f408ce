"""Steered sequential projections: the point nearest to sets that do not meet."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._result import Result
from flockopt._running.exclusive import exclusive
from flockopt._running.run import Judgement, Run
from flockopt._running.stepper import Stepper
from flockopt._stored import Given, Table
from flockopt.feasibility._inputs import sets_and_start, starts_of
from flockopt.sets._set import ConvexSet, Projector, projection_error
from flockopt_core.feasibility.steering import Sweeps
from flockopt_core.support.arrays import Floats

# A move this small beside x is rounding. Near the origin that says nothing, so x counts as at least
# a fraction of the distance to the sets, or if they all hold the origin, of the start.
_ROUNDING, _OF_THE_SETS, _OF_THE_START = 1e-14, 1e-3, 1e-20


class SteeredProjections(Stepper):
    """Moves ever less of the way to each set in turn: ``x += sigma * (project(x) - x)``.

    A round sweeps the sets there and back. x approaches a minimiser of the sum of the squared
    distances to the sets, which is a common point if they have one.

    Parameters
    ----------
    sets, x0, decay
        As for `steered_projections`.

    Examples
    --------
    >>> import flockopt as fo
    >>> apart = [fo.sets.Halfspace([1], 0), fo.sets.Halfspace([-1], -2)]
    >>> fo.feasibility.SteeredProjections(apart).step(10_000).round(3)
    array([1.])
    """

    _table = Table(
        sets=Given("_sets"),
        decay=Given(lambda self: self._decay or None),
        x=Given("x"),
        rounding_error=Given(lambda self: self._state[self._shape[0] : -2].copy()),
        sigma=Given(lambda self: float(self._state[-2])),
        nit=Given("nit"),
    )

    def __init__(
        self, sets: Iterable[ConvexSet], *, x0: ArrayLike | None = None, decay: float | None = None
    ) -> None:
        self._sets, x, self._axes = sets_and_start(sets, x0)
        self._decay = 0.0 if decay is None else checks.between("decay", decay, 1e-3, 1)
        self._shape, self._state = x.shape, np.r_[x, 0 * x, 1.0, 0.0]
        self._link(self._sets)

    def _link(self, sets: list[ConvexSet]) -> None:
        projectors = [Projector(member, self._shape[0]) for member in sets]
        specs = [projector.spec for projector in projectors]
        work = max((projector.work for projector in projectors), key=len)
        self._sweeps = Sweeps(np.concatenate(specs), starts_of(specs)[:-1], work, self._state)
        self._sets, self._batch = sets, 1

    def _construct(
        self,
        sets: list[ConvexSet],
        decay: float | None,
        x: Floats,
        rounding_error: Floats,
        sigma: float,
        nit: int,
    ) -> None:
        self._decay, self._shape = decay or 0.0, x.shape
        self._state = np.r_[x, rounding_error, sigma, nit]
        self._link(sets)

    @property
    def nit(self) -> int:
        return int(self._state[-1])

    @exclusive
    def update(self, sets: Iterable[ConvexSet]) -> None:
        """Replace the sets, and carry on from `x`. Without a `decay`, sigma starts afresh."""
        members, _, axes = sets_and_start(sets, self.x, self._axes.columns)
        self._link(members)
        self._state[-2], self._axes = 1.0, axes

    def _run(self, rounds: int) -> None:
        sweeps, _owners = self._sweeps, self._sets  # Another thread may call update.
        if not sweeps.run(rounds, self._decay):
            raise projection_error()

    def _nearest(self, x: Floats) -> Floats:
        if (points := self._sweeps.projections(x)) is None:
            raise projection_error()
        return points

    def _read(self, out: Floats) -> Floats:
        out[...] = self._state[: len(out)]
        return out


def steered_projections(
    sets: Iterable[ConvexSet],
    *,
    x0: ArrayLike | None = None,
    decay: float | None = None,
    tol: float = 1e-6,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimise the sum of the squared distances to some sets, which need not meet.

    Parameters
    ----------
    sets : iterable of ConvexSet
        Sets that are not empty, in one dimension.
    x0 : array_like, shape (dim,), optional
        The start; the origin by default.
    decay : float, optional
        Sweep k moves ``sigma = k ** -decay`` of the way to each set; at most 1. By default sigma
        shrinks whenever the sweeps have stopped making progress.
    tol : float, default 1e-6
        How nearly the moves from x to each set must cancel: the length of their sum, over the sum
        of their lengths. A point that is in every set, up to rounding, also meets it.
    max_iter, max_time, history, progress
        As for `flockopt.minimize`.

    Returns
    -------
    Result
        ``fun`` is the sum of the squared distances, and ``x_agents`` each set's nearest point.

    Examples
    --------
    >>> import flockopt as fo
    >>> disks = [fo.sets.Ball([0, 0], 1), fo.sets.Ball([6, 0], 1)]
    >>> result = fo.feasibility.steered_projections(disks)
    >>> result.x.round(4), round(result.fun, 4)
    (array([3., 0.]), 8.0)
    """
    run = Run(tol, max_iter, max_time, history, progress)
    stepper = SteeredProjections(sets, x0=x0, decay=decay)
    start = abs(stepper._nearest(0 * stepper.x)).max() or _OF_THE_START * abs(stepper.x).max()

    def judge(x: Floats) -> Judgement:
        moves = stepper._nearest(x) - x
        unit = abs(moves).max()
        if unit <= _ROUNDING * max(abs(x).max(), _OF_THE_SETS * start):
            return Judgement(0.0, x)
        moves /= unit
        lengths = np.linalg.norm(moves, axis=1)
        return Judgement(float(np.linalg.norm(moves.sum(axis=0)) / lengths.sum()), x)

    result = run.to_the_end(
        stepper,
        judge,
        objective=lambda x: float(((stepper._nearest(x) - x) ** 2).sum()),
        min_interval=8,
        advice=lambda: "Sets that meet at a sharp angle, or only just miss each other, are slow.",
    )
    return replace(result, x_agents=stepper._nearest(result.x))
