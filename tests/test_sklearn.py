"""The estimators, by scikit-learn's own checks and against their namesakes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import flockopt as fo
from flockopt import sklearn as ours
from tests.support import table

RING = fo.Network.ring(4)
each_name = pytest.mark.parametrize("name", ours.__all__)
CONVERGED = {
    "LinearRegression": {},
    "Ridge": {},
    "Lasso": {"tol": 1e-13, "max_iter": 10**6},
    "ElasticNet": {"tol": 1e-13, "max_iter": 10**6},
    "LogisticRegression": {"tol": 1e-13, "solver": "newton-cholesky"},
    "PoissonRegressor": {"tol": 1e-13, "solver": "newton-cholesky"},
}


def data(name):
    X, y = table("breast_cancer" if name == "LogisticRegression" else "diabetes")
    return X[:, :-1], y


def assert_same_model(found, expected, rtol=1e-6):
    for name in "coef_", "intercept_":
        mine, theirs = getattr(found, name), getattr(expected, name)
        assert np.shape(mine) == np.shape(theirs)
        assert_allclose(mine, theirs, rtol=rtol, atol=1e-3 * rtol * np.abs(theirs).max())


@parametrize_with_checks([getattr(ours, name)() for name in ours.__all__])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@each_name
def test_it_takes_the_parameters_of_its_namesake(name):
    mine, theirs = (getattr(module, name)().get_params() for module in (ours, linear_model))
    assert mine.keys() >= theirs.keys() - {"multi_class"}
    assert all(mine[key] == theirs[key] for key in ("alpha", "C", "max_iter") if key in theirs)


@each_name
@pytest.mark.parametrize("form", ["plain", "weights", "sites", "sparse", "no_intercept"])
def test_it_matches_its_namesake(name, form, rng):
    (X, y), options = data(name), {"fit_intercept": form != "no_intercept"}
    weights = rng.random(len(y)) * 3 if form == "weights" else None
    theirs = getattr(linear_model, name)(**options, **CONVERGED[name]).fit(X, y, weights)
    model = getattr(ours, name)(**options, network=RING if form == "sites" else None)
    groups = rng.choice(["a", "b", "c"], len(y))
    model.fit(sparse.csr_array(X) if form == "sparse" else X, y, weights, groups)
    assert_same_model(model, theirs)
    assert model.score(X, y) == pytest.approx(theirs.score(X, y))
    assert len(model.result_.x_agents) == (4 if form == "sites" else 1)


@pytest.mark.parametrize(
    ("name", "options", "solver"),
    [
        ("LinearRegression", {"positive": True}, {}),
        ("Lasso", {"positive": True, "alpha": 0.1}, CONVERGED["Lasso"]),
        ("LogisticRegression", {"class_weight": "balanced"}, CONVERGED["LogisticRegression"]),
        ("LogisticRegression", {"class_weight": {0: 3, 1: 1}}, CONVERGED["LogisticRegression"]),
        ("LogisticRegression", {"C": 0.02}, CONVERGED["LogisticRegression"]),
    ],
)
def test_options_mean_the_same(name, options, solver):
    X, y = data(name)
    theirs = getattr(linear_model, name)(**options, **solver).fit(X, y)
    assert_same_model(getattr(ours, name)(**options).fit(X, y), theirs)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_logistic_elastic_net():
    X, y = data("LogisticRegression")
    X, options = (
        StandardScaler().fit_transform(X[:, :8]),
        {"penalty": "elasticnet", "l1_ratio": 0.7, "C": 0.05},
    )
    theirs = linear_model.LogisticRegression(**options, solver="saga", tol=1e-12, max_iter=10**5)
    assert_same_model(ours.LogisticRegression(**options).fit(X, y), theirs.fit(X, y))


@pytest.mark.parametrize("name", ["LinearRegression", "Ridge", "Lasso"])
@pytest.mark.parametrize("n_targets", [1, 2])
def test_several_targets_and_more_columns_than_rows(name, n_targets, rng):
    X, y = rng.normal(size=(9, 14)) * rng.uniform(1, 9, 14), rng.normal(0, 9, (9, n_targets))
    theirs = getattr(linear_model, name)(**CONVERGED[name]).fit(X, y)
    model = getattr(ours, name)().fit(X, y)
    assert_allclose(model.predict(X + 1).ravel(), theirs.predict(X + 1).ravel(), rtol=1e-6)


@each_name
def test_in_a_pipeline_under_a_grid_search_with_groups(name, rng):
    X, y = data(name)
    groups, step = rng.integers(4, size=len(y)), name.lower()
    grid = {f"{step}__fit_intercept": [False, True]}

    def best(model, **more):
        search = GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=GroupKFold(2))
        return search.fit(X, y, groups=groups, **more).best_score_

    found = best(getattr(ours, name)(network=RING), **{f"{step}__groups": groups})
    assert found == pytest.approx(best(getattr(linear_model, name)(**CONVERGED[name])))


def test_names_and_standard_errors():
    table = sm.datasets.spector.load_pandas()
    model = ours.LogisticRegression(C=np.inf).fit(table.exog, table.endog)
    theirs = sm.Logit(table.endog, sm.add_constant(table.exog, prepend=False)).fit(disp=False)
    assert model.feature_names_in_.tolist() == ["GPA", "TUCE", "PSI"]
    assert_allclose(np.r_[model.coef_se_[0], model.intercept_se_], theirs.bse, rtol=1e-6)
    assert not hasattr(model.set_params(C=1).fit(table.exog, table.endog), "coef_se_")


def test_groups_go_to_the_agents_of_that_name():
    sites = fo.Network(pd.DataFrame(1 - np.eye(2), ["york", "bath"]))
    with pytest.raises(ValueError, match="labels of the network's agents, got 'hull'"):
        ours.Ridge(network=sites).fit([[0], [1]], [0, 1], groups=["york", "hull"])
    with pytest.raises(ValueError, match="5 values, but network has 4"):
        ours.Ridge(network=RING).fit(np.eye(5), range(5), groups=list("abcde"))


def test_failures_and_refusals():
    X, y = np.arange(6.0)[:, None], [0, 0, 1, 1, 2, 2]
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        ours.LogisticRegression(C=np.inf).fit(X[:4], y[:4])
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        ours.PoissonRegressor(max_iter=1).fit(X, y)
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        ours.LogisticRegression().fit(X, y)
    assert OneVsRestClassifier(ours.LogisticRegression()).fit(X, y).predict([[9]]) == 2
    with pytest.raises(ValueError, match="solver='liblinear'"):
        ours.LogisticRegression(solver="liblinear").fit(X[:4], y[:4])
    with pytest.raises(ValueError, match="precompute"):
        ours.Lasso(precompute=X.T @ X).fit(X, y)
