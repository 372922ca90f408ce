"""What every cost can do, and the costs that are made of others."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from flockopt import _checks
from flockopt._stored import Stored
from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.adapters import combine, pad
from flockopt_core.costs.block import LANES, Form, evaluate
from flockopt_core.costs.callback import take_error
from flockopt_core.costs.handle import BlockFunction, HoldsFunctions


class Cost(HoldsFunctions, Stored, ABC):
    """A convex function for each of `n_agents` agents, all of the same `dim` variables.

    ``a + b`` adds two costs agent by agent, ``2 * a`` scales one, and `stack` gives different
    costs to different agents. For a cost of your own, use `Custom`.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Linear([[1.0], [2.0]]) + 3 * fo.costs.Linear([[1.0], [0.0]])
    >>> cost.value([10.0])
    60.0
    >>> cost.gradient([10.0])
    array([[4.],
           [2.]])
    """

    __array_ufunc__ = None  # Makes NumPy scalars defer to __rmul__.

    _n_agents: int
    _dim: int
    _has_value = True
    _has_bound = True  # Whether `_bound_times` and `_bound_diagonal` can be called.

    @abstractmethod
    def _compile(self, form: Form) -> BlockFunction:
        """One of the cost's block functions."""

    @abstractmethod
    def _take(self, agents: Ints) -> "Cost":
        """`subset`, for checked indices."""

    def _like(self, n_agents: int, **fields: object) -> Self:
        """A copy for another number of agents, with some attributes replaced."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__(), **fields, _n_agents=n_agents)
        return other

    def _values(self, x: Floats) -> Floats:
        """Agent i's value at x[i], shape (n,)."""
        return _evaluated(self._value_block, x)[:, 0]

    def _bound_times(self, v: Floats) -> Floats:
        """B[i] @ v[i], where the matrix B[i] bounds agent i's Hessian everywhere."""
        return np.zeros_like(v)

    def _bound_diagonal(self) -> Floats:
        """The diagonal of the sum of those matrices, shape (dim,)."""
        return np.zeros(self._dim)

    def _rough_location(self) -> Floats | None:
        """A point to start from, for a cost whose gradient does not grow with distance."""
        return None

    @property
    def n_agents(self) -> int:
        """The number of agents."""
        return self._n_agents

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self._dim

    def value(self, x: ArrayLike) -> float:
        """The sum of the agents' costs.

        Parameters
        ----------
        x : array_like, shape (dim,) or (n_agents, dim)
            One point for everyone, or a point for each agent.
        """
        if not self._has_value:
            raise ValueError("this cost has no value: pass value= to costs.Custom")
        return float(self._values(self._points("x", x)).sum())

    def gradient(self, x: ArrayLike) -> Floats:
        """Each agent's gradient, shape (n_agents, dim).

        Parameters
        ----------
        x : array_like, shape (dim,) or (n_agents, dim)
            One point for everyone, or a point for each agent.
        """
        return self._gradients(self._points("x", x))

    def subset(self, agents: ArrayLike) -> "Cost":
        """The cost of some of the agents, numbered in the order given.

        Parameters
        ----------
        agents : array_like of int, or of bool with shape (n_agents,)
            One or more, without repeats.

        Examples
        --------
        >>> import flockopt as fo
        >>> fo.costs.Linear([[1.0], [2.0], [4.0]]).subset([2, 0]).gradient([0.0])
        array([[4.],
               [1.]])
        """
        return self._take(_checks.indices("agents", agents, self._n_agents, at_least=1))

    def _widened(self, dim: int) -> "Cost":
        """The same cost of `dim` variables, of which it ignores the new ones at the end."""
        return self if dim == self._dim else _Padded(self, dim)

    def _points(self, name: str, x: ArrayLike) -> Floats:
        return _checks.points(name, x, (self._n_agents, self._dim))

    def _gradients(self, x: Floats) -> Floats:
        return _evaluated(self._block, x)

    @cached_property
    def _block(self) -> BlockFunction:
        return self._compile(Form.GRADIENT)

    @cached_property
    def _over_lanes(self) -> BlockFunction:
        return self._compile(Form.OVER_LANES)

    @cached_property
    def _value_block(self) -> BlockFunction:
        return self._compile(Form.VALUE)

    def _function(self, form: Form) -> BlockFunction:
        return getattr(self, ("_block", "_over_lanes", "_value_block")[form])

    def _terms(self) -> list["_Term"]:
        return [_Term(self, 0, 1.0)]

    def __add__(self, other: "Cost | int") -> "Cost":
        if isinstance(other, int) and other == 0:  # The built-in sum starts from 0.
            return self
        if not isinstance(other, Cost):
            return NotImplemented
        if (other.n_agents, other.dim) != (self._n_agents, self._dim):
            raise ValueError(f"added costs must have the same agents and dim, got {self}, {other}")
        return _Combination(self._terms() + other._terms(), self._n_agents)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Cost":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        scale = _checks.number("the factor of a convex cost", factor, at_least=0)
        terms = [term._replace(scale=scale * term.scale) for term in self._terms()]
        return _Combination(terms, self._n_agents)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Cost":
        return self * (1 / _checks.positive("the divisor of a convex cost", divisor))

    def __repr__(self) -> str:
        name = "Cost" if isinstance(self, _Combination | _Padded) else type(self).__name__
        return f"{name}(n_agents={self._n_agents}, dim={self._dim})"


