"""Logistic regression, and its labels."""

import numbers
import warnings
from typing import Any

import numpy as np

from flockopt._input import checks
from flockopt._stored import Field, Table
from flockopt.costs._cost import LONE_ONE, NEGATIVE_ONE
from flockopt.costs._row_cost import OFFSET, RowCost
from flockopt.costs._rows import Rows
from flockopt_core.costs.losses import Loss
from flockopt_core.jit.elementary import exp, log, log1p
from flockopt_core.support.arrays import Floats

_NEAR = 1e-3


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
    offset : like `y`, optional
        It is added to ``X[i] @ x``.
    trials : float, or like `y`, optional
        With this, `y` is the number of successes out of so many trials, and the cost is half the
        binomial deviance.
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

    _table = (
        RowCost._table
        | OFFSET
        | Table(trials=Field("_trials", when=lambda cost: cost._trials is not None))
    )

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        l2: float = 0.0,
        weights: Any = None,
        classes: Any = None,
        offset: Any = None,
        trials: Any = None,
        copy: bool = True,
    ) -> None:
        rows = self._read("X", X, l2, weights, copy)
        self._extras = None if offset is None else rows.one_per_row("offset", offset)
        if trials is None:
            self._read_labels(rows.label_per_row("y", y), classes)
        elif classes is None:
            self._read_counts(rows, y, trials)
        else:
            raise ValueError("give classes or trials, not both: with trials, y counts successes")
        self._axes = rows.axes

    def _read_labels(self, labels: np.ndarray, classes: Any) -> None:
        seen = _distinct(labels)
        negative, positive = _classes(seen, classes)
        is_positive = labels == positive if positive in seen else np.zeros(len(labels), bool)
        self._targets = np.where(is_positive, 1.0, -1.0)
        if negative == 1 or (classes is None and seen == [1]):
            self._readings_of_one = frozenset([NEGATIVE_ONE if negative == 1 else LONE_ONE])
        if classes is None and _look_like_proportions(seen):
            warnings.warn(
                f"y holds {seen[0]:g} and {seen[1]:g}, which are read as two class labels. "
                "If they are proportions, pass the counts of successes with trials=. If they are "
                "labels, pass classes= to say so.",
                stacklevel=3,
            )

    def _read_counts(self, rows: Rows, y: Any, trials: Any) -> None:
        """A row's target is from -1 to 1, as its share of successes is from 0 to 1."""
        successes = rows.one_per_row("y", y)
        if isinstance(trials, numbers.Real):
            tried = np.full(len(successes), checks.positive("trials", trials))
        else:
            tried = rows.one_per_row("trials", trials)
        if (bad := (successes < 0) | (successes > tried)).any():
            k = bad.argmax()
            raise ValueError(f"y must be from 0 to trials, got {successes[k]:g} of {tried[k]:g}")
        self._targets = 2 * successes / np.where(tried > 0, tried, 1.0) - 1
        self._trials, self._weights = tried, self._every_weight() * tried

    @property
    def _functions(self) -> Loss:
        loss = self._loss if self._trials is None else _half_deviance
        return Loss(loss, self._slope, self._curvature)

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


def _half_deviance(z: float, y: float, c: float) -> float:
    """The loss for a share of successes, less its least value."""
    odds, share, rest = exp(-1.0 * (z + c)), (1.0 + y) / 2, (1.0 - y) / 2
    least = -share * log(max(share, 1e-300)) - rest * log(max(rest, 1e-300))
    loss = log1p(min(odds, 1.0 / odds)) + (abs(z + c) - y * (z + c)) / 2 - least
    # Near a fit that difference would be only rounding, so its leading terms stand in.
    u = z + c - (log(max(share, 1e-300)) - log(max(rest, 1e-300)))
    series = share * rest * u * u * (0.5 - y * u / 6 + (1 - 6 * share * rest) * u * u / 24)
    return series if abs(u) < _NEAR else loss


def _look_like_proportions(labels: list[Any]) -> bool:
    if len(labels) != 2 or not all(isinstance(it, numbers.Real) for it in labels):
        return False
    return labels[0] >= 0 and labels[1] <= 1 and labels != [0, 1]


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
        raise ValueError(
            f"y must hold two labels, such as -1 and 1, or 0 and 1, got {seen}; for counts or "
            "proportions, pass trials="
        )
    if len(seen) < 2 and seen not in ([], [-1], [0], [1]):
        raise ValueError(
            f"y holds only the label {seen[0]!r}, which could be either class; "
            "pass classes=(negative, positive)"
        )
    return seen if len(seen) == 2 else [0, 1]
