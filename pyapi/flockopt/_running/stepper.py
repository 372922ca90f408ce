"""The base of every method that works in rounds."""

import math
from abc import ABC, abstractmethod

from flockopt._input import checks
from flockopt._running.exclusive import exclusive
from flockopt._running.group import ALONE, Group
from flockopt._stored import Stored
from flockopt_core.support.arrays import Floats

# Compiled code does not see Ctrl-C, so rounds run in batches that take about this long.
_BATCH_SECONDS = 0.04


class DivergenceError(FloatingPointError):
    """A round gave numbers that are not finite, and was not kept.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[1.0]])
    >>> try:
    ...     fo.GradientTracking(cost, fo.Network.ring(1), step_size=1e200).step(5)
    ... except fo.DivergenceError as error:
    ...     print(error)
    Diverged in round 2. Use a smaller step_size, or leave it out.
    """


class Stepper(Stored, ABC):
    """Runs rounds in interruptible batches.

    A method that tunes itself does so in `_review`, between rounds. Reviews fall on round
    numbers that depend only on the run, so the split into `step` calls never changes a result.
    """

    _shape: tuple[int, ...]
    _batch = 1
    _next_review: float = math.inf

    @property
    @abstractmethod
    def nit(self) -> int:
        """The number of rounds done."""

    @abstractmethod
    def _run(self, rounds: int) -> None:
        """Do rounds; stopping early is allowed if a review is then due."""

    @abstractmethod
    def _read(self, out: Floats) -> Floats:
        """Fill `out` with what `step` returns, and return it."""

    @property
    def _group(self) -> Group:
        return ALONE

    def _traffic(self) -> tuple[int, int] | None:
        """The messages and the bytes sent so far, if they are counted."""
        return None

    def _for_a_test(self) -> Floats:
        """The same, for a stopping test to look at."""
        return self._read(checks.output(None, self._shape))

    def _review(self) -> None:
        """Retune, and set `_next_review`. A method that never tunes leaves both alone."""
        self._next_review = math.inf

    @property
    def x(self) -> Floats:
        """A copy of the present point."""
        return self._read(checks.output(None, self._shape))

    def step(self, rounds: int = 1, out: Floats | None = None) -> Floats:
        """Do some rounds. ``step(k)`` equals k calls of ``step()``, bit for bit.

        Parameters
        ----------
        rounds : int, default 1
            How many.
        out : ndarray of float64, optional
            Where to put the estimates, to avoid allocating.

        Returns
        -------
        ndarray
            Every agent's estimate, or the present point of a method without agents.
        """
        rounds = checks.count("rounds", rounds)
        out = checks.output(out, self._shape)
        self._advance(rounds)
        return self._read(out)

    @exclusive
    def _advance(self, rounds: int, deadline: float = math.inf) -> None:
        nit = self.nit
        stop = nit + rounds
        if rounds == 1 and nit < self._next_review:  # A control loop's call needs no clock.
            self._run(1)
            nit = self.nit
        while nit < stop:
            if nit >= self._next_review:
                self._review()
            batch = int(min(stop - nit, self._batch, self._next_review - nit))
            began = self._group.clock()
            self._run(batch)
            ended = self._group.clock()
            if ended - began > 2 * _BATCH_SECONDS:
                self._batch = max(1, batch // 2)
            elif batch == self._batch and ended - began < _BATCH_SECONDS / 2:
                self._batch *= 2
            if ended > deadline:
                return
            nit = self.nit


class NetworkStepper(Stepper):
    """A method in which each agent has an estimate of its own."""

    @property
    def x_agents(self) -> Floats:
        """A copy of every agent's estimate, with agents on the first axis."""
        return self._read(checks.output(None, self._shape))

    @property
    def x(self) -> Floats:
        """The mean of the agents' estimates."""
        return self._group.mean(self.x_agents)
