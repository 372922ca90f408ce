"""From the data to the answer with no options, on 54 agents, beside a central scikit-learn."""

import warnings
from time import perf_counter

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from threadpoolctl import threadpool_limits

import flockopt as fo
from bench.floors import TABLES
from tests.support import DATA, dealt, peak_bytes, table, table_cost, table_fit

ACCURACY = 1e-6


@pytest.fixture(scope="module")
def network():
    path = DATA / "intel_lab" / "mote_locs.txt"
    if not path.exists():
        pytest.skip("the intel_lab data is not in ../shared/data")
    return fo.Network.from_positions(np.loadtxt(path, skiprows=1)[:, 1:], radius=6.0)


def error(x, expected):
    return abs(x.ravel() - expected).max() / abs(expected).max()


def fastest(X, y, expected, logistic):
    """Of scikit-learn's solvers, each at the loosest tolerance that reaches the accuracy."""
    if logistic:
        names = (
            ["newton-cg", "lbfgs", "liblinear"]
            if sparse.issparse(X)
            else ["newton-cholesky", "lbfgs", "newton-cg"]
        )
        families = [
            [LogisticRegression(solver=name, tol=10.0**-k, max_iter=300) for k in range(4, 13)]
            for name in names
        ]
    else:
        families = [[LinearRegression()], [Ridge(0.0, solver="cholesky")]]
    best = np.inf, None
    for family in families:
        for model in family:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                taken = seconds(model.set_params(fit_intercept=False), X, y)
                taken = min(taken, seconds(model, X, y)) if taken < 0.2 else taken
            if taken > best[0]:  # A tighter tolerance would only take longer.
                break
            if error(model.coef_, expected) < ACCURACY:
                best = taken, model
                break
    return best[1]


def seconds(model, X, y):
    with threadpool_limits(1):
        began = perf_counter()
        model.fit(X, y)
        return perf_counter() - began


def compare(race, note, network, work, name, X, y, expected, laps):
    parts = dealt(X, y, network.n_agents)

    def ours():
        return fo.minimize(table_cost(name, *parts), network)

    result, rival = ours(), fastest(X, y, expected, name != "diabetes")
    assert result.success
    assert error(result.x, expected) < ACCURACY
    solver = getattr(rival, "solver", "lstsq")
    note(f"{work}: {result.method}, {result.nit} rounds, {result.n_bytes:,} bytes; rival {solver}")
    difference = error(result.x, expected)
    race(work, "scikit-learn's fastest", ours, lambda: rival.fit(X, y), error=difference, laps=laps)


@pytest.mark.parametrize("work", TABLES)
def test_tables(race, note, network, work, benchmark):
    name, form = work.replace(" cancer", "_cancer").split(", ")
    if benchmark.disabled and work not in TABLES[::3]:
        pytest.skip("the others run the same code")
    key = name, form == "standardised"
    compare(race, note, network, work, name, *table(*key), table_fit(*key), laps=15)


def large(work, share):
    """Correlated features in uneven units, or words whose frequencies fall as in text."""
    rng = np.random.default_rng(0)
    if "sparse" in work:
        rows, columns = int(50_000 * share), int(20_000 * share)
        entries = rng.random(50 * rows), (columns * rng.random(50 * rows) ** 2).astype(np.int32)
        X = sparse.csr_array((*entries, 50 * np.arange(rows + 1, dtype=np.int32)), (rows, columns))
        X.sum_duplicates()
        scores = X @ rng.standard_normal(columns)
    else:
        X = rng.standard_normal((int(1e6 * share), 50)) @ (np.eye(50) + 0.1)
        scores = X @ rng.standard_normal(50) / 4
        X *= np.geomspace(0.3, 3, 50)
    scores += rng.logistic(size=len(scores))
    return ("diabetes", X, scores) if "squares" in work else ("logistic", X, 1.0 * (scores > 0))


LARGE = [
    "least squares, 1,000,000 by 50",
    "logistic, 1,000,000 by 50",
    "logistic, 50,000 by 20,000, sparse",
]


@pytest.mark.parametrize("work", LARGE)
def test_large(race, note, network, work, benchmark):
    share = (0.02 if "sparse" in work else 0.002) if benchmark.disabled else 1
    name, X, y = large(work, share)
    if name == "diabetes":
        expected = np.linalg.lstsq(X, y)[0]
    else:
        solver = "newton-cg" if sparse.issparse(X) else "newton-cholesky"
        expected = (
            LogisticRegression(solver=solver, fit_intercept=False, tol=1e-12, max_iter=20)
            .fit(X, y)
            .coef_[0]
        )
    compare(race, note, network, work, name, X, y, expected, laps=3)


@pytest.mark.parametrize("share", [0.1, 1])
@pytest.mark.parametrize("work", LARGE[1:])
def test_memory(note, network, work, share, benchmark):
    if benchmark.disabled and share == 1:
        pytest.skip("a tenth of the size runs the same code")
    name, X, y = large(work, share)
    parts = dealt(X, y, network.n_agents)
    size = y.nbytes + (X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes)
    result = fo.minimize(table_cost(name, *parts), network)
    peak = benchmark.pedantic(peak_bytes, (lambda: fo.minimize(table_cost(name, *parts), network),))
    message = 8 * X.shape[1] * (2 if result.method == "lbfgs" else X.shape[1])
    note(f"{work}, at {share:g} of the size: a peak of {peak / size:.2f} times the data")
    assert peak < 2 * size + network.n_agents * message
