"""Sums and maxima over all the agents, for what is outside the rounds."""

from collections.abc import Callable
from time import perf_counter
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt_core.support.arrays import Floats

T = TypeVar("T")


class Group:
    """The processes that hold the agents: here just this one. `flockopt.mpi` has many.

    With many, every one of them must make the same calls in the same order, and gets the same
    results. Whatever depends only on those results therefore stays in step.
    """

    clock = staticmethod(perf_counter)

    def total(self, values: ArrayLike) -> Floats:
        """The sum over the processes."""
        return np.asarray(values, float)

    def greatest(self, values: ArrayLike) -> Floats:
        """The maximum over the processes."""
        return np.asarray(values, float)

    def greatest_number(self, value: float) -> float:
        return value

    def gather(self, value: T) -> list[T]:
        return [value]

    def all_or_none(self, work: Callable[..., T], *arguments: object) -> T:
        """Do something local that may raise. If it does on any process, it raises on all."""
        return work(*arguments)

    def same(self, what: str, value: object) -> None:
        """Refuse a value that differs between the processes."""
        if (values := self.gather(value)).count(value) < len(values):
            raise ValueError(f"{what} must be the same on all ranks, got {value} on this one")

    def mean(self, rows: Floats) -> Floats:
        """Over the first axis, which is the agents'."""
        return rows.mean(axis=0)

    def largest(self, values: Floats) -> float:
        """The largest magnitude."""
        return self.greatest_number(float(np.maximum.reduce(abs(values), None)))

    def all(self, condition: object) -> bool:
        return not self.greatest_number(not condition)


ALONE = Group()
