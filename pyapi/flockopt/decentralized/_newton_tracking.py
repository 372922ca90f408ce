"""Newton's method by consensus on quadratic models, for links that lose messages or go one way."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from flockopt._input import checks
from flockopt._input.checks import UNCHANGED
from flockopt._problem.model import newton_model, square_root
from flockopt._problem.problem import Problem
from flockopt._result import Status
from flockopt._running.exclusive import exclusive
from flockopt._running.run import Judgement
from flockopt._stored import Given, Table
from flockopt.consensus._consensus import Consensus
from flockopt.costs._cost import Cost, as_cost
from flockopt.decentralized._solver import (
    CURVATURE_OUT_OF_RANGE,
    PROBLEM,
    Solver,
    check_hessians,
    finite_gradients,
)
from flockopt.decentralized._stopping import judge
from flockopt.network._links import Links, checked_links
from flockopt.network._mixing import Mixing
from flockopt.network._network import AnyNetwork, Network, mixing_of
from flockopt.regularizers._regularizer import Regularizer
from flockopt.sets._set import ConvexSet
from flockopt_core.costs.sums import Order, Sums
from flockopt_core.problem.hessian import Hessian
from flockopt_core.support.arrays import Floats, Ints

# An agent's view is its consensus estimate of the mean of all the agents' quadratic models.
PERIOD = 20  # Rounds between an agent's solves of its view.

# An agent makes a new model once its estimate has moved, in a period, by less than this share of
# its distance from the old model's point.
_SETTLED = 0.3
_MOST_BEND = 4  # It goes only so far that its own cost curves this many times as much as planned.
_REACH = 4  # For a logistic cost, this lets the predictions move by about 3.
_RESOLUTION = 1e-11  # Mixing leaves errors of this size in a view's scaled eigenvalues.
_MIXING_ERROR = 1e3  # And this many times the rounding of one sum in its other entries.
_NEGATIVE = 1e-6  # A scaled eigenvalue below minus this is no such error.
_ROUNDING = 1e-13  # A step of this relative length is not worth a new model.
_PATIENCE = 20_000  # Rounds before a run that has long stopped improving gives up.


class NewtonTracking(Solver):
    """Newton's method without a tree: exact with lost and late messages, and on directed networks.

    Each agent models its own cost as a quadratic, at a point near its estimate. Robust consensus
    tracks the mean of the models, and every 20 rounds an agent's estimate becomes the minimiser of
    its view of that mean. A message holds about dim ** 2 numbers.

    Parameters
    ----------
    cost, constraint, regularizer, x0
        As for `GradientTracking`. There is no line search, so start where the cost has curvature.
    network : Network
        As for `PushPull`.
    links : Links, optional
        Faults to simulate.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> ring, links = fo.Network.ring(3, directed=True), fo.Links(loss=0.3)
    >>> fo.NewtonTracking(cost, ring, links=links).step(100).round(6).ravel()
    array([3., 3., 3.])
    """

    _default_tol = 1e-7  # A view is a sum of normal equations, so it has fewer digits than a sweep.
    _rounds_between_tests = 2 * PERIOD
    _table = PROBLEM | Table(
        consensus=Given("_consensus"),
        size_at_start="_start_size",
        next_solve="_next_review",
        state=Table(x="_x", centres="_centres", moves="_moves", trust="_trust"),
    )

    def __init__(
        self,
        cost: Cost,
        network: AnyNetwork,
        *,
        constraint: ConvexSet | None = None,
        regularizer: Regularizer | None = None,
        x0: ArrayLike | None = None,
        links: Links | None = None,
    ) -> None:
        links = checked_links(links, network, as_cost("cost", cost)._axes.rows)
        mixing = self._suitable(network, cost, links)
        self._pose(self._posed(cost, mixing, constraint, regularizer))
        self._x = x = self._start_from(x0, mixing)
        self._start_size = mixing.group.greatest(abs(x).max(axis=0))
        self._centres, self._moves, self._trust = x.copy(), np.zeros(x.shape), np.ones(len(x))
        models = mixing.group.all_or_none(_models, self._problem.cost, self._own_costs, x, "x0")
        self._consensus = Consensus(models, network, method="robust", links=links)
        self._next_review = PERIOD

    def _suitable(self, network: AnyNetwork, cost: Cost, links: Links | None) -> Mixing:
        mixing = mixing_of(network, cost.n_agents, "cost", split=True)
        rows = mixing.n_own + (links is not None) * mixing.weights.nnz
        check_hessians("method='newton_tracking'", cost.dim, 7 * rows, _instead(mixing, links))
        mixing.require("NewtonTracking", "column_stochastic", "")
        return mixing

    def _pose(self, problem: Problem, own_costs: list[Cost] | None = None) -> None:
        self._problem, self._shape = problem, (problem.cost.n_agents, problem.cost.dim)
        self._own_costs = own_costs or _cost_of_each_agent(problem.cost)

    @property
    def network(self) -> AnyNetwork:
        """The network in use; `update` replaces it."""
        return self._consensus.network

    @property
    def nit(self) -> int:
        return self._consensus.nit

    def _traffic(self) -> tuple[int, int]:
        return self._consensus._traffic()

    def _read(self, out: Floats) -> Floats:
        out[...] = self._x
        return out

    def _run(self, rounds: int) -> None:
        self._consensus._run(rounds)
        if self.nit >= self._next_review:
            self._review()

    def _review(self) -> None:
        """Unlike other reviews this one is local: each agent works from its own view."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            x, centres, moves, trust, models = self._group.all_or_none(self._solve_views)
        self._consensus.update(values=models)
        self._x, self._centres, self._moves, self._trust = x, centres, moves, trust
        self._next_review = self.nit + PERIOD

    def _solve_views(self) -> tuple[Floats, ...]:
        """Each agent's new estimate, and its new model if the estimate has settled.

        A model is made at a centre. That moves the share `trust` of the way to the estimate, and
        `moves` holds its last move.
        """
        x, centres, moves, trust = map(np.copy, (self._x, self._centres, self._moves, self._trust))
        models, problem = self._consensus._inputs.copy(), self._problem
        for i, view in enumerate(self._consensus.x_agents):
            H, pull = _unpacked(view, x.shape[1])
            estimate = _minimiser(problem, H, pull, x[i])
            if estimate is None:
                continue
            drift, step, x[i] = estimate - x[i], estimate - centres[i], estimate
            length, cost = step @ H @ step, self._own_costs[i]
            visible = length > _ROUNDING**2 * (H.diagonal() @ estimate**2)
            if cost._is_quadratic or not visible or drift @ H @ drift > _SETTLED**2 * length:
                continue
            # A step that takes back most of the last one has overshot, so the next are shorter.
            reversal = -(step @ H @ moves[i]) > 0.8 * (moves[i] @ H @ moves[i])
            trust[i] = trust[i] / 2 if reversal else min(1.5 * trust[i], 1.0)
            own = step @ _unpacked(models[i], len(step))[0] @ step
            moves[i] = _within_reach(
                cost, centres[i], trust[i] * step, trust[i] ** 2 * max(own, length)
            )
            model = _model(cost, centres[i] + moves[i])
            if checks.is_finite(model):
                centres[i], models[i] = centres[i] + moves[i], model
        return x, centres, moves, trust, models

    @exclusive
    def update(
        self,
        *,
        cost: Cost | None = None,
        network: AnyNetwork | None = None,
        constraint: ConvexSet | None = UNCHANGED,
        regularizer: Regularizer | None = UNCHANGED,
    ) -> None:
        """Replace parts of the problem, as for `FirstOrderMethod.update`, and keep the views."""
        problem = self._revised(cost, constraint, regularizer)
        own_costs, models = self._own_costs, None
        if network is not None:
            network = self._same_agents(network, problem)
            self._suitable(network, problem.cost, self._consensus._wiring.links)
        x, centres = self._x, self._centres
        if constraint is not UNCHANGED:
            x, centres = problem.project(x.copy()), problem.project(centres.copy())
        if cost is not None or constraint is not UNCHANGED:
            own_costs, where = _cost_of_each_agent(problem.cost), "the present estimates"
            models = self._group.all_or_none(_models, problem.cost, own_costs, centres, where)
        self._consensus.update(values=models, network=network)
        self._pose(problem, own_costs)
        self._x, self._centres = x, centres

    def _regroup(self, problem: Problem, network: Network, origins: Ints, x: Floats) -> None:
        links, own_costs = self._consensus._wiring.links, _cost_of_each_agent(problem.cost)
        self._suitable(network, problem.cost, links)
        models = _models(problem.cost, own_costs, x, "the present estimates")
        self._consensus._start_afresh(models, network)
        self._pose(problem, own_costs)
        self._start_size = np.pad(self._start_size, (0, x.shape[1] - len(self._start_size)))
        self._x, self._centres, self._moves, self._trust = x, x.copy(), 0 * x, np.ones(len(x))

    def _advice(self) -> str:
        links = self._consensus._wiring.links
        if links and not links._keeps_numbers:
            return self._consensus._wiring.advice
        return "Check that a minimiser exists, and start where the cost has curvature."

    def _stopping_test(self, tol: float) -> Callable[[Floats], Judgement]:
        best, since = math.inf, self.nit

        def test(x_agents: Floats) -> Judgement:
            nonlocal best, since
            found = judge(self._problem, x_agents, tol, self._start_size)
            if found.residual < 0.9 * best:
                best, since = found.residual, self.nit
            if found.residual <= tol or self.nit < 4 * since + _PATIENCE:
                return found
            message = (
                f"After {self.nit} rounds the residual has stopped falling, at {best:.1e}, and "
                f"tol={tol:g}. If rounding is the limit, raise tol, or centre the features. "
            )
            return found._replace(halt=(Status.PRECISION_LIMIT, message + self._advice()))

        return test

    def _construct(self, consensus: Consensus, **problem: Any) -> None:
        self._consensus = consensus
        self._pose(self._posed(mixing=consensus.network._mixing, **problem))


