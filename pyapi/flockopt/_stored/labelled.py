"""The parts of a problem, which remember the labels of their variables."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from flockopt._input import labels
from flockopt._input.labels import Axes, Labels
from flockopt._stored.records import Stored, rebuild

if TYPE_CHECKING:
    from typing_extensions import Self


class Labelled(Stored):
    """A cost, a set or a regulariser. The last of its `_axes` is that of the variables."""

    _by_column: ClassVar[tuple[str, ...]] = ()  # The keys of its record that have such an axis.

    def _in_columns(self, name: str, columns: Labels) -> "Self":
        """The same, with its variables in the order of these labels."""
        order = labels.order(f"the columns of {name}", self._axes.columns, columns)
        return self if order is None else self._reordered(name, order)

    def _reordered(self, name: str, order: list[int]) -> "Self":
        if getattr(self, "_dim", None) is None:  # It treats all variables alike.
            return self
        if len(order) != len(() if self._axes.columns is None else self._axes.columns):
            raise ValueError(
                f"the columns of {name} come in another order, and cannot be matched by label, "
                f"because its part {self} lacks some of the labels"
            )
        other = self._permuted(name, order)
        other._axes = Axes([*self._axes[:-1], labels.some(self._axes.columns, order)])
        return other

    def _permuted(self, name: str, order: list[int]) -> "Self":
        """A new object, whose variable k is this one's variable order[k]."""
        record = self._record()
        for key in self._by_column:
            if np.ndim(record[key]):
                record[key] = np.take(record[key], order, axis=-1)
        return rebuild(type(self), record)
