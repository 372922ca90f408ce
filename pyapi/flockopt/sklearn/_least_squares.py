"""The four estimators of least squares."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from flockopt._input import checks
from flockopt.costs import Cost, LeastSquares
from flockopt.network._network import Network
from flockopt.sklearn._base import LinearModel, sample_weights
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from typing_extensions import Self

_RIDGE_SOLVERS = "auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs"


class _LeastSquares(MultiOutputMixin, RegressorMixin, LinearModel):
    _keeps_a_column = False  # Whether one target given as a column is still one of several.

    def _penalties(self, total_weight: float, n_targets: int) -> tuple[float, Any]:
        """The weights of the lasso and of the ridge, beside half the sum of the squares."""
        return 0.0, 0.0

    def _cost(self, rows: Any, targets: Any, weights: Any) -> Cost:
        return LeastSquares(rows, targets, weights=weights, copy=False)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> "Self":
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (n_samples, n_features)
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array_like, shape (n_samples,), optional
        groups : array_like, shape (n_samples,), optional
            Which agent of the `network` holds each row: its label, or its number. Any other values
            go to the agents in sorted order. By default each agent gets an equal run of rows.
        """
        X, checked = self._table(X, y, multi_output=True, y_numeric=True)
        weights = sample_weights(sample_weight, X.shape[0])
        targets = np.ascontiguousarray(checked.reshape(len(checked), -1).T, float)
        total = X.shape[0] if weights is None else weights.sum()
        fits = self._fits(X, targets, weights, groups, *self._penalties(total, len(targets)))
        self._keep(fits, len(fits) > 1 or (checked.ndim == 2 and self._keeps_a_column))
        return self

    def predict(self, X: Any) -> Floats:
        """The prediction for each row of X."""
        return self._linear_prediction(X)


@dataclass(eq=False, repr=False, kw_only=True)
class LinearRegression(_LeastSquares):
    """Ordinary least squares, as `sklearn.linear_model.LinearRegression`.

    Parameters
    ----------
    fit_intercept, copy_X, tol, n_jobs, positive
        As in scikit-learn. X is never changed, and `n_jobs` has no effect.
    network : Network, optional
        The agents that hold the rows. By default one holds them all.

    Attributes
    ----------
    coef_, intercept_, n_features_in_, feature_names_in_, n_iter_
        As in scikit-learn. An iteration is a sweep.
    result_ : Result
        That of `flockopt.minimize`, or a list with one for each target. The intercept is last.
    covariance_, coef_se_, intercept_se_
        Only with no penalty or constraint: `flockopt.covariance`, and the standard errors. They are
        NaN for columns that depend on each other.

    Examples
    --------
    >>> model = LinearRegression().fit([[0], [1], [2], [3]], [1.0, 3.1, 4.9, 7.0])
    >>> model.coef_.round(2), model.coef_se_.round(2)
    (array([1.98]), array([0.04]))
    """

    fit_intercept: bool = True
    copy_X: bool = True
    tol: float = 1e-6
    n_jobs: int | None = None
    positive: bool = False
    network: Network | None = None

    _keeps_a_column = True


@dataclass(eq=False, repr=False)
class Ridge(_LeastSquares):
    """Least squares with an L2 penalty, as `sklearn.linear_model.Ridge`.

    It has the attributes of `LinearRegression`.

    Parameters
    ----------
    alpha, fit_intercept, copy_X, max_iter, tol, solver, positive, random_state
        As in scikit-learn. All its solvers have one answer, so `solver` has no effect.
    network : Network, optional
        The agents that hold the rows. By default one holds them all.

    Examples
    --------
    >>> Ridge(alpha=5).fit([[0], [1], [2], [3]], [1.0, 3.0, 5.0, 7.0]).coef_.round(6)
    array([1.])
    """

    alpha: Any = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    copy_X: bool = True
    max_iter: int | None = None
    tol: float = 1e-4
    solver: str = "auto"
    positive: bool = False
    random_state: Any = None
    network: Network | None = None

    def _penalties(self, total_weight: float, n_targets: int) -> tuple[float, Any]:
        checks.option("solver", self.solver, _RIDGE_SOLVERS)
        alpha = checks.number_or_vector("alpha", self.alpha)
        checks.number("alpha", alpha.min(), at_least=0)
        if alpha.size > 1:
            checks.has_shape("alpha", alpha, (n_targets,))
        return 0.0, alpha


class _Sparse(_LeastSquares):
    alpha: Any
    precompute: Any
    selection: Any

    def _penalties(self, total_weight: float, n_targets: int) -> tuple[float, Any]:
        checks.option("selection", self.selection, ("cyclic", "random"))
        if not isinstance(self.precompute, bool | np.bool_):
            raise ValueError("precompute must be True or False, since agents sum their own rows")
        share = checks.between("l1_ratio", getattr(self, "l1_ratio", 1.0), 0, 1)
        weight = total_weight * checks.number("alpha", self.alpha, at_least=0)
        return share * weight, (1 - share) * weight


@dataclass(eq=False, repr=False)
class Lasso(_Sparse):
    """Least squares with an L1 penalty, as `sklearn.linear_model.Lasso`.

    It has the attributes of `LinearRegression`.

    Parameters
    ----------
    alpha, fit_intercept, copy_X, max_iter, tol, warm_start, positive
        As in scikit-learn.
    precompute, random_state, selection
        These only steer its coordinate descent, and have no effect.
    network : Network, optional
        The agents that hold the rows. By default one holds them all.

    Examples
    --------
    >>> Lasso(alpha=1).fit([[0, 1], [1, 0], [2, 0], [3, 1]], [1.0, 3.0, 5.0, 7.0]).coef_.round(6)
    array([1.2, 0. ])
    """

    alpha: float = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    precompute: bool = False
    copy_X: bool = True
    max_iter: int = 1000
    tol: float = 1e-4
    warm_start: bool = False
    positive: bool = False
    random_state: Any = None
    selection: str = "cyclic"
    network: Network | None = None


@dataclass(eq=False, repr=False)
class ElasticNet(_Sparse):
    """Least squares with L1 and L2 penalties, as `sklearn.linear_model.ElasticNet`.

    It has the attributes of `LinearRegression`.

    Parameters
    ----------
    l1_ratio : float, default 0.5
        The share of the penalty that is L1. The other parameters are those of `Lasso`.

    Examples
    --------
    >>> ElasticNet().fit([[0, 1], [1, 0], [2, 0], [3, 1]], [1.0, 3.0, 5.0, 7.0]).coef_.round(3)
    array([1.143, 0.   ])
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    fit_intercept: bool = True
    precompute: bool = False
    max_iter: int = 1000
    copy_X: bool = True
    tol: float = 1e-4
    warm_start: bool = False
    positive: bool = False
    random_state: Any = None
    selection: str = "cyclic"
    network: Network | None = None
