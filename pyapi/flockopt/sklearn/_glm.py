"""Logistic and Poisson regression as estimators."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from flockopt._input import checks
from flockopt.costs import Cost, Logistic, Poisson
from flockopt.network._network import Network
from flockopt.sklearn._base import LinearModel, sample_weights
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from typing_extensions import Self

_SOLVERS = "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"


@dataclass(eq=False, repr=False)
class LogisticRegression(ClassifierMixin, LinearModel):
    """A classifier for two classes, as `sklearn.linear_model.LogisticRegression`.

    It has `classes_`, and the attributes of `LinearRegression`. For standard errors, remove the
    penalty by ``C=numpy.inf``.

    Parameters
    ----------
    penalty, C, l1_ratio, tol, fit_intercept, class_weight, max_iter, warm_start
        As in scikit-learn.
    solver, dual, intercept_scaling, random_state, verbose, n_jobs
        These have no effect. "liblinear" penalises the intercept, and so is refused with one.
    network : Network, optional
        The agents that hold the rows. By default one holds them all.

    Examples
    --------
    >>> import flockopt as fo
    >>> X, y, wards = [[0], [1], [2], [3]], ["no", "no", "yes", "yes"], [0, 1, 0, 1]
    >>> model = LogisticRegression(network=fo.Network.path(2)).fit(X, y, groups=wards)
    >>> model.predict([[2.5]]).tolist()
    ['yes']
    """

    penalty: str | None = "deprecated"
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float | None = 0.0
    dual: bool = False
    tol: float = 1e-4
    fit_intercept: bool = True
    intercept_scaling: float = 1
    class_weight: Any = None
    random_state: Any = None
    solver: str = "lbfgs"
    max_iter: int = 100
    verbose: int = 0
    warm_start: bool = False
    n_jobs: int | None = None
    network: Network | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _penalties(self) -> tuple[float, float]:
        if checks.option("solver", self.solver, _SOLVERS) == "liblinear" and self.fit_intercept:
            raise ValueError(
                "solver='liblinear' would penalise the intercept, which this estimator never does; "
                "leave solver out"
            )
        if self.penalty is None or math.inf == self.C:
            return 0.0, 0.0
        name = checks.option("penalty", self.penalty, ("l1", "l2", "elasticnet", "deprecated"))
        share = {"l1": 1.0, "l2": 0.0}.get(name, self.l1_ratio or 0.0)
        share, C = checks.between("l1_ratio", share, 0, 1), checks.positive("C", self.C)
        return share / C, (1 - share) / C

    def _cost(self, rows: Any, targets: Any, weights: Any) -> Cost:
        return Logistic(rows, targets, weights=weights, copy=False)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> "Self":
        """Fit the model, as `LinearRegression.fit` does, to a label for each row."""
        penalties, (X, labels) = self._penalties(), self._table(X, y)
        classes = np.unique(labels)
        if labels.dtype.kind not in "biuU":
            check_classification_targets(classes if len(classes) == 2 else labels)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported, got {len(classes)} classes in y. Wrap "
                "this estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        if len(classes) < 2:
            raise ValueError(f"y must hold two classes, got one class: {classes[0]!r}")
        positive, weights = labels == classes[1], sample_weights(sample_weight, len(labels))
        if self.class_weight is not None:
            each = 1.0 if weights is None else weights
            by_class = self._class_weights(classes, labels, positive, each)
            weights = each * by_class[positive.astype(int)]
        self._keep(self._fits(X, 1.0 * positive[None], weights, groups, *penalties), True)
        self.classes_ = classes
        return self

    def _class_weights(self, classes: Any, labels: Any, positive: Any, weights: Any) -> Floats:
        if self.class_weight != "balanced":
            return compute_class_weight(self.class_weight, classes=classes, y=labels)
        totals = np.bincount(positive, np.broadcast_to(weights, len(labels)))
        return totals.mean() / np.where(totals > 0, totals, np.inf)

    def decision_function(self, X: Any) -> Floats:
        """The log-odds of ``classes_[1]`` for each row of X."""
        return self._linear_prediction(X)[:, 0]

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class for each row of X."""
        is_positive = self.decision_function(X) > 0
        return self.classes_[is_positive.astype(int)]

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class, shape (n_samples, 2)."""
        return expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`."""
        return log_expit(np.outer(self.decision_function(X), [-1, 1]))


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressor(RegressorMixin, LinearModel):
    """Regression of counts with a log link, as `sklearn.linear_model.PoissonRegressor`.

    It has the attributes of `LinearRegression`. For standard errors, remove the penalty by
    ``alpha=0``.

    Parameters
    ----------
    alpha, fit_intercept, max_iter, tol, warm_start
        As in scikit-learn.
    solver, verbose
        These have no effect.
    network : Network, optional
        The agents that hold the rows. By default one holds them all.

    Examples
    --------
    >>> PoissonRegressor(alpha=0).fit([[0], [1], [2]], [3, 6, 12]).predict([[3]]).round(6)
    array([24.])
    """

    alpha: float = 1.0
    fit_intercept: bool = True
    solver: str = "lbfgs"
    max_iter: int = 100
    tol: float = 1e-4
    warm_start: bool = False
    verbose: int = 0
    network: Network | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _cost(self, rows: Any, targets: Any, weights: Any) -> Cost:
        return Poisson(rows, targets, weights=weights, copy=False)

    def _cold_start(self, y: Floats, weights: Floats | None, dim: int) -> Floats | None:
        """The intercept alone, which saves the sweeps that large counts would take to find it."""
        mean = np.average(y, weights=weights)
        return np.r_[np.zeros(dim - 1), math.log(mean)] if self.fit_intercept and mean > 0 else None

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> "Self":
        """Fit the model, as `LinearRegression.fit` does, to a count for each row."""
        checks.option("solver", self.solver, ("lbfgs", "newton-cholesky", "newton-cg"))
        X, counts = self._table(X, y, y_numeric=True)
        weights = sample_weights(sample_weight, len(counts))
        total = len(counts) if weights is None else weights.sum()
        ridge = total * checks.number("alpha", self.alpha, at_least=0)
        self._keep(self._fits(X, 1.0 * counts[None], weights, groups, 0.0, ridge), False)
        return self

    def predict(self, X: Any) -> Floats:
        """The expected count for each row of X."""
        return np.exp(self._linear_prediction(X))

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The share of the deviance that the model explains."""
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))
