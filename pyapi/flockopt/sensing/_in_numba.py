"""`InformationFilter` inside a user's Numba function."""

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
    read,
    shaped,
    stacked,
)
from flockopt_core.sensing.estimator import Action


class InformationFilterType(StepperType):
    pass


KIND = InformationFilterType()
_CENTRAL = -1  # In place of the first agent.


def _for_each_state(control: Any, m: int, dim: int) -> Any:
    """In nopython code: (array, stride)."""


@overload(_for_each_state)
def _by_type(control, m, dim):  # type: ignore[no-untyped-def]
    complaint = "control must have shape (dim,) or (m, dim)"
    if getattr(control, "ndim", None) == 2:
        return lambda control, m, dim: (shaped(control, (m, dim), np.float64, complaint), dim)
    return lambda control, m, dim: (shaped(control, (dim,), np.float64, complaint), 0)


@method(InformationFilterType)
def predict(self: Any, transition: Any, process_noise: Any, control: Any = None) -> None:
    _, m, dim, _ = self._sizes
    complaint = "transition and process_noise must have shape (dim, dim) or (m, dim, dim)"
    F = stacked(transition, (m, dim, dim), complaint)
    Q = stacked(process_noise, (m, dim, dim), complaint)
    if act(self, Action.PREDICT.value, (None,) + F + Q + _for_each_state(control, m, dim)):  # noqa: RUF005
        raise ValueError(
            "the model must be finite, with a process_noise that is positive semidefinite, and "
            "not zero in a direction that transition does not reach"
        )


@method(InformationFilterType)
def observe(
    self: Any, measurements: Any, seen: Any = None, information: Any = None, matrix: Any = None
) -> None:
    n, m, dim, room = self._sizes
    k = dim if matrix is None else measurements.shape[-1]
    if information is None:
        raise ValueError("information must be given")
    if k > room:
        raise ValueError("inside Numba, observe more than dim numbers in several calls")
    z = shaped(measurements, (n, m, k), np.float64, "measurements must have shape (n, m, k)")
    mask = shaped(seen, (n, m), np.bool_, "seen must have shape (n, m)")
    R = stacked(information, (n, m, k, k), "information must have shape (n, m, k, k) or (k, k)")
    H = stacked(matrix, (n, m, k, dim), "matrix must have shape (n, m, k, dim) or (k, dim)")
    if act(self, Action.OBSERVE.value, (None, z, k, mask) + R + H):  # noqa: RUF005
        raise ValueError(
            "what is seen must be finite, and its information symmetric and positive semidefinite"
        )


@method(InformationFilterType)
def forget(self: Any, states: Any) -> None:
    mask = shaped(states, self._sizes[1:2], np.bool_, "states must have shape (m,)")
    act(self, Action.FORGET.value, (None, mask))


@method(InformationFilterType)
def step(self: Any, rounds: Any = 1, out: Any = None) -> Any:
    if rounds < 0:
        raise ValueError("rounds must be at least 0")
    result = output(out, self._sizes[:3])
    act(self, Action.STEP.value, (result, rounds))
    return result


@attribute(InformationFilterType)
def nit(self: Any) -> Any:
    return count(self, Action.NIT.value)


@attribute(InformationFilterType)
def x_agents(self: Any) -> Any:
    return read(self, Action.ESTIMATES.value, np.empty(self._sizes[:3]))


@attribute(InformationFilterType)
def x(self: Any) -> Any:
    result = np.empty(self._sizes[1:3])
    act(self, Action.ESTIMATES.value, (result, _CENTRAL))
    return result


@attribute(InformationFilterType)
def information_agents(self: Any) -> Any:
    n, m, dim, _ = self._sizes
    return read(self, Action.MATRICES.value, np.empty((n, m, dim, dim)))


@attribute(InformationFilterType)
def information(self: Any) -> Any:
    _, m, dim, _ = self._sizes
    result = np.empty((m, dim, dim))
    act(self, Action.MATRICES.value, (result, _CENTRAL))
    return result
