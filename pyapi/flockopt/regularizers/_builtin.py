"""The regularisers."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.callbacks import UserFunction
from flockopt._stored import Given, Table
from flockopt.regularizers._regularizer import Regularizer
from flockopt_core.regularizers.proximal import Penalty
from flockopt_core.support.arrays import Floats


def _weights(name: str, value: ArrayLike) -> Floats:
    weights = checks.number_or_vector(name, value)
    checks.number(name, weights.min(), at_least=0)
    return weights


class ElasticNet(Regularizer):
    """``sum(l1 * abs(x) + l2 * x ** 2 / 2)``.

    Parameters
    ----------
    l1, l2 : float or array_like, shape (dim,)
        Zero or more. A zero leaves that coordinate free, as for an intercept.

    Examples
    --------
    >>> ElasticNet(1, [1, 0]).prox([5, -3])
    array([ 2., -2.])
    """

    _penalty = Penalty.ELASTIC
    _separable = True
    _by_column: ClassVar[tuple[str, ...]] = "l1", "l2"

    _table = Table(l1=Given("_l1"), l2=Given("_l2"))

    def __init__(self, l1: ArrayLike, l2: ArrayLike) -> None:
        l2, self._axes = labels.followed("l2", l2, labels.of(l1))
        self._l1, self._l2 = _weights("l1", l1), _weights("l2", l2)
        if self._l1.ndim and self._l2.ndim:
            checks.has_shape("l2", self._l2, self._l1.shape)
        self._dim = next((part.size for part in (self._l1, self._l2) if part.ndim), None)
        self._round = not self._l1.any() and self._l2.min() == self._l2.max()

    def _split(self, dim: int) -> tuple[Floats | None, Regularizer | None]:
        if not self._l2.any():
            return None, self if self._l1.any() else None
        return np.full(dim, self._l2), L1(self._l1) if self._l1.any() else None

    def _parameters(self, dim: int) -> tuple[ArrayLike, object]:
        return np.array([np.full(dim, self._l1), np.full(dim, self._l2)]), None

    def _values(self, points: Floats) -> Floats:
        return (self._l1 * abs(points) + self._l2 * points * points / 2).sum(axis=1)


class L1(ElasticNet):
    """``sum(weight * abs(x))``, which favours sparse answers.

    Parameters
    ----------
    weight : float or array_like, shape (dim,)
        Zero or more.

    Examples
    --------
    >>> L1(1).prox([5, -0.5])
    array([4., 0.])
    """

    _by_column = ("weight",)

    _table = Table(weight=Given("_l1"))

    def __init__(self, weight: ArrayLike) -> None:
        super().__init__(_weights("weight", weight), 0.0)
        self._axes = labels.of(weight)


class SquaredL2(ElasticNet):
    """``sum(weight * x ** 2) / 2``.

    Parameters
    ----------
    weight : float or array_like, shape (dim,)
        Zero or more.

    Examples
    --------
    >>> SquaredL2(3).prox([8, -4])
    array([ 2., -1.])
    """

    _by_column = ("weight",)

    _table = Table(weight=Given("_l2"))

    def __init__(self, weight: ArrayLike) -> None:
        super().__init__(0.0, _weights("weight", weight))
        self._axes = labels.of(weight)


class NuclearNorm(Regularizer):
    """`weight` times the sum of a matrix's singular values, which favours a low rank.

    Each use is a dense SVD. For large, sparsely observed matrices see `flockopt.MatrixCompletion`.

    Parameters
    ----------
    weight : float
        Zero or more.
    shape : (int, int)
        The matrix's rows and columns.

    Examples
    --------
    >>> NuclearNorm(2, (2, 2)).prox([[5, 0], [0, 1]])
    array([[3., 0.],
           [0., 0.]])
    """

    _needs_python = True
    _table = Table(weight=Given("_weight"), shape=Given(lambda self: (self._rows, self._columns)))

    def __init__(self, weight: float, shape: tuple[int, int]) -> None:
        self._weight = checks.number("weight", weight, at_least=0)
        sizes = checks.floats("shape", shape, (2,)).tolist()
        self._rows, self._columns = (checks.count("shape", size, at_least=1) for size in sizes)
        self._dim = self._rows * self._columns
        if self._dim >= 2**30:
            raise ValueError(f"shape must have fewer than 2**30 entries, got {self._dim:,}")

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if len(shape) > 1 and shape != (self._rows, self._columns):
            raise ValueError(f"{name} must have shape {(self._rows, self._columns)}, got {shape}")

    def _parameters(self, dim: int) -> tuple[ArrayLike, object]:
        from flockopt_core.regularizers.nuclear import Thresholder

        thresholder = Thresholder(self._rows, self._columns, self._weight)
        return thresholder.handle, thresholder

    def _values(self, points: Floats) -> Floats:
        matrices = points.reshape(-1, self._rows, self._columns)
        return self._weight * np.linalg.svd(matrices, compute_uv=False).sum(axis=1)


class Custom(Regularizer):
    """A convex regulariser given by your own proximal operator.

    A function under ``numba.njit`` runs compiled. Any other runs as Python. Either way, what it
    raises reaches the caller.

    Parameters
    ----------
    prox : callable
        ``prox(x, step_size, *args)`` returns what `Regularizer.prox` does, for a (dim,) array x.
    dim : int
        The number of variables.
    value : callable, optional
        ``value(x, *args)`` returns the penalty.
    args : tuple, optional
        As for `flockopt.costs.Custom`.

    Examples
    --------
    >>> import numpy as np
    >>> def group(x, step_size):  # The Euclidean norm, which zeroes all of x or none.
    ...     return x * max(0.0, 1 - step_size / max(np.linalg.norm(x), 1e-300))
    >>> Custom(group, dim=2).prox([3, 4])
    array([2.4, 3.2])
    """

    _needs_python = True
    _table = Table(
        prox=Given("_prox.function"),
        dim=Given("_dim"),
        value=Given(lambda self: self._value.function if self._has_value else None),
        args=Given("_prox.args"),
    )

    def __init__(
        self,
        prox: Callable[..., Any],
        dim: int,
        value: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
    ) -> None:
        self._prox = UserFunction("prox", prox, args, leading="x, step", finite=True)
        self._has_value = value is not None
        if value is not None:
            self._value = UserFunction("value", value, args, leading="x", scalar=True)
        self._dim = checks.count("dim", dim, at_least=1)

    def _parameters(self, dim: int) -> tuple[ArrayLike, object]:
        function = self._prox.compile(dim)
        return function.handle, function

    def _values(self, points: Floats) -> Floats:
        return np.concatenate([self._value(0, point) for point in points.copy()])
