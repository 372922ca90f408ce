"""What goes down the tree in an allocation, and what comes back up."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from flockopt_core.allocation import RUNGS, Total
from flockopt_core.arrays import Floats

_ROWS = Total.SCALARS + len(RUNGS)
_LARGEST = 1e150


class Phase(IntEnum):
    """What the agents do before they answer."""

    SURVEY = 0  # Take up their newest data, and describe its sizes instead.
    RENEW = 1  # Take up their newest data, and move their centres.
    RECENTRE = 2
    TRIAL = 3


class Question(NamedTuple):
    """`flockopt_core/allocation.pyx` says what the agents make of it."""

    phase: int
    money: float  # About what the whole volume of the resources is worth.
    stiffness: float  # As a share of that.
    volume: Floats
    price: Floats
    offset: Floats
    direction: Floats  # That of the ladder.

    @classmethod
    def survey(cls, r: int) -> "Question":
        return cls(Phase.SURVEY, 1.0, 1.0, np.ones(r), *np.zeros((3, r)))

    @classmethod
    def of(cls, numbers: Floats) -> "Question":
        phase, money, stiffness = numbers[:3].tolist()
        return cls(int(phase), money, stiffness, *numbers[3:].reshape(4, -1))

    @property
    def numbers(self) -> Floats:
        return np.concatenate([self[:3], *self[3:]])

    @property
    def makes_sense(self) -> bool:
        """For one that has come in a message."""
        positive = min(self.money, self.stiffness, self.volume.min()) > 0
        return bool(positive and abs(self.numbers).max() < _LARGEST)

    @property
    def prices(self) -> Floats:
        return self.price + self.offset


class Sums(NamedTuple):
    """Of the agents' answers."""

    totals: list[float]  # By `Total`.
    ladder: Floats
    imbalance: Floats  # The demand less the supply.
    gross: Floats  # The supply with no regard to sign.
    drift: Floats  # The supply that the free variables owe to their distance from the centres.
    slope: Floats
    demand: Floats

    @classmethod
    def of(cls, numbers: Floats, r: int) -> "Sums":
        totals, ladder = numbers[: Total.SCALARS].tolist(), numbers[Total.SCALARS : _ROWS]
        rows = numbers[_ROWS : cls.size(r)].reshape(-1, r)
        return cls(totals, ladder, rows[-1] - rows[0], rows[1], rows[2], rows[3:-1], rows[-1])

    @staticmethod
    def size(r: int) -> int:
        return _ROWS + r * (r + 4)


class Survey(NamedTuple):
    """Sums for each resource, over the variables. Weights are the widths of the boxes."""

    gross: Floats  # At the start.
    demand: Floats
    asked_for: Floats  # The demand with no regard to sign.
    room: Floats  # What the boxes span, or where there are none, the steps to the least costs.
    worth: Floats  # The weighted sizes of the marginal costs, times the coupling.
    give: Floats  # The slope of the supply in the price, where costs are curved.
    pull: Floats  # With `gram`, the normal equations of a fit of prices to the marginal costs.
    gram: Floats

    @classmethod
    def of(cls, numbers: Floats, r: int) -> "Survey":
        rows = numbers[: cls.size(r)].reshape(-1, r)
        return cls._make([*rows[:7], rows[7:]])

    @staticmethod
    def size(r: int) -> int:
        return r * (r + 7)
