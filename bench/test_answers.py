"""From the data to the answer with no options, on 54 agents, beside NumPy and scikit-learn."""

import warnings
from functools import partial
from time import perf_counter

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from threadpoolctl import threadpool_limits

import flockopt as fo
from bench import fits
from bench.floors import FLOORS
from tests.support import dealt, peak_bytes, table, table_cost, table_fit

ACCURACY = 1e-6
TABLES = [f"{name}, raw" for name in ("diabetes", "wine", "breast cancer", "digits")]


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


def by_hand(X, y, expected, logistic):
    """The NumPy fit, at the loosest tolerance that reaches the accuracy."""
    tries = [partial(fits.newton, X, y, 10 ** (-k / 2)) for k in range(2, 16)]
    tries = tries if logistic else [partial(fits.normal_equations, X, y)]
    return next(fit for fit in tries if error(fit(), expected) < ACCURACY)


def compare(race, lab, work, baseline, name, X, y, expected, laps):
    parts, logistic = dealt(X, y, lab.n_agents), name != "diabetes"

    def ours():
        return fo.minimize(table_cost(name, *parts, copy="copy=False" not in work), lab)

    if baseline == "NumPy":
        theirs = by_hand(X, y, expected, logistic)
    else:
        theirs = partial(fastest(X, y, expected, logistic).fit, X, y)
    result = ours()
    assert result.success
    assert error(result.x, expected) < ACCURACY
    ran = {"error": error(result.x, expected), "laps": laps}
    if "1,000,000" in work and "copy=False" not in work:
        ours, theirs = (partial(with_pages_at_hand, it, X.nbytes) for it in (ours, theirs))
        ran["self_timed"] = "both"
    race(work, baseline, ours, theirs, caveat=f"central; ours in {result.nit:,} rounds", **ran)


def with_pages_at_hand(work, n_bytes):
    """The seconds that it takes. A virtual machine may have given its idle pages back to the host.

    Getting them again can take far longer than the fit, as it would for any copy of the data.
    """
    np.ones(n_bytes // 7)
    began = perf_counter()
    work()
    return perf_counter() - began


def with_baselines(works):
    pairs = [(work, baseline) for work in works for baseline in FLOORS[work]]
    return pytest.mark.parametrize(("work", "baseline"), pairs)


@with_baselines(TABLES)
def test_tables(race, lab, work, baseline, benchmark):
    name = work.replace(" cancer", "_cancer").removesuffix(", raw")
    if benchmark.disabled and work not in TABLES[:2]:
        pytest.skip("the others run the same code")
    compare(race, lab, work, baseline, name, *table(name), table_fit(name), laps=15)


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
    "least squares, 1,000,000 by 50, copy=False",
    "logistic, 1,000,000 by 50",
    "logistic, 1,000,000 by 50, copy=False",
    "logistic, 50,000 by 20,000, sparse",
]


@with_baselines(LARGE)
def test_large(race, lab, work, baseline, benchmark):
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
    compare(race, lab, work, baseline, name, X, y, expected, laps=5)


@pytest.mark.parametrize("work", [LARGE[1], LARGE[-1]])
def test_memory(note, lab, work, benchmark):
    name, X, y = large(work, 0.1 if benchmark.disabled else 1)
    parts = dealt(X, y, lab.n_agents)
    size = y.nbytes + (X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes)
    result = fo.minimize(table_cost(name, *parts), lab)
    peak = benchmark.pedantic(peak_bytes, (lambda: fo.minimize(table_cost(name, *parts), lab),))
    message = 8 * X.shape[1] * (2 if result.method == "lbfgs" else X.shape[1])
    note(f"Memory for {work}: a peak of {peak / size:.2f} times the data.")
    assert peak < 2 * size + lab.n_agents * message
