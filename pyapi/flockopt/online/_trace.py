"""The record of a run over a stream."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._stored import StoredResult
from flockopt.regularizers import Regularizer
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from flockopt.costs import Cost


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace(StoredResult):
    """What `OnlineGradientDescent.run` returns.

    Attributes
    ----------
    points : ndarray, shape (ticks, ...)
        The point played at each tick, before its cost was seen.
    gradients : ndarray, shape (ticks, ...)
        The gradients used, with their errors.
    x : ndarray
        The point to play next.

    Examples
    --------
    >>> import flockopt as fo
    >>> stream = fo.costs.LeastSquares([[[1.0]]] * 3, [[2.0], [2.0], [4.0]])
    >>> trace = fo.OnlineGradientDescent([0.0], step_size=0.5).run(stream)
    >>> trace.points.ravel(), trace.losses()
    (array([0. , 1. , 1.5]), array([2.   , 0.5  , 3.125]))
    """

    points: Floats = field(repr=False)
    gradients: Floats = field(repr=False)
    x: Floats
    _stream: "Cost" = field(repr=False)
    _regularizer: Regularizer | None = field(repr=False)

    def _for_each_term(self, points: Floats) -> Floats:
        terms = self._stream.n_agents // len(points)
        return np.repeat(points.reshape(len(points), -1), terms, axis=0)

    def losses(self, points: ArrayLike | None = None) -> Floats:
        """Each tick's cost plus the regulariser, at `points` or else at those that were played."""
        given = self.points
        if points is not None:
            points = labels.matched("points", points, [None, self._stream._axes.columns])
            given = checks.floats("points", points, self.points.shape)
        if not all(part._has_value for part in (self._stream, self._regularizer) if part):
            raise ValueError("losses need a value: pass value= to the custom cost or regularizer")
        values = self._stream._values(self._for_each_term(given))
        losses = values.reshape(len(given), -1).sum(axis=1)
        if self._regularizer is not None:
            losses += self._regularizer._values(given.reshape(len(given), -1))
        return losses

    def errors(self) -> Floats:
        """`gradients` less the true ones: what noise and sampling added."""
        terms = self._stream._gradients(self._for_each_term(self.points))
        return self.gradients - terms.reshape(len(self.points), -1, *self.x.shape).sum(axis=1)
