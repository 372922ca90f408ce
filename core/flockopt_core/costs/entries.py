"""Each built-in cost as its block functions, in the order of `Form`.

They are spelled out because Numba cannot cache a closure over a kernel.
"""

from flockopt_core.costs import values
from flockopt_core.costs.block import LANES
from flockopt_core.costs.builtin import huber, linear, logistic, quadratic, softmax, squares
from flockopt_core.jit import by_dimension, use_wide_vectors


def _linear_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    linear(width, 1, data, start, stop, scale, x, out)
    return 0


def _linear_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    linear(width // LANES, LANES, data, start, stop, scale, x, out)
    return 0


def _quadratic_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(quadratic, width, (1, data, start, stop, scale, x, out))
    return 0


def _quadratic_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    by_dimension(quadratic, width // LANES, (LANES, data, start, stop, scale, x, out))
    return 0


def _squares_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(squares, width, (1, data, start, stop, scale, x, out))
    return 0


def _squares_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    by_dimension(squares, width // LANES, (LANES, data, start, stop, scale, x, out))
    return 0


def _logistic_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(logistic, width, (1, data, start, stop, scale, x, out))
    return 0


def _logistic_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    by_dimension(logistic, width // LANES, (LANES, data, start, stop, scale, x, out))
    return 0


def _softmax_one(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    by_dimension(softmax, width, (1, data, start, stop, scale, x, out))
    return 0


def _softmax_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    by_dimension(softmax, width // LANES, (LANES, data, start, stop, scale, x, out))
    return 0


def _huber_one(data: int, start: int, stop: int, width: int, scale: float, x: int, out: int) -> int:
    huber(width, 1, data, start, stop, scale, x, out)
    return 0


def _huber_lanes(
    data: int, start: int, stop: int, width: int, scale: float, x: int, out: int
) -> int:
    use_wide_vectors()
    huber(width // LANES, LANES, data, start, stop, scale, x, out)
    return 0


LINEAR = _linear_one, _linear_lanes, values.linear
QUADRATIC = _quadratic_one, _quadratic_lanes, values.quadratic
LEAST_SQUARES = _squares_one, _squares_lanes, values.squares
LOGISTIC = _logistic_one, _logistic_lanes, values.logistic
LOG_SUM_EXP = _softmax_one, _softmax_lanes, values.softmax
HUBER = _huber_one, _huber_lanes, values.huber