def _instead(mixing: Mixing, links: Links | None) -> str:
    """What to use on this network, with too many variables for a Hessian."""
    if mixing.symmetric and (links is None or links._go_both_ways):
        return "method='admm'" if links else "method='lbfgs' or 'admm'"
    if links:
        return "fewer variables, or links that go both ways"
    return "method='push_pull', which takes no regularizer"


def _cost_of_each_agent(cost: Cost) -> list[Cost]:
    return [cost._take(np.array([i])) for i in range(cost.n_agents)]


def _models(cost: Cost, own_costs: list[Cost], centres: Floats, where: str) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        models = np.array(list(map(_model, own_costs, centres)))
    if not checks.is_finite(models):
        finite_gradients(cost, centres, where)
        raise ValueError(CURVATURE_OUT_OF_RANGE)
    return models


def _model(cost: Cost, centre: Floats) -> Floats:
    """x @ H @ x / 2 - pull @ x, as the lower triangle of H and then the pull."""
    sums = Sums(len(centre), Order.GRAM)
    cost._add_to(sums, centre, 1.0)
    sums.add_diagonal(sums.secant)  # With that, a Huber cost lies below its model.
    triangle = lapack.dtrttp(sums.hessian)[0]
    H = _unpacked(triangle, len(centre))[0]
    return np.concatenate([triangle, H @ centre - sums.gradient])


