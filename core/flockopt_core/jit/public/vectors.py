"""Vectors as small arrays, of which every operation allocates a new one."""

import math
import operator
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import overload

from flockopt_core.jit.constants import EXP_RANGE
from flockopt_core.jit.public import generic
from flockopt_core.jit.public.memory import array as array_at


class _Vector(NamedTuple):
    """Not a bare array, which `+=` would change under its other names too."""

    lanes: np.ndarray


def native_width() -> int:
    return 1


def _is_vector(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is _Vector


def _width(tag: Any) -> int | None:
    return len(tag) if isinstance(tag, types.BaseTuple) else getattr(tag, "literal_value", None)


def _full(tag: Any, value: Any) -> Any:
    if (width := _width(tag)) == 1:
        return lambda tag, value: np.float64(value)
    return width and (lambda tag, value: _Vector(np.full(width, np.float64(value))))


def _load(tag: Any, array: Any, row: Any) -> Any:
    if (width := _width(tag)) == 1:
        return lambda tag, array, row: _row(array, row, 1)[0]
    return width and (lambda tag, array, row: _Vector(_row(array, row, width).copy()))


full, load = generic(_full, literal=True), generic(_load, literal=True)


@generic
def _row(array: Any, row: Any, width: Any) -> Any:
    def by_address(array: Any, row: Any, width: Any) -> Any:  # The array may be given no length.
        address = np.int64(array.ctypes.data) + 8 * np.int64(row) * width
        return array_at(address, width, types.float64)

    return by_address


@generic
def store(array: Any, row: Any, vector: Any) -> Any:
    def number(array: Any, row: Any, vector: Any) -> None:
        _row(array, row, 1)[0] = vector

    def lanes(array: Any, row: Any, vector: Any) -> None:
        target = _row(array, row, len(vector.lanes))
        for k in range(len(target)):
            target[k] = vector.lanes[k]

    return lanes if _is_vector(vector) else number


@generic
def total(vector: Any) -> Any:
    return lambda vector: vector.lanes.sum()


@generic
def _lane(value: Any, k: Any) -> Any:
    return (lambda value, k: value.lanes[k]) if _is_vector(value) else (lambda value, k: value)


def _lane_by_lane(operation: Any, left: Any, right: Any) -> Any:
    """An operation on numbers as one on these types, or None if neither is a vector."""
    if not (_is_vector(left) or _is_vector(right)):
        return None
    which = int(_is_vector(right))

    def each(left: Any, right: Any) -> Any:
        lanes = np.empty_like((left, right)[which].lanes)
        for k in range(len(lanes)):
            lanes[k] = operation(_lane(left, k), _lane(right, k))
        return _Vector(lanes)

    return each


def _for_both(operation: Any) -> Any:
    """A function of two floats, as one of floats or vectors."""
    jitted = numba.njit(operation, forceinline=True)
    return generic(lambda left, right: _lane_by_lane(jitted, left, right) or operation)


at_least = _for_both(lambda left, right: right if left < right else left)
at_most = _for_both(lambda left, right: right if left > right else left)
_exp = _for_both(lambda left, right: math.exp(at_least(at_most(left, right), EXP_RANGE[0])))


@generic
def exp(x: Any) -> Any:
    return lambda x: _exp(x, EXP_RANGE[1])


@numba.njit(forceinline=True)
def bits_of(x: float) -> Any:
    return np.float64(x).view(np.uint64)


@numba.njit(forceinline=True)
def from_bits(x: int) -> Any:
    return np.uint64(x).view(np.float64)


@numba.njit
def xoshiro(width: int, state: Any, out: Any, row: int) -> None:
    words, drawn = state.view(np.uint64), _row(out, row, width).view(np.uint64)
    for k in range(width):
        a, b = words[0, k], words[1, k]
        both, c, d = a + words[3, k], words[2, k] ^ a, words[3, k] ^ b
        drawn[k] = (both << 23 | both >> 41) + a
        words[0, k], words[1, k] = a ^ d, b ^ c
        words[2, k], words[3, k] = c ^ b << 17, d << 45 | d >> 19


@numba.njit(forceinline=True)
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def _define(operation: Any) -> None:
    @overload(operation, jit_options={"error_model": "numpy"}, strict=False)
    def for_vectors(left: Any, right: Any) -> Any:
        return _lane_by_lane(operation, left, right)


for _each in operator.add, operator.iadd, operator.sub, operator.mul, operator.truediv:
    _define(_each)
