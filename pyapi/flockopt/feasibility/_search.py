"""The stepper for the certified search."""

import math
from collections.abc import Iterable
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._running.exclusive import exclusive
from flockopt._running.stepper import Stepper
from flockopt._stored import Given, Table
from flockopt.feasibility._encoded import EncodedSets
from flockopt.feasibility._inputs import picked, sets_and_start
from flockopt.sets._set import ConvexSet
from flockopt_core.feasibility.family import OutOfTime
from flockopt_core.feasibility.search import Search
from flockopt_core.support.arrays import Floats, Ints

_STARTS = 3  # In each round.
# A walk's first and last gain, times the spread: it begins by accepting moves as long as the gaps
# between the sets, and ends by refusing all but the short ones.
_FIRST_GAIN, _LAST_GAIN = 0.75, 25


class SubsetSearch(Stepper):
    """Looks for a point that lies in as many of the sets as possible. A round never loses any.

    A round takes the best of three random walks among the sets, and tries to improve it by swaps.
    `step` returns the best point so far, and raises ValueError if the mandatory sets do not meet.

    Parameters
    ----------
    sets, mandatory, x0, tol, seed
        As for `max_feasible_subset`.

    Examples
    --------
    >>> import flockopt as fo
    >>> search = fo.feasibility.SubsetSearch([fo.sets.Ball([c], 1) for c in (0, 5, 6)])
    >>> bool(5 <= search.step().item() <= 6), search.selected
    (True, array([1, 2]))
    """

    _table = EncodedSets.TABLE.within("_encoded") | Table(
        x=Given("x"),
        nit="_nit",
        key="_key",
        best_count=Given(lambda self: self._size if self._ready else None),  # None before a round.
    )

    def __init__(
        self,
        sets: Iterable[ConvexSet],
        *,
        mandatory: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        tol: float = 0.0,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        members, self._x, self._axes = sets_and_start(sets, x0)
        self._shape, self._nit, self._ready = self._x.shape, 0, False
        mandatory = picked(mandatory, sets, len(members))
        self._encoded = EncodedSets(members, len(self._x), mandatory, tol)
        self._x /= self._encoded.units
        self._key = checks.key(seed)

    def _construct(
        self,
        x: Floats,
        best_count: int | None,
        sets: Any,
        units: Floats,
        mandatory: Ints,
        tol: float,
    ) -> None:
        self._encoded = EncodedSets(sets, len(units), mandatory, tol, units)
        self._x, self._shape = x / self._encoded.units, x.shape
        self._size, self._ready = best_count or 0, best_count is not None

    @property
    def nit(self) -> int:
        return self._nit

    @property
    def selected(self) -> Ints:
        """The sorted indices of the sets that contain `x`."""
        return self._encoded.original_indices(self._encoded.contains(self._x))

    @property
    def _complete(self) -> bool:
        """Whether x is in every set that has not been ruled out."""
        return self._ready and self._size >= int(np.count_nonzero(self._encoded.eligible))

    @exclusive
    def update(self, sets: Iterable[ConvexSet], *, mandatory: ArrayLike | None = None) -> None:
        """Replace the sets, and with them the mandatory ones. The search carries on from `x`."""
        members, x, axes = sets_and_start(sets, self.x, self._axes.columns)
        mandatory = picked(mandatory, sets, len(members))
        self._encoded = EncodedSets(members, len(x), mandatory, self._encoded.family.tol)
        self._x, self._ready, self._axes = x / self._encoded.units, False, axes

    def _run(self, rounds: int) -> None:
        for done in range(rounds):
            rng = np.random.default_rng([self._key, self._nit])
            if not self._ready:
                self._prepare(rng)
            if self._complete:
                self._nit += rounds - done
                return
            self._round(rng)
            self._nit += 1

    def _prepare(self, rng: np.random.Generator) -> None:
        encoded = self._encoded
        self._size = self._count(self._x)
        if self._size < len(encoded.sets):
            start = self._x.copy()
            encoded.prepare(self._x, rng)
            if (self._x != start).any():
                self._x = encoded.recentre(self._x, rng)
            encoded.screen(self._x, rng)
            self._size = self._count(self._x)
            for start in self._x, encoded.family.centre:
                if encoded.search(rng).enter(x := start.copy(), encoded.eligible.view(np.uint8)):
                    self._keep_if_better(x, rng)
                    break
        self._ready = True

    def _count(self, x: Floats) -> int:
        inside = self._encoded.contains(x)
        return int(inside.sum()) if inside[self._encoded.mandatory].all() else -1

    def _keep_if_better(self, x: Floats, rng: np.random.Generator) -> None:
        if (size := self._count(x)) > self._size:
            self._x, self._size = x.copy(), size  # In case time runs out in the next line.
            self._x = self._encoded.recentre(self._x, rng)

    def _round(self, rng: np.random.Generator) -> None:
        search = self._encoded.search(rng)
        if self._nit % 4 == 3:
            x = self._x.copy()
        else:
            _, x = max((self._walk(search, rng) for _ in range(_STARTS)), key=itemgetter(0))
        best = x.copy()
        try:
            size = search.swap(x, best, min(max(len(self._encoded.sets), 30), 1000))
        except OutOfTime:  # Keep what was found.
            self._encoded.family.deadline = math.inf
            self._x = best if self._count(best) > self._size else self._x
            raise
        if size > self._size:
            self._keep_if_better(best, rng)

    def _walk(self, search: Search, rng: np.random.Generator) -> tuple[int, Floats]:
        family, mandatory = self._encoded.family, self._encoded.mandatory
        x = family.centre + 2 * family.spread * rng.standard_normal(family.dim)
        search.random_walk(x, 1, 0, 0)
        search.random_walk(
            x, 20 * family.n_sets, _FIRST_GAIN / family.spread, _LAST_GAIN / family.spread
        )
        if not search.enter(x, mandatory.view(np.uint8)):
            x = self._x.copy()
        return search.grow(x, 8), x

    def _read(self, out: Floats) -> Floats:
        return np.multiply(self._x, self._encoded.units, out=out)
