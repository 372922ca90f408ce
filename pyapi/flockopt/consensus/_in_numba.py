"""`Consensus` inside a user's Numba function."""

from typing import Any

import numpy as np
from numba.extending import overload

from flockopt._running.in_numba import (
    StepperType,
    act,
    attribute,
    count,
    method,
    output,
    shaped,
)
from flockopt_core.consensus.rounds import Action


class ConsensusType(StepperType):
    pass


KIND = {ndim: ConsensusType(ndim) for ndim in (1, 2)}


def _shape(self: Any) -> Any:
    """In nopython code: that of the values."""


@overload(_shape)
def _shape_by_type(self):  # type: ignore[no-untyped-def]
    return (lambda self: self._sizes[:1]) if self.ndim == 1 else (lambda self: self._sizes[:2])


@method(ConsensusType)
def step(self: Any, rounds: Any = 1, out: Any = None) -> Any:
    if rounds < 0:
        raise ValueError("rounds must be at least 0")
    result = output(out, _shape(self))
    act(self, Action.STEP.value, (result, rounds))
    return result


@method(ConsensusType)
def update(self: Any, values: Any) -> None:
    given = shaped(values, _shape(self), np.float64, "values must be shaped like the first")
    if act(self, Action.UPDATE.value, (None, given)):
        raise ValueError("values must be finite")


@attribute(ConsensusType)
def nit(self: Any) -> Any:
    return count(self, Action.NIT.value)


@attribute(ConsensusType)
def x_agents(self: Any) -> Any:
    return self.step(0)
