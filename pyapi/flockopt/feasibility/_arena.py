"""A list of sets made ready for a search: encoded, located and screened."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt import _checks
from flockopt._checks import Flags
from flockopt.feasibility._inputs import starts_of
from flockopt.sets._set import ConvexSet
from flockopt_core.arrays import Floats, Ints
from flockopt_core.feasibility.family import Family
from flockopt_core.feasibility.search import Role, Search
from flockopt_core.sets import Kind

_MARGIN = 1e-7  # How far inside a curved set to aim, as a fraction of the spread.
_SCREEN_UP_TO = 2000  # Screening every set takes time quadratic in their number.


class NoCommonPoint(ValueError):
    """The mandatory sets do not meet."""


class Arena:
    """The kernels see the sets in their own order: their set k is the user's set `order[k]`."""

    def __init__(
        self, sets: list[ConvexSet], dim: int, mandatory: ArrayLike | None, tol: float
    ) -> None:
        self.sets, self.dim = sets, dim
        _checks.fits_in_memory(16 * dim * (dim + 2 * len(sets)), f"a search in {dim:,} dimensions")
        roles = np.full(len(sets), Role.OPTIONAL, np.uint8)
        roles[_checks.indices("mandatory", () if mandatory is None else mandatory, len(sets))] = (
            Role.MANDATORY
        )
        self._link()
        self.family.tol = _checks.between("tol", tol, 0, _checks.LARGEST)
        self.roles = roles[self.order]

    def _link(self) -> None:
        pieces = [member._pieces(self.dim) for member in self.sets]
        rank = {Kind.HALFSPACE.value: 0, Kind.BALL.value: 1}
        self.order = np.argsort(
            [rank.get(int(own[0][0]), 2) if len(own) == 1 else 2 for own in pieces], kind="stable"
        )
        pieces = [pieces[k] for k in self.order]
        specs = [piece for own in pieces for piece in own]
        self._specs, self._offsets = np.concatenate(specs), starts_of(specs)[:-1]
        self._first = starts_of(pieces)
        self.family = Family(self._specs, self._offsets, self._first, self.dim)

    def __getstate__(self) -> dict[str, Any]:
        # The encodings hold addresses, which mean nothing to a copy.
        family = self.family
        found = family.tol, family.spread, family.centre, family.margins
        return {"sets": self.sets, "dim": self.dim, "roles": self.roles, "found": found}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.sets, self.dim, self.roles = state["sets"], state["dim"], state["roles"]
        self._link()
        family = self.family
        family.tol, family.spread, family.centre[:], family.margins[:] = state["found"]

    def search(self, rng: np.random.Generator) -> Search:
        return Search(self.family, self.roles, int(rng.integers(2**63)))

    @property
    def mandatory(self) -> Flags:
        return self.roles == Role.MANDATORY.value

    @property
    def hopeful(self) -> Flags:
        return self.roles != Role.HOPELESS.value

    def contains(self, x: Floats) -> Flags:
        """Which sets contain x, in the kernels' order."""
        return self.family.gaps(x) == 0

    def users(self, indices: ArrayLike) -> Ints:
        """The user's indices of some sets, sorted."""
        return np.sort(self.order[np.asarray(indices)])

    def prepare(self, x: Floats, rng: np.random.Generator) -> None:
        """Find the scale of the problem, and move x into the mandatory sets."""
        self._locate(x.copy(), rng)
        search, mandatory = self.search(rng), self.mandatory
        for start in x, self.family.centre:
            if search.enter(trial := start.copy(), mandatory.view(np.uint8)):
                x[:] = trial
                break
        else:
            raise NoCommonPoint("the mandatory sets have no common point, or only just touch")

    def screen(self, x: Floats, rng: np.random.Generator) -> None:
        """Rule out the sets that are empty or that miss the mandatory ones."""
        search, mandatory = self.search(rng), self.mandatory
        suspects = ~self.contains(x)
        if len(self.sets) > _SCREEN_UP_TO or not mandatory.any():
            last = self._specs[self._offsets[self._first[1:] - 1]]
            suspects &= (np.diff(self._first) > 1) | (last == Kind.SUBLEVEL)
        for k in np.flatnonzero(suspects):
            chosen = mandatory.copy()
            chosen[k] = True
            starts = x, self.family.centre
            if not any(search.enter(start.copy(), chosen.view(np.uint8)) for start in starts):
                self.roles[k] = Role.HOPELESS

    def _locate(self, x: Floats, rng: np.random.Generator) -> None:
        # Projections onto random sets forget the start, however far away it is. Medians keep a
        # few remote sets from setting the scale.
        family, search = self.family, self.search(rng)
        first_gaps = family.gaps(x)
        search.wander(x, 10 * len(self.sets) + 200 * min(self.dim, 50), 0, 0)
        cloud = np.empty((9, self.dim))
        for point in cloud:
            search.wander(x, 2 * self.dim + 5, 0, 0)
            point[:] = x
        gaps = np.array([family.gaps(point) for point in cloud])
        family.centre[:] = np.median(cloud, axis=0)
        for seen in gaps, first_gaps, np.ones(1):
            if (usable := seen[(seen > 0) & (seen < math.inf)]).size:
                break
        # If the walk was closing in on a common point, what is left is no measure of the sets.
        floor = 1e-12 * abs(family.centre).max()
        family.spread = max(float(np.median(usable)), floor)

        margin, kinds = _MARGIN * family.spread, self._specs[self._offsets]
        balls = kinds == Kind.BALL
        family.margins[balls] = np.minimum(margin, self._specs[self._offsets[balls] + 2] / 2)
        family.margins[kinds == Kind.SUBLEVEL] = margin
        for piece in np.flatnonzero(kinds == Kind.CUSTOM):  # It may be as thin as a line.
            probes = family.centre + family.spread * _directions(rng, self.dim, 8) * _FARTHER
            depths = (family.has_depth(int(piece), probe, margin) for probe in probes)
            family.margins[piece] = margin * bool(next((d for d in depths if d is not None), 0))

    def deepen(self, x: Floats, rng: np.random.Generator) -> Floats:
        """A point in the same sets as x, but off their boundaries if there is room.

        It is the mean of some points of their intersection, found from all sides.
        """
        search, inside = self.search(rng), self.contains(x)
        points = x + self.family.spread * _directions(rng, self.dim, min(6 * self.dim, 32))
        found = [point - x for point in points if search.enter(point, inside.view(np.uint8))]
        middle = x + np.mean(found, axis=0) if found else x
        return middle if self.contains(middle)[inside].all() else x


_FARTHER = np.repeat(4.0 ** np.arange(8), 2)[:, None]


def _directions(rng: np.random.Generator, dim: int, pairs: int) -> Floats:
    """Random vectors of length about one, each followed by its opposite."""
    vectors = rng.standard_normal((pairs, 1, dim)) / math.sqrt(dim)
    return (vectors * [[1.0], [-1.0]]).reshape(-1, dim)
