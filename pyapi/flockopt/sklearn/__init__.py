"""Estimators with the names, parameters and meanings of scikit-learn's, fitted by `minimize`.

Each also takes a `network`, and `groups` in `fit`, which deal the rows out to agents.
"""

from flockopt._loading.extras import require

require("sklearn", "sklearn", "scikit-learn")

from flockopt.sklearn._glm import LogisticRegression, PoissonRegressor  # noqa: E402
from flockopt.sklearn._least_squares import ElasticNet, Lasso, LinearRegression, Ridge  # noqa: E402

__all__ = [
    "ElasticNet",
    "Lasso",
    "LinearRegression",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
]
