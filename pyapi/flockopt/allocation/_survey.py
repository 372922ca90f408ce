"""The first sweep of an allocation, which finds its scales so that nothing depends on units."""

from typing import NamedTuple

import numpy as np

from flockopt._input.checks import Flags
from flockopt_core.allocation.dual import solved
from flockopt_core.support.arrays import Floats

_CANCELLED = 100.0  # The most that a volume exceeds the demand.
_DUST = 1e-12  # A demand this far below the boxes is what rounding has left of zero.
_OUTSIZED = 1e4
_RIDGE = 1e-3
_LIMITLESS = 1e99


class Survey(NamedTuple):
    """Sums for each resource, over the variables. Weights are the widths of the boxes."""

    gross: Floats  # The supply at the start, with no regard to sign.
    demand: Floats
    gross_demand: Floats
    room: Floats  # What the boxes span, or where there are none, the steps to the least costs.
    worth: Floats  # The weighted sizes of the marginal costs, times the coupling.
    elasticity: Floats  # The slope of the supply in the price, where costs are curved.
    moment: Floats  # With `gram`, the normal equations of a fit of prices to the marginal costs.
    gram: Floats
    narrowness: Floats  # The sum of the reciprocals of the terms of `room`,
    boxes: Floats  # and their number.

    @classmethod
    def of(cls, numbers: Floats, r: int) -> "Survey":
        rows = numbers[: cls.size(r)].reshape(-1, r)
        return cls._make([*rows[: -r - 2], rows[-r - 2 : -2], *rows[-2:]])

    @staticmethod
    def size(r: int) -> int:
        return r * (len(Survey._fields) - 1) + r * r

    def start(self, limits: Flags, earlier: Floats | None) -> tuple[float, Floats, Floats, Floats]:
        """The scales of the cost and of the resources, and the first prices and slacks.

        `earlier` are the resources' scales, or volumes, from an earlier survey.
        """
        volume, weight = self._volume(limits, earlier), _or(self.gram.diagonal(), 1.0)
        unit, scale = self.worth / weight + volume / _or(self.elasticity, np.inf), np.sqrt(weight)
        money = min(filter(None, (unit * volume).tolist()), default=1.0)
        gram = self.gram / scale / scale[:, None] + _RIDGE * np.eye(len(limits))
        price = np.divide(solved(gram, self.moment / scale), scale)
        slack = np.maximum(self.demand - self.gross, 0.0) * limits
        return money, volume, np.where(limits & (price > 0), 0.0, price), slack

    def _volume(self, limits: Flags, earlier: Floats | None) -> Floats:
        gross, demand = self.gross, self.demand
        # A few boxes that are far wider than the others have bounds that stand for infinity.
        typical = _or(self.boxes**2 / _or(self.narrowness, np.inf), np.inf)
        room = np.where(self.room > _OUTSIZED * typical, typical, self.room)
        wanted = np.minimum(self.gross_demand, np.where(limits & (room > 0), room, np.inf))
        wanted[limits & (wanted > _LIMITLESS)] = 0.0
        if earlier is not None:  # A limit may be a huge stand-in for infinity: go by the supply.
            wanted[limits & (demand > 0) & (gross > 0)] = 0.0
        least = np.maximum(gross, wanted)
        # Supplies may cancel, which the boxes show. But bounds too may stand for infinity.
        within = np.minimum(np.maximum(room / 2, least), _CANCELLED * least)
        volume = np.where(least > _DUST * room, within, room / 2)
        if earlier is not None:
            volume = np.where(limits & (volume > 0) | (volume > _DUST * earlier), volume, earlier)
        return _or(volume, 1.0)


def _or(values: Floats, default: float) -> Floats:
    return np.where(values > 0, values, default)
