"""Each built-in cost as its block functions, in the order of `Form`.

They are spelled out because Numba cannot cache a closure over a kernel.
"""

from flockopt_core.costs import values
from flockopt_core.costs.block import LANES
from flockopt_core.costs.builtin import ONE, huber, linear, logistic, quadratic, softmax, squares
from flockopt_core.jit import by_dimension
from flockopt_core.simd import use_wide_vectors

_MANY = (0,) * LANES


def _linear_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    linear(width, ONE, data, start, stop, scale, x, out)
    return 0


def _linear_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    linear(width // LANES, _MANY, data, start, stop, scale, x, out)
    return 0


def _quadratic_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(quadratic, width, (ONE, data, start, stop, scale, x, out))
    return 0


def _quadratic_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    quadratic(width // LANES, _MANY, data, start, stop, scale, x, out)
    return 0


def _squares_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(squares, width, (ONE, data, start, stop, scale, x, out))
    return 0


def _squares_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    squares(width // LANES, _MANY, data, start, stop, scale, x, out)
    return 0


def _logistic_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(logistic, width, (ONE, data, start, stop, scale, x, out))
    return 0


def _logistic_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    logistic(width // LANES, _MANY, data, start, stop, scale, x, out)
    return 0


def _softmax_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(softmax, width, (ONE, data, start, stop, scale, x, out))
    return 0


def _softmax_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    softmax(width // LANES, _MANY, data, start, stop, scale, x, out)
    return 0


def _huber_one(data: int, start: int, stop: int, width: int, scale: float, x: int, out: int) -> int:
    huber(width, ONE, data, start, stop, scale, x, out)
    return 0


def _huber_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    huber(width // LANES, _MANY, data, start, stop, scale, x, out)
    return 0


LINEAR = _linear_one, _linear_lanes, values.linear
QUADRATIC = _quadratic_one, _quadratic_lanes, values.quadratic
LEAST_SQUARES = _squares_one, _squares_lanes, values.squares
LOGISTIC = _logistic_one, _logistic_lanes, values.logistic
LOG_SUM_EXP = _softmax_one, _softmax_lanes, values.softmax
HUBER = _huber_one, _huber_lanes, values.huber
