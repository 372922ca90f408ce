"""A list of sets made ready for a search: encoded, located and screened."""

import math

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt._stored import Computed, Filled, Given, Table
from flockopt.feasibility._inputs import starts_of
from flockopt.sets._set import ConvexSet
from flockopt_core.feasibility.family import Family
from flockopt_core.feasibility.search import Role, Search
from flockopt_core.sets.projections import Kind
from flockopt_core.support.arrays import Floats, Ints

_MARGIN = 1e-7  # How far inside a curved set to aim, as a fraction of the spread.
_MARGIN_FACTORS = 1.0, 1e-4, 1e-4, 0.0  # In turn, for sets that are thinner than their margins.
_MARGIN_PER_TOL = 1e-3  # With a tolerance, the margin must also outweigh the rounding in that.
_UNEVEN = 1e-2  # Variables whose coefficients differ by more than this slow the projections.
_MOST_DOUBLINGS = 300  # Of a unit, so that squares of the variables stay finite.
_LEAST_SPREAD = 1e-12  # Relative to the centre; a smaller one would be lost in rounding.
_SCREEN_UP_TO = 2000  # Screening every set takes time quadratic in their number.


class NoCommonPoint(ValueError):
    """No point was found in all the mandatory sets; `certain` if there is none."""

    def __init__(self, certain: bool = True) -> None:
        self.certain = certain
        verdict = "have no common point" if certain else "gave no common point, and may only touch"
        super().__init__(f"the mandatory sets {verdict}")


def _rule_out(encoded: "EncodedSets", indices: Ints) -> None:
    encoded.roles[np.isin(encoded.order, indices)] = Role.RULED_OUT


def _set_margins(encoded: "EncodedSets", margins: Floats) -> None:
    """They are stored for each piece, in the user's order of the sets."""
    encoded.family.margins[encoded.pieces_by_set()] = margins


