"""Logistic regression, and its labels."""

from typing import Any

import numpy as np

from flockopt._input import checks
from flockopt.costs._cost import LONE_ONE, NEGATIVE_ONE
from flockopt.costs._row_cost import RowCost
from flockopt_core.jit.elementary import exp, log1p
from flockopt_core.support.arrays import Floats


class Logistic(RowCost):
    """Agent i's cost is ``sum(weights[i] * log(1 + exp(-s[i] * (X[i] @ x)))) + l2 * x @ x / 2``.

    s is 1 for the positive class, and -1 for the other.

    Parameters
    ----------
    X : list of array_like or of sparse matrices, shape (k_i, dim), or array_like, shape (n, k, dim)
        Each agent's samples. For an intercept, add a column of ones. Sparse rows stay sparse.
    y : list of array_like, shape (k_i,), or array_like, shape (n, k)
        Any two labels. The later in sort order is the positive one.
    l2 : float, default 0
        The ridge weight on each agent. Without it, separable data has no minimiser.
    weights : like `y`, optional
        Zero or more. A weight of two counts a row twice.
    classes : pair of labels, optional
        The negative label and the positive one. Give them where `y` may hold only one, as on a
        node or a rank. Without them a lone 1 is positive, and a lone 0 or -1 negative.
    copy : bool, default True
        As for `LeastSquares`.

    Examples
    --------
    >>> Logistic([[[2.0]], [[4.0]]], [["yes"], ["no"]]).gradient([0.0])
    array([[-1.],
           [ 2.]])
    """

    _greatest_curvature = 0.25
    _flattens_out = True

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        l2: float = 0.0,
        weights: Any = None,
        classes: Any = None,
        copy: bool = True,
    ) -> None:
        rows = self._read("X", X, l2, weights, copy)
        labels, self._axes = rows.label_per_row("y", y), rows.axes
        seen = _distinct(labels)
        negative, positive = _classes(seen, classes)
        self._targets = (
            np.where(labels == positive, 1.0, -1.0) if positive in seen else -np.ones(len(labels))
        )
        if negative == 1 or (classes is None and seen == [1]):
            self._readings_of_one = frozenset([NEGATIVE_ONE if negative == 1 else LONE_ONE])

    # All three take the same exponential, so that a pass over the rows works it out once.

    @staticmethod
    def _loss(z: float, y: float, c: float) -> float:
        odds = exp(-1.0 * (z + c))
        return log1p(min(odds, 1.0 / odds)) + (abs(z + c) - y * (z + c)) / 2

    @staticmethod
    def _slope(z: float, y: float, c: float) -> float:
        odds = exp(-1.0 * (z + c))
        return ((1.0 - y) / 2 - (1.0 + y) / 2 * odds) / (1.0 + odds)

    @staticmethod
    def _curvature(z: float, y: float, c: float) -> float:
        odds = exp(-1.0 * (z + c))
        chance = 1.0 / (1.0 + odds)
        return odds * chance * chance

    def _far_slopes(self, y: Floats) -> tuple[Floats, Floats]:
        return -(1 + y) / 2, (1 - y) / 2


def _distinct(labels: np.ndarray) -> list[Any]:
    """Up to three of them, in order. It is faster than sorting them all."""
    seen: list[Any] = []
    while len(labels) and len(seen) < 3:
        seen += labels[:1].tolist()
        labels = labels[labels != labels[0]]
    try:
        return sorted(seen)
    except TypeError:
        raise TypeError(f"y must hold labels of one type, got {seen}") from None


def _classes(seen: list[Any], classes: Any) -> list[Any]:
    if classes is not None:
        pair = checks.classes("classes", classes)
        if pair.shape != (2,) or pair[0] == pair[1]:
            raise ValueError(f"classes must be two different labels, got {pair.tolist()!r:.60}")
        if strays := [label for label in seen if label not in pair.tolist()]:
            raise ValueError(f"y must hold only the classes {pair.tolist()}, got {strays[0]!r}")
        return pair.tolist()
    if len(seen) > 2:
        raise ValueError(f"y must hold two labels, such as -1 and 1, or 0 and 1, got {seen}")
    if len(seen) < 2 and seen not in ([], [-1], [0], [1]):
        raise ValueError(
            f"y holds only the label {seen[0]!r}, which could be either class; "
            "pass classes=(negative, positive)"
        )
    return seen if len(seen) == 2 else [0, 1]
