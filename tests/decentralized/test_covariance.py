"""Coefficients and standard errors, against statsmodels on its own data, and against NIST."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse

import flockopt as fo
from flockopt.costs import HuberRegression, LeastSquares, Logistic, Poisson
from tests.support import DATA, dealt, nist, seeds

N = 8
RING = fo.Network.ring(N)
KINDS = "model", "sandwich", "cluster"


def parts(values):
    return [np.asarray(values, float)[i::N] for i in range(N)]


def study(name):
    """Our cost, and statsmodels' model."""
    data = getattr(sm.datasets, name).load_pandas()
    X, y = sm.add_constant(data.exog.astype(float)), data.endog
    if name in ("longley", "stackloss"):
        return LeastSquares(parts(X), parts(y)), sm.OLS(y, X)
    if name == "spector":
        return Logistic(parts(X), parts(y)), sm.GLM(y, X, sm.families.Binomial())
    if name == "star98":
        offset = np.sin(np.arange(len(y)))
        cost = Logistic(
            parts(X), parts(y.iloc[:, 0]), trials=parts(y.sum(axis=1)), offset=parts(offset)
        )
        return cost, sm.GLM(y, X, sm.families.Binomial(), offset=offset)
    exposure = 1.0 + np.arange(len(y)) % 3
    cost = Poisson(parts(X), parts(y), offset=parts(np.log(exposure)))
    return cost, sm.GLM(y, X, sm.families.Poisson(), exposure=exposure)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["longley", "stackloss", "spector", "star98", "randhie"])
def test_statsmodels_agrees(name, kind):
    cost, model = study(name)
    options = {"cov_type": {"model": "nonrobust", "sandwich": "HC0", "cluster": "cluster"}[kind]}
    if kind == "cluster":
        options["cov_kwds"] = {"groups": np.arange(len(model.endog)) % N}
    theirs = model.fit(**options, **({"tol": 1e-13} if isinstance(model, sm.GLM) else {}))
    fit = fo.minimize(cost, RING)
    assert fit.success
    assert_allclose(fit.x, theirs.params, rtol=1e-6)
    assert_allclose(
        np.sqrt(fo.covariance(cost, RING, fit.x, kind).diagonal()), theirs.bse, rtol=1e-6
    )
    if isinstance(model, sm.GLM):
        assert 2 * fit.fun == pytest.approx(theirs.deviance)


@pytest.mark.parametrize("name", ["Norris", "Pontius", "Longley", "Wampler4", "Filip"])
def test_nists_deviations_have_the_digits_of_the_coefficients_less_one(name):
    if not (DATA / "nist").exists():
        pytest.skip("the NIST data is not in ../shared/data")
    X, y, certified, deviations = nist(name)
    x = fo.minimize(cost := LeastSquares(*dealt(X, y, N)), RING).x
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if name == "Filip" else "error")
        found = np.sqrt(fo.covariance(cost, RING, x).diagonal())
    assert abs(found / deviations - 1).max() < 10 * max(abs(x / certified - 1).max(), 1e-13)


def test_huber_regression_matches_statsmodels_and_shrugs_off_a_wild_outlier():
    data = sm.datasets.stackloss.load_pandas()
    X, y = sm.add_constant(data.exog), data.endog.to_numpy().copy()
    theirs = sm.RLM(y, X, sm.robust.norms.HuberT()).fit(tol=1e-14, maxiter=500)
    y[theirs.resid.argmax()] = 1e12
    cost = HuberRegression(parts(X), parts(y), 1.345 * theirs.scale)
    fit = fo.minimize(cost, RING)
    assert_allclose(fit.x, theirs.params, rtol=1e-7)
    assert_allclose(np.sqrt(fo.covariance(cost, RING, fit.x).diagonal()), theirs.bse, rtol=0.35)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", [LeastSquares, Poisson])
@given(seeds)
def test_another_spelling_has_the_same_covariance(make, kind, seed):
    rng = np.random.default_rng(seed)
    X, y, times = rng.normal(size=(N, 6, 3)), rng.poisson(2, (N, 6)), rng.integers(3, size=(N, 6))
    times[:, 0], units = 1, 10.0 ** rng.uniform(-6, 6, 3)
    plain = make(*([np.repeat(a, k, 0) for a, k in zip(it, times, strict=True)] for it in (X, y)))
    rows = [sparse.csr_array(A * units) if seed % 2 else A * units for A in X]
    other = make([*rows, np.empty((0, 3))], [*y, []], weights=[*times, []], copy=False)
    if make is LeastSquares:
        other = fo.costs.stack([7 * other.subset(range(4)), 7 * other.subset(range(4, N + 1))])
    x = fo.minimize(plain, RING).x
    found = fo.covariance(other, fo.Network.ring(N + 1), x / units, kind) * np.outer(units, units)
    assert_allclose(
        found, expected := fo.covariance(plain, RING, x, kind), atol=1e-9 * expected.max()
    )


