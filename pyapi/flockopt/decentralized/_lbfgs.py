"""L-BFGS on a spanning tree."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2

from flockopt._problem.accuracy import accuracy_at, is_noisy
from flockopt._problem.model import square_root, stand_in_scale
from flockopt._problem.problem import Problem
from flockopt._problem.subproblem import Spectrum, Step, constrained_step, splitting
from flockopt._result import Status
from flockopt._running.run import Judgement
from flockopt._stored import Table
from flockopt.decentralized._newton import PLAIN
from flockopt.decentralized._solver import MOST_VARIABLES
from flockopt.decentralized._tree_method import TreeMethod, table_with
from flockopt_core.costs.sums import Order
from flockopt_core.decentralized.descent import Answer, Descent, Root
from flockopt_core.problem.model import Model, misfit_of
from flockopt_core.support.arrays import Floats

# The root's arithmetic is cheap beside a sweep, so it keeps as many pairs as these numbers hold.
_NUMBERS, _FEWEST_PAIRS, _MOST_PAIRS = 100_000, 10, 200
_CURVED = 1e-10  # A step whose slope changed by less than this share of itself met no curvature.
_DENSE_UP_TO = 200  # With a constraint or a regulariser, the model is a whole matrix up to here.
_INEXACTNESS = 0.1
# If the scales have moved this far against each other, the pairs are of another function.
_OUTDATED = 5.0
_MOST_FLATTENING = 100.0  # Of a scale at one time. Where a loss has vanished, a step would not end.
_EIGENVALUE_ROUNDING = 1e-15

# So many of its sweeps send as much as ten of Newton's, but it always gets a few hundred.
_SWEEPS_A_VARIABLE, _FEWEST = 2.5, 300
_MOST_BY_DIFFERENCES = 400  # Variables, for Newton's method on a cost that has no Hessian.

Pair = tuple[Floats, Floats, float]  # A step s, the change y in the gradient, and s @ y.


class _Memory(NamedTuple):
    scale: Floats  # The square root of the Hessian's diagonal, when that was last sent.
    pairs: tuple[Pair, ...]
    steps: int  # Since the cost last changed, or the pairs were outdated.


class _QuasiNewton(Descent):
    patience = 12

    def order(self, problem: Problem, root: Root) -> Order:
        """The diagonal comes with the first step, and again whenever their count has doubled."""
        steps = root.curvature.steps if root.curvature else 0
        again = steps & (steps - 1) == 0 and not problem.every_cost("_is_quadratic")
        return Order.DIAGONAL if steps == 0 or again else Order.GRADIENT

    def model(self, problem: Problem, root: Root, answer: Answer) -> Model:
        x, sums = root.point, answer.sums
        scale, pairs, steps = root.curvature or (np.ones(len(x)), (), 0)
        outdated = False
        if sums.order and problem.every_cost("_has_hessian"):
            before, scale = scale, stand_in_scale(sums, x, np.sqrt(sums.curvature))
            if root.line is not None:
                scale = np.maximum(scale, before / _MOST_FLATTENING)
                outdated = (scale / before).max() > _OUTDATED * (scale / before).min()
        elif not steps and not pairs:  # With no diagonal, the first step is as long as x.
            scale = np.full(len(x), stand_in_scale(sums, x, np.zeros(len(x))).max())
        if outdated:
            pairs, steps = (), 0
        elif root.line is not None:
            s, change = x - root.line.start, answer.searched.gradient - root.line.gradient
            curved = math.inf > (bend := ddot(s, change)) > -_CURVED * root.line.t * root.line.slope
            most = min(max(_NUMBERS // len(x), _FEWEST_PAIRS), _MOST_PAIRS)
            pairs = (*pairs[1 - most :], (s, change, bend)) if curved else ()

        # The first guess at the Hessian is diag(first ** 2), sized by the newest pair.
        first = scale * math.sqrt(root.damping)
        if pairs:
            _, y, bend = pairs[-1]
            first = scale * (dnrm2(y / scale) / math.sqrt(bend))
        step = Step(x - _inverse_times(sums.gradient, first, pairs), None, 0.0)
        if problem.nonsmooth_part is not None and np.isfinite(step.target).all():
            step = _constrained(problem, x, step, sums.gradient, first, pairs)
        known = scale if problem.every_cost("_has_hessian") else first
        spread = math.sqrt(misfit_of(sums, known, problem.n_total)) / known
        root.curvature = _Memory(scale, pairs, steps + 1)
        return Model(x, step.target, 0.0, spread, known, 1.0, step.subgradient)

    def carried_over(self, curvature: _Memory | None) -> _Memory | None:
        return curvature and curvature._replace(steps=0)

    def confirmed(self, problem: Problem, model: Model, tol: float) -> Model:
        # The pairs know nothing of a direction that no step has taken.
        return accuracy_at(problem, model.x, tol)


class LBFGS(TreeMethod):
    """L-BFGS, in the sweeps of `Newton`, for many variables: a message is about one vector.

    The root learns the curvature from successive gradients, starting from the Hessian's diagonal.
    That takes tens to hundreds of sweeps, and more if features are nearly collinear.

    Parameters
    ----------
    cost, network, constraint, regularizer, x0
        As for `Newton`.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> fo.LBFGS(cost, fo.Network.path(3)).step(5).round(6).ravel()
    array([3., 3., 3.])
    """

    _table = table_with(
        Table(scale="scale", pairs="pairs", steps="steps").field("curvature", _Memory)
    )

    def _method_for(self, problem: Problem) -> Descent:
        return _QuasiNewton()

    def _advice(self) -> str:
        if self._shape[1] > MOST_VARIABLES:
            return f"{super()._advice()} Centring the features, or an l2, may help."
        return (
            f"{super()._advice()} With nearly collinear features, method='newton' needs far fewer."
        )


class DefaultLBFGS(LBFGS):
    """Chosen by `minimize`, so it hands over to Newton's method if that turns out the better.

    That is when it stalls, or has sent as much as Newton's method would have in all.
    """

    _most_sweeps_at_once = 1
    _n_sweeps = 0
    has_handed_over = False

    def _judge(self, x_agents: Floats) -> Judgement:
        found, problem, root = super()._judge(x_agents), self._problem, self._progress.root
        if self.has_handed_over or not self._has_news or root.model is None:
            return found
        self._n_sweeps, dim = self._n_sweeps + 1, problem.cost.dim
        stalled = found.halt is not None and found.halt[0] == Status.PRECISION_LIMIT
        slow = not found.acceptable and self._n_sweeps > max(_SWEEPS_A_VARIABLE * dim, _FEWEST)
        most = MOST_VARIABLES if problem.every_cost("_has_hessian") else _MOST_BY_DIFFERENCES
        if dim > most or not (stalled or slow) or is_noisy(problem, root.model.x):
            return found
        self._method, self.has_handed_over = PLAIN, True
        self._progress = self._progress._replace(root=Root(root.model.x))
        assert self._test is not None
        self._stopping_test(self._test.tol)
        return Judgement(found.residual, found.x, acceptable=False, measured=False)

    def _advice(self) -> str:
        return TreeMethod._advice(self) if self.has_handed_over else super()._advice()


def _constrained(
    problem: Problem,
    x: Floats,
    free: Step,
    gradient: Floats,
    first: Floats,
    pairs: tuple[Pair, ...],
) -> Step:
    operator, dim = problem.nonsmooth_part, len(x)
    assert operator is not None
    if dim <= _DENSE_UP_TO:
        model = _updated(np.eye(dim), [(s * first, y / first, bend) for s, y, bend in pairs])
        root = square_root(model + _EIGENVALUE_ROUNDING * np.diag(model.diagonal()), 0.0)
        return constrained_step(operator, x, free, gradient, root * first)
    # The model differs from its first guess only within the span of the pairs.
    first = first if operator.separable else np.full(dim, np.sqrt((first * first).mean()))
    scaled = np.array([v for s, y, _ in pairs for v in (s * first, y / first)] or [np.ones(dim)])
    span, within = np.linalg.qr(scaled.T)
    small = [(within[:, 2 * k], within[:, 2 * k + 1], pair[2]) for k, pair in enumerate(pairs)]
    values, axes = np.linalg.eigh(_updated(np.eye(len(within)), small))
    spectrum = Spectrum(np.maximum(values, _EIGENVALUE_ROUNDING * values[-1]), (span @ axes).T, 1.0)

    def prox(point: Floats, size: float) -> Floats:
        return operator(point / first, size / first**2) * first

    step = splitting(prox, x * first, gradient / first, spectrum, _INEXACTNESS)
    assert step.subgradient is not None
    return Step(problem.project(step.target / first), step.subgradient * first, 0.0)


def _inverse_times(gradient: Floats, first: Floats, pairs: tuple[Pair, ...]) -> Floats:
    """The two-loop recursion (Nocedal, 1980)."""
    v, shares = gradient.copy(), []
    for s, y, bend in reversed(pairs):
        shares.append(ddot(s, v) / bend)
        v = daxpy(y, v, a=-shares[-1])
    v = v / first / first
    for (s, y, bend), share in zip(pairs, reversed(shares), strict=True):
        v = daxpy(s, v, a=share - ddot(y, v) / bend)
    return v


def _updated(B: Floats, pairs: list[Pair]) -> Floats:
    """The BFGS updates of a matrix."""
    for s, y, bend in pairs:
        if (known := s @ (image := B @ s)) > 0:
            B += np.outer(y, y / bend) - np.outer(image, image / known)
    return B
