"""From a cost's kernels to its C functions, one for each `Form`."""

from collections.abc import Callable
from functools import cache
from typing import Any

from flockopt_core.costs.builtin import ONE
from flockopt_core.costs.compiled import LANES, Form
from flockopt_core.jit import by_dimension, specialised
from flockopt_core.jit.simd import use_wide_vectors

_MANY = (0,) * LANES
gradient: Any = None  # `specialised` puts a cost's kernel here.


def _one(data: int, start: int, stop: int, width: int, scale: float, x: int, out: int) -> int:
    gradient(width, ONE, data, start, stop, scale, x, out)
    return 0


def _unrolled(data: int, start: int, stop: int, width: int, scale: float, x: int, out: int) -> int:
    by_dimension(gradient, width, (ONE, data, start, stop, scale, x, out))
    return 0


def _lanes(data: int, start: int, stop: int, width: int, scale: float, x: int, out: int) -> int:
    use_wide_vectors()
    gradient(width // LANES, _MANY, data, start, stop, scale, x, out)
    return 0


@cache
def in_form(form: Form, gradient: Any, value: Any, unroll: bool = True) -> Callable[..., int]:
    """What to `bind`. With `unroll` the gradient has a copy for each dimension from 1 to 4."""
    if form == Form.VALUE:
        return value
    template = _lanes if form == Form.OVER_LANES else _unrolled if unroll else _one
    return specialised(template, gradient=gradient)