@pytest.mark.parametrize("kind", KINDS)
def test_dependent_columns_are_named_and_the_others_are_right(kind, rng):
    table = pd.DataFrame({"one": 1.0, "age": rng.random(80), "woman": rng.integers(2, size=80)})
    y = parts(rng.random(80))
    more = table.assign(man=1 - table.woman, unused=0.0)
    whole, enough = (LeastSquares([it.iloc[i::N] for i in range(N)], y) for it in (more, table))
    with pytest.warns(UserWarning, match="'one', 'woman', 'man', 'unused' depend"):
        found = fo.covariance(whole, RING, fo.minimize(whole, RING).x, kind)
    assert np.isfinite(found).sum() == 1
    assert found[1, 1] == pytest.approx(
        fo.covariance(enough, RING, fo.minimize(enough, RING).x, kind)[1, 1]
    )


def test_what_cannot_be_known_is_refused_or_warned_of(rng):
    pair, X = fo.Network.path(2), rng.random((2, 9, 2))
    with pytest.raises(ValueError, match="more rows than variables"):
        fo.covariance(LeastSquares(X[:, :1], [[1], [2]]), pair, [0, 0])
    with pytest.raises(ValueError, match="use kind='cluster'"):
        fo.covariance(fo.costs.Quadratic(np.eye(2), X[:, 0]), pair, [0, 0], "sandwich")
    with pytest.raises(ValueError, match="two agents"):
        fo.covariance(LeastSquares([X[0], []], [X[0, :, 0], []]), pair, [0, 0], "cluster")
    X[..., 1] = (3 * X[..., 0]).astype(np.float32)
    with pytest.warns(UserWarning, match="0, 1 nearly depend"):
        fo.covariance(LeastSquares(X, X[..., 0] ** 2), pair, [0, 0])


@pytest.mark.parametrize("name", ["stackloss", "spector"])
def test_every_node_learns_the_covariance(name, rng):
    cost = study(name)[0]
    nodes = [fo.nodes.NewtonNode(cost.subset(i), i, N) for i in range(N)]
    with pytest.raises(RuntimeError, match="converged"):
        nodes[0].covariance()
    for _ in range(400):
        messages = [node.send() for node in nodes]
        for i, node in enumerate(nodes):
            node.receive([messages[j % N] for j in (i - 1, i + 1) if rng.random() > 0.3])
    for node in nodes:
        assert_allclose(node.covariance(), fo.covariance(cost, RING, node.x), rtol=1e-9)
    assert len(messages[0]) < nodes[0].message_size / 2


def test_proportions_are_not_taken_for_labels_without_a_word():
    with pytest.warns(UserWarning, match="trials"):
        Logistic(np.ones((2, 2, 1)), [[0.2, 0.5]] * 2)
    cost = Logistic(np.ones((2, 2, 1)), [[0.2, 0.5]] * 2, trials=1)
    assert_allclose(fo.minimize(cost, fo.Network.path(2)).x, np.log(0.35 / 0.65))
    with pytest.raises(ValueError, match="from 0 to trials, got 3 of 2"):
        Logistic([[[1.0]]], [[3]], trials=[[2]])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_every_kind_of_frame_is_read_by_its_labels(frame, rng):
    X, pair = rng.normal(size=(2, 10, 2)), fo.Network.path(2)
    a, b = X.transpose(2, 0, 1).copy()
    frames = [frame({"a": a[0], "b": b[0]}), frame({"b": b[1], "a": a[1]})]
    assert_allclose(fo.minimize(LeastSquares(frames, X @ [1, 5]), pair).x, [1, 5])
    days = [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)]
    for bad in ["x", "y"], days, [1.0, None]:
        table = frame({"age": [1.0, 2.0], "ward": bad})
        for use in fo.average, lambda it, _: Logistic([it] * 2, [[0, 1]] * 2):
            with pytest.raises((TypeError, ValueError), match="ward"):
                use(table, pair)
