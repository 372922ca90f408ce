"""Each estimator with no options, beside its namesake's fastest solver at the same accuracy."""

import warnings
from functools import partial
from timeit import timeit

import numpy as np
import pytest
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from bench.test_answers import ACCURACY, error
from flockopt import sklearn as ours
from tests.support import table

TOLERANCES = [10.0**-k for k in range(3, 13)]


def ladder(**options):
    return [{"tol": tol, **options} for tol in TOLERANCES]


DESCENTS = [ladder(precompute=gram, max_iter=10**6) for gram in (True, False)]
GLM = [ladder(solver=solver, max_iter=200) for solver in ("newton-cholesky", "lbfgs")]
SOLVERS = {
    "LinearRegression": [[{}]],
    "Ridge": [[{"solver": "cholesky"}], ladder(solver="lsqr")],
    "Lasso": DESCENTS,
    "ElasticNet": DESCENTS,
    "LogisticRegression": GLM,
    "PoissonRegressor": GLM,
}


def data(name, size, share):
    if size == "a raw table":
        X, y = table("breast_cancer" if name == "LogisticRegression" else "diabetes")
        return X[:, :-1].copy(), y
    rng = np.random.default_rng(0)
    X = rng.standard_normal((int(1e5 * share), 50)) @ (np.eye(50) + 0.1)
    scores = X @ rng.standard_normal(50) / 8
    X *= np.geomspace(0.3, 3, 50)
    if name == "PoissonRegressor":
        return X, 1.0 * rng.poisson(np.exp(1 + scores / 2))
    scores += rng.logistic(size=len(scores))
    return X, 1.0 * (scores > 0) if name == "LogisticRegression" else 20 * scores


def coefficients(model):
    return np.r_[model.coef_.ravel(), model.intercept_]


@pytest.mark.parametrize("size", ["a raw table", "100,000 by 50"])
@pytest.mark.parametrize("name", SOLVERS)
def test_estimators(race, benchmark, name, size):
    X, y = data(name, size, 0.01 if benchmark.disabled else 1)
    namesake, best = getattr(linear_model, name), (np.inf, None)
    expected = coefficients(namesake(**SOLVERS[name][0][-1]).fit(X, y))
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for family in SOLVERS[name][: 1 if benchmark.disabled else None]:
            for options in family:
                fit = partial(namesake(**options).fit, X, y)
                if error(coefficients(fit()), expected) < ACCURACY:
                    best = min(best, (timeit(fit, number=2), fit), key=lambda pair: pair[0])
                    break
    mine = partial(getattr(ours, name)().fit, X, y)
    difference = error(coefficients(mine()), expected)
    assert difference < ACCURACY
    race(f"{name}, {size}", "scikit-learn", mine, best[1], error=difference, laps=9)
