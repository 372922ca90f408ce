"""The stopping test of the methods in which no agent can estimate the error by itself."""

from collections.abc import Callable

import numpy as np

from flockopt._problem.accuracy import accuracy_at
from flockopt._problem.estimates import Curvature, ErrorEstimator
from flockopt._problem.problem import Problem
from flockopt._running.run import Judgement
from flockopt_core.support.arrays import Floats


class GatedTest:
    """A cheap estimate of the error first. Only a thorough check of each coordinate can pass."""

    def __init__(
        self, problem: Problem, tol: float, start: Floats, nonsmooth: bool, nit: Callable[[], int]
    ) -> None:
        self._estimator = ErrorEstimator(problem, start, nonsmooth)
        self._problem, self._tol, self._start, self._nonsmooth = problem, tol, start, nonsmooth
        self._nit, self._measured_at = nit, 0
        self._curvature: Curvature | None = None

    def __call__(self, x_agents: Floats) -> Judgement:
        # Curvature is the costly part of the estimate, so it is measured only now and then.
        nit = self._nit()
        known = self._curvature if nit < 4 * self._measured_at else None
        errors, self._curvature = self._estimator(x_agents, known)
        self._measured_at = self._measured_at if known else nit
        estimate = float(np.max([errors.disagreement, errors.distance]))
        if not estimate <= self._tol:
            return Judgement(estimate)
        return judge(self._problem, x_agents, self._tol, self._start, self._nonsmooth)


def judge(
    problem: Problem, x_agents: Floats, tol: float, start: Floats, nonsmooth: bool = False
) -> Judgement:
    """The thorough check: each coordinate's disagreement, and its distance from the minimiser."""
    mean = problem.group.mean(x_agents)
    apart = problem.group.greatest(abs(x_agents - mean).max(axis=0))
    residual = accuracy_at(problem, mean, tol, nonsmooth).residual(tol, start, apart, nonsmooth)
    return Judgement(residual, measured=residual < np.inf)
