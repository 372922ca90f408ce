"""What the six estimators share: from a table to `minimize`, and back to attributes."""

import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import (
    assert_all_finite,
    check_array,
    check_is_fitted,
    validate_data,
)

from flockopt._input import checks
from flockopt._problem.problem import Problem
from flockopt._result import Result
from flockopt.costs._cost import Cost
from flockopt.decentralized._covariance import uncertainty
from flockopt.decentralized._minimize import minimize
from flockopt.decentralized._solver import MOST_VARIABLES
from flockopt.network._tree import Sweep, tree_of
from flockopt.regularizers import ElasticNet
from flockopt.sets import Box
from flockopt.sklearn._sites import Sites, with_ones
from flockopt_core.support.arrays import Floats

# scikit-learn's solvers each have their own meaning of `tol`. Ours bounds each coefficient's
# relative error, and within this range it is as strict as any of them.
_LOOSEST, _TIGHTEST = 1e-8, 1e-10
_MOST_FOR_NEWTON = 500  # Variables. Beyond that, `minimize` chooses.
_STRICTER = 20  # How many of its sweeps that method gets for each of `max_iter`.
_SPARSE = ("csr", "csc", "coo")


class Fit(NamedTuple):
    """That of one target. The intercept, if there is one, is the last variable."""

    x: Floats
    result: Result
    n_iter: int
    covariance: Floats | None


class LinearModel(BaseEstimator):
    """A subclass is a dataclass of its parameters, and gives its `_cost`."""

    fit_intercept: Any
    tol: Any
    network: Any
    coef_: Floats
    intercept_: Any

    def _cost(self, rows: Any, targets: Any, weights: Any) -> Cost:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _table(self, X: Any, y: Any, **options: Any) -> tuple[Any, Any]:
        """Checked, but for the finiteness of X, which the cost checks as it reads the rows."""
        for name in "covariance_", "coef_se_", "intercept_se_":
            if hasattr(self, name):
                delattr(self, name)
        accepted = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": False}
        return validate_data(self, X, y, **accepted, **options)

    def _fits(
        self, X: Any, targets: Floats, weights: Any, groups: Any, l1: Any, l2: Any
    ) -> list[Fit]:
        """One for each row of `targets`. The penalties are on the sum of the losses."""
        sites = Sites(self.network, groups, X.shape[0])
        has_intercept = checks.flag("fit_intercept", self.fit_intercept)
        rows = sites.dealt(with_ones(X) if has_intercept else X)
        penalised = np.arange(X.shape[1] + has_intercept) < X.shape[1]
        constraint = None
        if checks.flag("positive", getattr(self, "positive", False)):
            constraint = Box(np.where(penalised, 0.0, -np.inf), np.inf)

        fits = []
        for k, (y, ridge) in enumerate(
            zip(targets, np.broadcast_to(l2, len(targets)), strict=True)
        ):
            try:
                cost = self._cost(rows, sites.dealt(y), sites.dealt(weights))
            except ValueError:
                assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")
                raise
            penalty = ElasticNet(l1 * penalised, ridge * penalised) if l1 or ridge else None
            start = self._warm_start(k, len(targets), len(penalised))
            if start is None:
                start = self._cold_start(y, weights, len(penalised))
            result, n_iter = self._minimize(cost, sites, constraint, penalty, start)
            x, covariance = result.x, None
            if result.success and penalty is None and constraint is None:
                x, covariance = _with_errors(cost, x, penalised)
            fits.append(Fit(x, result, n_iter, covariance))
        return fits

    def _cold_start(self, y: Floats, weights: Floats | None, dim: int) -> Floats | None:
        return None

    def _warm_start(self, k: int, n_targets: int, dim: int) -> Floats | None:
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return None
        last = np.atleast_2d(self.coef_)
        if self.fit_intercept:
            last = np.column_stack([last, np.broadcast_to(self.intercept_, len(last))])
        return last[k] if last.shape == (n_targets, dim) else None

    def _minimize(
        self, cost: Cost, sites: Sites, constraint: Any, penalty: Any, x0: Floats | None
    ) -> tuple[Result, int]:
        """The result, and its sweeps; or on a network that has no tree, its rounds."""
        tree, limits = tree_of(sites.network._mixing), {}
        method = "newton" if tree.spans and cost.dim <= _MOST_FOR_NEWTON else None
        first, each = tree.rounds(Sweep(True, 0, 1)), tree.rounds(Sweep(False, 1, 1))
        if (max_iter := getattr(self, "max_iter", None)) is not None and tree.spans:
            sweeps = checks.count("max_iter", max_iter) * (1 if method else _STRICTER)
            limits["max_iter"] = first + each * sweeps
        result = minimize(
            cost,
            sites.network,
            method=method,
            constraint=constraint,
            regularizer=penalty,
            x0=x0,
            tol=min(max(checks.number("tol", self.tol, at_least=0), _TIGHTEST), _LOOSEST),
            **limits,  # type: ignore[arg-type]
        )
        if not result.success:
            message = f"{type(self).__name__} did not converge. {result.message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return result, max((result.nit - first) // each, 1) if tree.spans else result.nit

    def _keep(self, fits: list[Fit], stacked: bool) -> None:
        """Set the attributes. If they are `stacked`, each has a first axis for the targets."""

        def joined(parts: list[Any]) -> Any:
            return np.array(parts) if stacked else parts[0]

        def split(vectors: list[Floats]) -> tuple[Any, Any]:
            if self.fit_intercept:
                return joined([it[:-1].copy() for it in vectors]), joined(
                    [it[-1] for it in vectors]
                )
            return joined([it.copy() for it in vectors]), joined([0.0] * len(vectors))

        self.coef_, self.intercept_ = split([fit.x for fit in fits])
        self.n_iter_ = joined([fit.n_iter for fit in fits])
        self.result_ = fits[0].result if len(fits) == 1 else [fit.result for fit in fits]
        matrices = [fit.covariance for fit in fits if fit.covariance is not None]
        if len(matrices) == len(fits):
            self.covariance_ = matrices[0] if len(fits) == 1 else np.array(matrices)
            self.coef_se_, self.intercept_se_ = split([np.sqrt(it.diagonal()) for it in matrices])

    def _linear_prediction(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        return X @ self.coef_.T + self.intercept_


def sample_weights(sample_weight: Any, n_rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        return np.full(n_rows, checks.positive("sample_weight", sample_weight))
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    checks.has_shape("sample_weight", weights, (n_rows,))
    if checks.number("sample_weight", weights.min(), at_least=0) == weights.max() == 0:
        raise ValueError("sample_weight must have a weight above zero, got all zeros")
    return weights


def _with_errors(cost: Cost, x: Floats, is_coefficient: np.ndarray) -> tuple[Floats, Floats | None]:
    """The minimiser with the shortest coefficients, as scikit-learn picks, and its covariance."""
    if cost.dim > MOST_VARIABLES:
        return x, None
    found = uncertainty(Problem(cost, None), x, "model")
    if not (hessian := found.hessian).is_regular:
        flat = np.vstack([hessian.flat, np.eye(len(x))[hessian.linear]])
        null = (flat / np.where(hessian.linear, 1.0, hessian.scale)).T
        x = x - null @ np.linalg.lstsq(null[is_coefficient], x[is_coefficient], rcond=None)[0]
    return x, found.matrix