def _unpacked(model: Floats, dim: int) -> tuple[Floats, Floats]:
    size = dim * (dim + 1) // 2
    upper = lapack.dtpttr(dim, model[:size])[0]
    H = upper + upper.T
    H.flat[:: dim + 1] /= 2
    return H, model[size:]


def _minimiser(problem: Problem, H: Floats, pull: Floats, x: Floats) -> Floats | None:
    """That of a view of the mean model. None if a recent change has left it not convex."""
    if problem.ridge is not None:
        H.flat[:: len(x) + 1] += problem.ridge / problem.n_total
    factor, failed = lapack.dpotrf(H, clean=True)
    definite = not failed and (factor.diagonal() ** 2 > _RESOLUTION * H.diagonal()).all()
    if definite and problem.nonsmooth_part is None:
        estimate = lapack.dpotrs(factor, pull)[0]
        return estimate if checks.is_finite(estimate) else None
    if not definite:
        if (
            not np.isfinite(H).all()
            or lapack.dpotrf(H + np.diag(_NEGATIVE * H.diagonal() + np.finfo(float).tiny))[1]
        ):
            return None
        factor = np.linalg.qr(square_root(H, _RESOLUTION), mode="r")
    # Among many minimisers all agents must pick the same one, so they step from the origin.
    x = 0 * x if problem.nonsmooth_part is None else x
    sums, hessian = Sums(len(x), Order.GRADIENT), Hessian(math.sqrt(problem.n_total) * factor)
    sums.gradient[:] = problem.n_total * (H @ x - pull)
    scaled = problem.n_total * pull[hessian.scale > 0] / hessian.scale[hessian.scale > 0]
    terms = _MIXING_ERROR * float(np.linalg.norm(scaled) + np.linalg.norm(hessian.scale * x))
    estimate = newton_model(problem, x, sums, hessian, terms=terms).target.copy()
    return estimate if checks.is_finite(estimate) else None


def _within_reach(cost: Cost, centre: Floats, move: Floats, planned: float) -> Floats:
    """Halve a move until the cost curves along it by no more than `_MOST_BEND` times `planned`."""
    if cost._flattens_out:  # Where it is nearly flat, its model would send the centre anywhere.
        length, size = (v @ cost._bound_times(v[None])[0] for v in (move, centre))
        reach = max(size / 4, _REACH * cost._total(0 * centre))
        return move * math.sqrt(reach / length) if length > reach else move
    if cost._has_bound:
        return move
    here = cost._gradients(centre[None])[0]
    for _ in range(60):
        if (cost._gradients((centre + move)[None])[0] - here) @ move <= _MOST_BEND * planned:
            break
        move, planned = move / 2, planned / 4
    return move