class EncodedSets:
    """The kernels see the sets in their own order: their set k is the user's set `order[k]`.

    Points and sets here are in the variables x / units. Sets given with `units` already are.
    """

    TABLE = Table(
        sets=Given("sets"),
        units=Given("units"),
        mandatory=Given(lambda self: self.original_indices(self.mandatory)),
        tol=Given("family.tol"),
        ruled_out=Computed(lambda self: self.original_indices(~self.eligible), _rule_out),
        center=Filled("family.centre"),
        spread="family.spread",
        margins=Computed(lambda self: self.family.margins[self.pieces_by_set()], _set_margins),
    )

    def __init__(
        self,
        sets: list[ConvexSet],
        dim: int,
        mandatory: ArrayLike | None,
        tol: float,
        units: Floats | None = None,
    ) -> None:
        self.sets, self.dim = sets, dim
        checks.fits_in_memory(16 * dim * (dim + 2 * len(sets)), f"a search in {dim:,} dimensions")
        roles = np.full(len(sets), Role.OPTIONAL, np.uint8)
        roles[checks.indices("mandatory", () if mandatory is None else mandatory, len(sets))] = (
            Role.MANDATORY
        )
        tol = checks.between("tol", tol, 0, checks.LARGEST)
        self.units = np.ones(dim) if units is None else units
        self._link()
        if not tol and units is None and (units := self._natural_units()) is not None:
            rescaled = [part for member in sets if (part := member._in_units(units))]
            if len(rescaled) == len(sets):
                self.sets, self.units = rescaled, units
                self._link()
        self.family.tol = tol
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

    def _natural_units(self) -> Floats | None:
        """Powers of two that even out the columns of the half-spaces, if those are far apart."""
        starts = self._offsets[self._specs[self._offsets] == Kind.HALFSPACE.value]
        normals = abs(self._specs[starts[:, None] + 3 + np.arange(self.dim)])
        slanted = normals[np.count_nonzero(normals, axis=1) > 1]
        sizes = slanted.sum(axis=0) / np.maximum(np.count_nonzero(slanted, axis=0), 1)
        if not ((sizes > 0) & (sizes < _UNEVEN * sizes.max())).any():
            return None
        return np.ldexp(1.0, np.minimum(-np.frexp(sizes)[1], _MOST_DOUBLINGS))

    def pieces_by_set(self) -> Ints:
        return np.argsort(np.repeat(self.order, np.diff(self._first)), kind="stable")

    def search(self, rng: np.random.Generator) -> Search:
        return Search(self.family, self.roles, int(rng.integers(2**63)))

    @property
    def mandatory(self) -> Flags:
        return self.roles == Role.MANDATORY.value

    @property
    def eligible(self) -> Flags:
        return self.roles != Role.RULED_OUT.value

    def contains(self, x: Floats) -> Flags:
        """Which sets contain x, in the kernels' order."""
        return self.family.gaps(x) == 0

    def original_indices(self, indices: ArrayLike) -> Ints:
        """The user's indices of some sets, sorted."""
        return np.sort(self.order[np.asarray(indices)])

    def prepare(self, x: Floats, rng: np.random.Generator) -> None:
        """Find the scale of the problem, and move x into the mandatory sets."""
        self._find_scale(x.copy(), rng)
        outcome = self._enter_thin(x, self.mandatory, self.search(rng))
        if not outcome:
            raise NoCommonPoint(certain=outcome is False)

    def _enter_thin(self, x: Floats, chosen: Flags, search: Search) -> bool | None:
        """`Search.enter`, with ever less margin inside the chosen sets, which may be thin."""
        margins, pieces = self.family.margins, np.repeat(chosen, np.diff(self._first))
        before = margins.copy()
        for factor in _MARGIN_FACTORS if margins[pieces].any() else (1.0,):
            margins[pieces] *= factor
            for start in x, self.family.centre:
                if outcome := search.enter(trial := start.copy(), chosen.view(np.uint8)):
                    x[:] = trial
                    return True
        margins[:] = before
        return outcome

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
            if not self._enter_thin(x.copy(), chosen, search):
                self.roles[k] = Role.RULED_OUT

    def _find_scale(self, x: Floats, rng: np.random.Generator) -> None:
        # Projections onto random sets forget the start, however far away it is. Medians keep a
        # few remote sets from setting the scale.
        family, search = self.family, self.search(rng)
        first_gaps = family.gaps(x)
        search.random_walk(x, 10 * len(self.sets) + 200 * min(self.dim, 50), 0, 0)
        cloud = np.empty((9, self.dim))
        for point in cloud:
            search.random_walk(x, 2 * self.dim + 5, 0, 0)
            point[:] = x
        gaps = np.array([family.gaps(point) for point in cloud])
        family.centre[:] = np.median(cloud, axis=0)
        for seen in gaps, first_gaps, np.ones(1):
            if (usable := seen[(seen > 0) & (seen < math.inf)]).size:
                break
        # If the walk was closing in on a common point, what is left is no measure of the sets.
        floor = _LEAST_SPREAD * abs(family.centre).max()
        family.spread = max(float(np.median(usable)), floor)

        margin, kinds = _MARGIN * family.spread, self._specs[self._offsets]
        balls = kinds == Kind.BALL
        family.margins[balls] = np.minimum(margin, _MARGIN * self._specs[self._offsets[balls] + 2])
        family.margins[kinds == Kind.SUBLEVEL] = margin
        for piece in np.flatnonzero(kinds == Kind.CUSTOM):  # It may be as thin as a line.
            probes = family.centre + family.spread * _directions(rng, self.dim, 8) * _FARTHER
            depths = (family.has_depth(int(piece), probe, margin) for probe in probes)
            family.margins[piece] = margin * bool(next((d for d in depths if d is not None), 0))
        curved = balls | (kinds >= Kind.CUSTOM)
        family.margins[curved] += _MARGIN_PER_TOL * family.tol

    def recentre(self, x: Floats, rng: np.random.Generator) -> Floats:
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
