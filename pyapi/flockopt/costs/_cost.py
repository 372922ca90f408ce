"""What every cost can do, and the costs that are made of others."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.labels import Axes, Labels
from flockopt._loading.lazy import cached
from flockopt._stored import Given, Labelled, Record, Table
from flockopt.costs._asymptote import Asymptote, probed, summed
from flockopt.costs._scores import Residuals, Scores
from flockopt_core.costs.adapters import combine, pad
from flockopt_core.costs.callback import take_error
from flockopt_core.costs.compiled import LANES, Form, evaluate
from flockopt_core.costs.handle import CFunction
from flockopt_core.costs.sums import Sums
from flockopt_core.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from typing_extensions import Self

# Two ways in which a logistic cost may have read the label 1. They cannot both be meant.
LONE_ONE, NEGATIVE_ONE = "alone, and so positive", "negative"
CONTRADICTION = (
    "one logistic cost holds only the label 1, which it took for the positive class, and another "
    "has 1 as its negative class; pass classes=(negative, positive) to both"
)


class Cost(Labelled, ABC):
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
    _has_bound = True  # Whether `_c_bound` and `_bound_diagonal` can be used.
    _has_hessian = True  # If not, `_add_hessian` takes differences of gradients.
    _is_quadratic = False  # Whether the Hessian is the same everywhere.
    _has_scatter = True  # Whether it fills `Sums.scatter`, for want of residuals.
    _has_linear_pieces = False  # Whether it fills `Sums.secant`.
    _flattens_out = False  # Whether it is a loss whose curvature fades as the fit improves.
    _is_repeatable = True  # Whether it is sure to give the same gradient twice at one point.
    _n_rows = 0  # Those of which a sample can stand for all.
    _ridge: Floats | float = 0.0  # The sum's Hessian is at least the diagonal matrix of this.
    _readings_of_one: frozenset[str] = frozenset()

    @abstractmethod
    def _compile(self, form: Form) -> CFunction:
        """One of the cost's C functions."""

    @abstractmethod
    def _take(self, agents: Ints) -> "Cost":
        """`subset`, for checked indices."""

    def _like(self, n_agents: int, **fields: object) -> "Self":
        """A copy for another number of agents, with some attributes replaced."""
        other = object.__new__(type(self))
        kept = {
            name: it
            for name, it in vars(self).items()
            if not isinstance(it, CFunction)
            and not isinstance(getattr(type(self), name, None), cached)
        }
        vars(other).update(kept, **fields, _n_agents=n_agents)
        return other._named(None)

    def _named(self, agents: Labels) -> "Self":
        """Give a new cost its agents' labels, and return it."""
        if agents is not None or self._axes:
            self._axes = Axes([agents, self._axes.columns])
        return self

    def _some(self, agents: Ints) -> "Cost":
        """`_take`, with the agents' labels."""
        return self._take(agents)._named(labels.some(self._axes.rows, agents))

    def _matched(self, name: str, agents: Labels, columns: Labels) -> "Cost":
        """The same, with its agents and its variables in the order of these labels."""
        order = labels.order(f"the agents of {name}", self._axes.rows, agents)
        return (self._some(np.array(order)) if order else self)._in_columns(name, columns)

    def _values(self, x: Floats) -> Floats:
        """Agent i's value at x[i], shape (n,)."""
        return _evaluated(self._c_value, x)[:, 0]

    def _total(self, x: Floats) -> float:
        """`value`, at one checked point."""
        return self.value(x)

    def _add_to(self, sums: Sums, x: Floats, scale: float) -> None:
        """Add `scale` times the cost of all agents at the one point x."""
        points = np.full((self._n_agents, self._dim), x)
        gradients = scale * self._gradients(points)
        sums.gradient[:] += gradients.sum(axis=0)
        sums.scatter[:] += np.einsum("ij,ij->j", gradients, gradients)
        if self._has_value:
            sums.add_value(scale * self._values(points).sum())
        if sums.order:
            self._add_hessian(sums, x, scale)

    def _add_hessian(self, sums: Sums, x: Floats, scale: float) -> None:
        return

    def _residuals(self, x: Floats) -> Residuals | None:
        """None for a cost that is taken for a negative log-likelihood as it stands."""
        return None

    def _scores(self, x: Floats, with_factor: bool) -> Scores:
        """By default it has no observations of its own."""
        totals = self._gradients(np.full((self._n_agents, self._dim), x))
        return Scores(np.zeros(self._n_agents), totals, np.zeros((0, self._dim)))

    def _asymptote(self, direction: Floats) -> Asymptote:
        """That of the sum over the agents. By default it is read from gradients far along."""
        return probed(lambda x: self._gradients(np.full((self._n_agents, self._dim), x)), direction)

    def _compile_bound(self) -> CFunction:
        """The C function for B[i] @ v[i], where B[i] bounds agent i's Hessian everywhere."""
        return combine([])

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
        n, names = self._n_agents, self._axes.rows
        return self._some(checks.indices("agents", agents, n, at_least=1, names=names))

    def _widened(self, dim: int) -> "Cost":
        """The same cost of `dim` variables, of which it ignores the new ones at the end."""
        if dim == self._dim:
            return self
        return _Combination(self._terms(), self._n_agents, dim)._named(self._axes.rows)

    def _points(self, name: str, x: ArrayLike) -> Floats:
        return checks.points(name, x, (self._n_agents, self._dim), self._axes)

    def _gradients(self, x: Floats) -> Floats:
        return _evaluated(self._c_gradient, x)

    def _bound_times(self, v: Floats) -> Floats:
        return _evaluated(self._c_bound, v)

    @cached
    def _quadratic_form(self) -> tuple[Floats, Floats, Floats]:
        """Of a quadratic cost, whose bound is exact: each agent's Hessian, gradient at 0, and 0."""
        origin = np.zeros((self._n_agents, self._dim))
        rows = [self._bound_times(origin + axis) for axis in np.eye(self._dim)]
        return np.stack(rows, axis=1), self._gradients(origin), origin

    @cached
    def _c_gradient(self) -> CFunction:
        return self._compile(Form.GRADIENT)

    @cached
    def _c_lanes(self) -> CFunction:
        return self._compile(Form.OVER_LANES)

    @cached
    def _c_value(self) -> CFunction:
        return self._compile(Form.VALUE)

    @cached
    def _c_bound(self) -> CFunction:
        return self._compile_bound()

    def _function(self, form: Form) -> CFunction:
        return getattr(self, ("_c_gradient", "_c_lanes", "_c_value")[form])

    def _terms(self) -> list["_Term"]:
        return [_Term(self, 0, 1.0)]

    def __add__(self, other: "Cost | int") -> "Cost":
        if isinstance(other, int) and other == 0:  # The built-in sum starts from 0.
            return self
        if not isinstance(other, Cost):
            return NotImplemented
        if (other.n_agents, other.dim) != (self._n_agents, self._dim):
            raise ValueError(f"added costs must have the same agents and dim, got {self}, {other}")
        if not (self._axes or other._axes):
            return _Combination(self._terms() + other._terms(), self._n_agents, self._dim)
        other = other._matched("the added cost", self._axes.rows, self._axes.columns)
        total = _Combination(self._terms() + other._terms(), self._n_agents, self._dim)
        return total._named(labels.first([self._axes.rows, other._axes.rows]))

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Cost":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        scale = checks.number("the factor of a convex cost", factor, at_least=0)
        terms = [term._replace(scale=scale * term.scale) for term in self._terms()]
        return _Combination(terms, self._n_agents, self._dim)._named(self._axes.rows)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Cost":
        return self * (1 / checks.positive("the divisor of a convex cost", divisor))

    def __repr__(self) -> str:
        name = "Cost" if isinstance(self, _Combination) else type(self).__name__
        return f"{name}(n_agents={self._n_agents}, dim={self._dim})"


