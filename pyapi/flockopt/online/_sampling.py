"""How many of a cost's terms the incremental method looks at."""

from collections.abc import Callable

import numpy as np

from flockopt._input import checks
from flockopt._stored import Given, Stored, Table
from flockopt_core.support.arrays import Ints

SampleSize = int | Callable[[int, int], int] | None


class GrowingSample(Stored):
    """At tick k, sample ``N * k**rate / (N + k**rate)`` of N terms, rounded up.

    The sampling error then falls like ``k ** (-rate / 2)``, so its sum grows more slowly than k.

    Parameters
    ----------
    rate : float, default 1
        From 0 to 8.

    Examples
    --------
    >>> [GrowingSample()(k, 100) for k in (1, 100, 10_000)]
    [1, 50, 100]
    """

    _table = Table(rate=Given("_rate"))

    def __init__(self, rate: float = 1.0) -> None:
        self._rate = checks.between("rate", rate, 0, 8)

    def _sizes(self, ticks: Ints, terms: int) -> Ints:
        power = ticks.astype(float) ** self._rate
        return np.minimum(np.ceil(terms * power / (terms + power)), terms).astype(np.int64)

    def __call__(self, tick: int, terms: int) -> int:
        """The size at a tick, counted from 1."""
        ticks = np.array([checks.count("tick", tick, at_least=1)])
        return int(self._sizes(ticks, checks.count("terms", terms, at_least=1))[0])


def checked_sample_size(value: SampleSize) -> SampleSize:
    if value is None or callable(value):
        return value
    return checks.count("sample_size", value, at_least=1)


def sample_sizes(rule: SampleSize, done: int, n_ticks: int, terms: int) -> Ints:
    """The sizes for the ticks that follow the `done` ones."""
    if not callable(rule):
        return np.full(n_ticks, min(rule or terms, terms), np.int64)
    if type(rule) is GrowingSample:
        return rule._sizes(np.arange(done + 1, done + n_ticks + 1), terms)
    sizes = (rule(done + k + 1, terms) for k in range(n_ticks))
    checked = [checks.count("the result of sample_size", size, at_least=1) for size in sizes]
    return np.minimum(checked, terms, dtype=np.int64)