class _Term(NamedTuple):
    cost: Cost
    first: int
    scale: float

    @property
    def agents(self) -> slice:
        return slice(self.first, self.first + self.cost.n_agents)


class _Combination(Cost):
    """A sum of scaled costs, each on its own run of agents."""

    def __init__(self, terms: list[_Term], n_agents: int) -> None:
        self._parts, self._n_agents, self._dim = terms, n_agents, terms[0].cost.dim
        self._has_value = all(term.cost._has_value for term in terms)
        self._has_bound = all(term.cost._has_bound for term in terms)

    def _terms(self) -> list[_Term]:
        return self._parts

    def _compile(self, form: Form) -> BlockFunction:
        return combine([(c._function(form), first, c.n_agents, s) for c, first, s in self._parts])

    def _take(self, agents: Ints) -> Cost:
        terms = []
        for cost, first, scale in self._parts:
            places = np.flatnonzero((first <= agents) & (agents < first + cost.n_agents))
            for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
                if len(run):
                    terms.append(_Term(cost._take(agents[run] - first), int(run[0]), scale))
        return _Combination(terms, len(agents))

    def _widened(self, dim: int) -> Cost:
        terms = [term._replace(cost=term.cost._widened(dim)) for term in self._parts]
        return _Combination(terms, self._n_agents)

    def _values(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for term in self._parts:
            total[term.agents] += term.scale * term.cost._values(x[term.agents])
        return total

    def _bound_times(self, v: Floats) -> Floats:
        total = np.zeros_like(v)
        for term in self._parts:
            total[term.agents] += term.scale * term.cost._bound_times(v[term.agents])
        return total

    def _bound_diagonal(self) -> Floats:
        return np.sum([term.scale * term.cost._bound_diagonal() for term in self._parts], axis=0)

    def _rough_location(self) -> Floats | None:
        found = [x for term in self._parts if (x := term.cost._rough_location()) is not None]
        return np.median(found, axis=0) if found else None


class _Padded(Cost):
    def __init__(self, inner: Cost, dim: int) -> None:
        self._inner, self._n_agents, self._dim = inner, inner.n_agents, dim
        self._has_value, self._has_bound = inner._has_value, inner._has_bound

    def _pad(self, array: Floats) -> Floats:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, self._dim - self._inner.dim)])

    def _compile(self, form: Form) -> BlockFunction:
        width = self._inner.dim * (LANES if form == Form.OVER_LANES else 1)
        return pad(self._inner._function(form), width)

    def _take(self, agents: Ints) -> Cost:
        return _Padded(self._inner._take(agents), self._dim)

    def _widened(self, dim: int) -> Cost:
        return self._inner._widened(dim)

    def _values(self, x: Floats) -> Floats:
        return self._inner._values(x[:, : self._inner.dim].copy())

    def _bound_times(self, v: Floats) -> Floats:
        return self._pad(self._inner._bound_times(v[:, : self._inner.dim]))

    def _bound_diagonal(self) -> Floats:
        return self._pad(self._inner._bound_diagonal())


def _evaluated(function: BlockFunction, x: Floats) -> Floats:
    out = np.empty(x.shape)
    if evaluate(function.handle, np.ascontiguousarray(x), out):
        raise take_error()
    return out


def as_cost(name: str, value: object) -> Cost:
    return _checks.instance(name, value, Cost, "a cost from flockopt.costs")


def stack(costs: Iterable[Cost]) -> Cost:
    """Put costs on consecutive groups of agents: the first cost's agents come first.

    Parameters
    ----------
    costs : iterable of Cost
        One or more costs with the same `dim`.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.costs.stack([fo.costs.Linear([[1.0], [2.0]]), fo.costs.Huber([[[5.0]]], delta=1)])
    Cost(n_agents=3, dim=1)
    """
    terms: list[_Term] = []
    n_agents = 0
    for k, item in enumerate(_checks.items("costs", costs, "a list of costs")):
        cost = as_cost(f"costs[{k}]", item)
        if terms and cost.dim != terms[0].cost.dim:
            raise ValueError(f"costs[{k}] has dim {cost.dim}, but costs[0] has {terms[0].cost.dim}")
        terms += [term._replace(first=n_agents + term.first) for term in cost._terms()]
        n_agents += cost.n_agents
    if not terms:
        raise ValueError("costs must hold at least one cost, got none")
    return _Combination(terms, n_agents)