class _Term(NamedTuple):
    cost: Cost
    first: int
    scale: float

    @property
    def agents(self) -> slice:
        return slice(self.first, self.first + self.cost.n_agents)

    @property
    def variables(self) -> slice:
        return slice(self.cost.dim)


_OF_EVERY_TERM = (
    "_has_value",
    "_has_bound",
    "_has_hessian",
    "_is_quadratic",
    "_flattens_out",
    "_is_repeatable",
)
_TERM = Table(cost="cost", first_agent="first", factor="scale")


def _restored_terms(records: list[Record]) -> list[_Term]:
    """A term that was migrated from version 1 may be a combination itself."""
    terms = [_TERM.build(_Term, record) for record in records]
    return [
        _Term(cost, outer_first + first, factor * scale)
        for outer, outer_first, factor in terms
        for cost, first, scale in outer._terms()
    ]


class _Combination(Cost):
    """A sum of scaled costs, each on its own run of agents and on the first of the variables."""

    _table = Table(
        terms=Given("_parts", lambda parts: [*map(_TERM.save, parts)], _restored_terms),
        n_agents=Given("_n_agents"),
        dim=Given("_dim"),
    )

    def __init__(self, terms: list[_Term], n_agents: int, dim: int) -> None:
        self._parts, self._n_agents, self._dim = terms, n_agents, dim
        for name in _OF_EVERY_TERM:
            setattr(self, name, all(getattr(term.cost, name) for term in terms))
        for name in "_has_scatter", "_has_linear_pieces":
            setattr(self, name, any(getattr(term.cost, name) for term in terms))
        self._readings_of_one = one_reading(term.cost._readings_of_one for term in terms)
        self._n_rows = sum(term.cost._n_rows for term in terms)
        self._ridge = ridge = np.zeros(dim)
        for term in terms:
            ridge[term.variables] += term.scale * term.cost._ridge
            known, columns = self._axes.columns, term.cost._axes.columns
            if columns is not None and (known is None or len(known) < len(columns)):
                self._axes = Axes([None, columns])

    def _construct(self, terms: list[_Term], n_agents: int, dim: int) -> None:
        _Combination.__init__(self, terms, n_agents, dim)

    def _terms(self) -> list[_Term]:
        return self._parts

    def _permuted(self, name: str, order: list[int]) -> "_Combination":
        terms = [term._replace(cost=term.cost._reordered(name, order)) for term in self._parts]
        return _Combination(terms, self._n_agents, self._dim)

    def _compile(self, form: Form) -> CFunction:
        lanes = LANES if form == Form.OVER_LANES else 1
        return self._combined([term.cost._function(form) for term in self._parts], lanes)

    def _compile_bound(self) -> CFunction:
        return self._combined([term.cost._c_bound for term in self._parts], 1)

    def _combined(self, functions: list[CFunction], lanes: int) -> CFunction:
        parts = []
        for function, (cost, first, scale) in zip(functions, self._parts, strict=True):
            whole = function if cost.dim == self._dim else pad(function, cost.dim * lanes)
            parts.append((whole, first, cost.n_agents, scale))
        return combine(parts)

    def _take(self, agents: Ints) -> Cost:
        terms = []
        for cost, first, scale in self._parts:
            places = np.flatnonzero((first <= agents) & (agents < first + cost.n_agents))
            for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
                if len(run):
                    terms.append(_Term(cost._take(agents[run] - first), int(run[0]), scale))
        return _Combination(terms, len(agents), self._dim)

    def _values(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for term in self._parts:
            total[term.agents] += term.scale * term.cost._values(x[term.agents, term.variables])
        return total

    def _add_to(self, sums: Sums, x: Floats, scale: float) -> None:
        for cost, _, factor in self._parts:
            part = sums if cost.dim == sums.dim else Sums(cost.dim, sums.order, sums.stride)
            cost._add_to(part, x[: cost.dim], scale * factor)
            if part is not sums:
                sums.add_leading(part)

    def _residuals(self, x: Floats) -> Residuals | None:
        squares = count = 0.0
        for cost, _, factor in self._parts:
            if (part := cost._residuals(x[: cost.dim])) is None:
                return None
            squares, count = squares + factor * part.squares, count + bool(factor) * part.inliers
        return Residuals(squares, count)

    def _scores(self, x: Floats, with_factor: bool) -> Scores:
        counts, totals = np.zeros(self._n_agents), np.zeros((self._n_agents, self._dim))
        factors = [np.zeros((0, self._dim))]
        for term in self._parts:
            part = term.cost._scores(x[term.variables], with_factor)
            counts[term.agents] += bool(term.scale) * part.counts
            totals[term.agents, term.variables] += term.scale * part.totals
            if part.factor is not None:
                padding = (0, 0), (0, self._dim - term.cost.dim)
                factors.append(term.scale * np.pad(part.factor, padding))
        return Scores(counts, totals, np.vstack(factors))

    def _asymptote(self, direction: Floats) -> Asymptote:
        return summed(
            cost._asymptote(direction[: cost.dim]).times(factor)
            for cost, _, factor in self._parts
            if factor
        )

    def _bound_diagonal(self) -> Floats:
        total = np.zeros(self._dim)
        for term in self._parts:
            total[term.variables] += term.scale * term.cost._bound_diagonal()
        return total

    def _rough_location(self) -> Floats | None:
        whole = [term.cost for term in self._parts if term.cost.dim == self._dim]
        found = [x for cost in whole if (x := cost._rough_location()) is not None]
        return np.median(found, axis=0) if found else None


Cost._restored_as = _Combination


def one_agents(cost: Cost) -> Cost:
    """The cost of a node."""
    if as_cost("cost", cost).n_agents != 1:
        raise ValueError(f"cost must be one agent's, such as cost.subset(agent), got {cost}")
    return cost


def one_reading(readings: Iterable[frozenset[str]]) -> frozenset[str]:
    """Refuse costs that are to be used together if their labels contradict each other."""
    together = frozenset().union(*readings)
    if len(together) > 1:
        raise ValueError(CONTRADICTION)
    return together


def _evaluated(function: CFunction, x: Floats) -> Floats:
    out = np.empty(x.shape)
    if evaluate(function.handle, np.ascontiguousarray(x), out):
        raise take_error()
    return out


def as_cost(name: str, value: object) -> Cost:
    return checks.instance(name, value, Cost, "a cost from flockopt.costs")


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
    names: list[Labels] = []
    n_agents, dim, columns = 0, 0, None
    for k, item in enumerate(checks.items("costs", costs, "a list of costs")):
        cost = as_cost(f"costs[{k}]", item)
        if terms and cost.dim != dim:
            raise ValueError(f"costs[{k}] has dim {cost.dim}, but costs[0] has {dim}")
        if cost._axes:
            cost = cost._in_columns(f"costs[{k}]", columns)
            columns = labels.first([columns, cost._axes.columns])
        names.append(cost._axes.rows)
        terms += [term._replace(first=n_agents + term.first) for term in cost._terms()]
        n_agents, dim = n_agents + cost.n_agents, cost.dim
    if not terms:
        raise ValueError("costs must hold at least one cost, got none")
    agents = labels.joined(names)
    if agents is None and n_agents == len(names):  # A Series of costs may name its agents.
        agents = labels.of(costs).rows
    return _Combination(terms, n_agents, dim)._named(agents)
