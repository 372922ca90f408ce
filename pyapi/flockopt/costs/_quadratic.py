"""Costs that are given by their coefficients."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels, rounding
from flockopt._stored import Given, Table
from flockopt.costs._asymptote import CANCELLED, RISING, Asymptote
from flockopt.costs._cost import Cost
from flockopt_core.costs import builtin, values
from flockopt_core.costs.compiled import Form, bind
from flockopt_core.costs.forms import in_form
from flockopt_core.costs.handle import CFunction
from flockopt_core.costs.sums import Sums
from flockopt_core.support.arrays import Floats, Ints

_CANCELLED = 1e-12  # What sums may leave on a diagonal that should be zero, beside its largest.
_TINY = np.finfo(float).tiny


class Linear(Cost):
    """Agent i's cost is ``c[i] @ x``.

    Parameters
    ----------
    c : array_like, shape (n, dim)

    Examples
    --------
    >>> Linear([[1, 2], [3, 4]]).value([1, 1])
    10.0
    """

    _is_quadratic = True
    _by_column = ("c",)

    _table = Table(c=Given("_c"))

    def __init__(self, c: ArrayLike) -> None:
        if type(c) is not np.ndarray:
            self._axes = labels.of(c)
        self._c = checks.floats("c", c, ("n", "dim"))
        self._n_agents, self._dim = self._c.shape

    def _compile(self, form: Form) -> CFunction:
        return bind(in_form(form, builtin.linear, values.linear, unroll=False), self._c)

    def _take(self, agents: Ints) -> Cost:
        return self._like(len(agents), _c=self._c[agents])


class Quadratic(Cost):
    """Agent i's cost is ``x @ H[i] @ x / 2 + b[i] @ x``.

    Parameters
    ----------
    H : array_like, shape (n, dim, dim), or (dim, dim) for all agents
        Positive semidefinite. Only the symmetric part matters.
    b : array_like, shape (n, dim)

    Examples
    --------
    >>> Quadratic([[[2.0]], [[4.0]]], [[0.0], [-1.0]]).gradient([1.0])
    array([[2.],
           [3.]])
    """

    _is_quadratic = True

    _table = Table(H=Given("_H"), b=Given("_b"))

    def __init__(self, H: ArrayLike, b: ArrayLike) -> None:
        if type(H) is not np.ndarray or type(b) is not np.ndarray:
            of_H, of_b = labels.of(H), labels.of(b)
            agents = labels.first([of_b.rows, *of_H[:-2]])
            columns = labels.first([of_b.columns, *of_H[-2:]])
            H = labels.matched_from_end("H", H, [agents, columns, columns])
            self._axes = labels.Axes([agents, columns])
        self._b = checks.floats("b", b, ("n", "dim"))
        self._n_agents, self._dim = n, dim = self._b.shape
        given = checks.real_array("H", H)
        if given.shape == (dim, dim):
            given = np.broadcast_to(given, (n, dim, dim))
        half = checks.floats("H", given, (n, dim, dim)) / 2
        self._H = np.ascontiguousarray(half + half.swapaxes(-1, -2))
        _require_convex(self._H)

    def _compile(self, form: Form) -> CFunction:
        return bind(in_form(form, builtin.quadratic, values.quadratic), self._H, self._b)

    def _take(self, agents: Ints) -> Cost:
        return self._like(len(agents), _H=self._H[agents], _b=self._b[agents])

    def _permuted(self, name: str, order: list[int]) -> "Quadratic":
        H, b = self._H.take(order, axis=1).take(order, axis=2), self._b.take(order, axis=1)
        return self._like(self._n_agents, _H=H, _b=b)

    def _add_hessian(self, sums: Sums, x: Floats, scale: float) -> None:
        sums.add_hessian(scale * self._H.sum(axis=0))

    def _asymptote(self, direction: Floats) -> Asymptote:
        H, sizes = self._H.sum(axis=0), abs(direction)
        if (abs(H @ direction) > CANCELLED * (abs(H) @ sizes)).any():
            return RISING
        return Asymptote(float((self._b @ direction).sum()), float((abs(self._b) @ sizes).sum()))

    def _compile_bound(self) -> CFunction:
        function = in_form(Form.GRADIENT, builtin.quadratic, values.quadratic)
        return bind(function, self._H, np.zeros(self._b.shape))

    def _bound_diagonal(self) -> Floats:
        return np.einsum("ijj->j", self._H)


def _require_convex(H: Floats) -> None:
    # The slack admits a singular matrix that was rounded to float32. Each variable has its own,
    # since beside a large entry in other units any negative curvature would pass for rounding.
    raised = H.copy()
    diagonal = raised.reshape(len(H), -1)[:, :: H.shape[1] + 1]
    diagonal *= 1 + rounding.SINGLE
    diagonal += _CANCELLED * np.maximum.reduce(diagonal, 1, keepdims=True) + _TINY
    try:
        np.linalg.cholesky(raised)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(H)[:, 0]
        worst = (least / np.maximum(abs(H).max(axis=(1, 2)), _TINY)).argmin()
        raise ValueError(
            f"H[{worst}] must be positive semidefinite, but has the eigenvalue {least[worst]:.3g}"
        ) from None
