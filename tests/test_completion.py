import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from examples import movielens
from flockopt.completion._fit import NO_RATINGS
from flockopt_core.linalg.cholesky import invert_factor
from tests.support import CompletionInSciPy, peak_bytes, run_python, seeds, some, synthetic_ratings


@pytest.mark.parametrize("shape", [(12, 9), (5, 14)])
def test_it_reaches_the_nuclear_norm_solution(shape, rng):
    M = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
    M += 0.3 * rng.standard_normal(shape)
    seen = rng.random(shape) < 0.6
    seen[0] = seen[:, 0] = True
    X = cp.Variable(shape)
    loss = cp.sum_squares(cp.multiply(seen, X - M)) / 2 + 0.8 * cp.normNuc(X)
    cp.Problem(cp.Minimize(loss)).solve(cp.SCS, eps=1e-10)
    model = fo.MatrixCompletion(rank=7, penalty=0.8, biases=False, clip=False)
    assert model.fit(*seen.nonzero(), M[seen], tol=1e-10).converged
    assert_allclose(model.predict(*np.indices(shape).reshape(2, -1)), X.value.ravel(), atol=1e-6)
    expected = np.linalg.svd(X.value, compute_uv=False)
    assert_allclose(model.singular_values, expected[expected > 1e-6], atol=1e-6)


def test_the_stream_against_its_scipy_twin(rng):
    users, items, ratings = synthetic_ratings(rng, 60, 40, 4000)
    ours, twin = fo.MatrixCompletion(rank=40), CompletionInSciPy(rank=40)  # Full rank is exact.
    for window in np.split(np.arange(4000), [2000, 2500, 2501]):
        for model in ours, twin:
            model.partial_fit(users[window], items[window], ratings[window])
    for _ in range(60):  # The first windows differ by the random start.
        for model in ours, twin:
            model.partial_fit(users[:1], items[:1], ratings[:1])
    assert ours.n_ratings == len(twin.values)
    assert_allclose(ours.predict(users, items), twin.predict(users, items), atol=1e-4)


@given(seeds)
def test_the_store_equals_a_dictionary(seed):
    rng, store, latest, n_users = np.random.default_rng(seed), NO_RATINGS, {}, 0
    for size in rng.integers(1, 30, 5):
        n_users += rng.integers(n_users == 0, 4)
        users, items, values = (
            rng.integers(0, n_users, size),
            rng.integers(0, 6, size),
            rng.random(size),
        )
        store = store.merged(users, items, values, n_users)
        latest |= dict(zip(zip(users, items, strict=True), values, strict=True))
        rows = np.repeat(np.arange(n_users), np.diff(store.starts))
        assert_array_equal(
            np.c_[rows, store.items, store.values], sorted((*k, v) for k, v in latest.items())
        )


@given(seeds, st.integers(1, 30))
def test_the_inverse_cholesky_factor_equals_lapacks(seed, n):
    columns = np.random.default_rng(seed).standard_normal((n + 3, n))
    gram = columns.T @ columns
    condition = invert_factor(factor := gram.copy())
    assert_allclose(factor, np.linalg.inv(np.linalg.cholesky(gram)), atol=1e-10)
    assert condition == pytest.approx(gram.diagonal() @ np.linalg.inv(gram).diagonal())
    gram[-1, -1] = 0
    assert invert_factor(gram) == np.inf


IDS = st.sampled_from([0, -5, 2**70, "0", "", b"x", (1, "a"), 0.5, frozenset([1])])


@pytest.mark.filterwarnings("ignore:.*count as two")
@given(st.lists(st.lists(st.tuples(IDS, IDS, st.integers(-2, 2)), min_size=1), min_size=1))
def test_any_ids_in_any_order_and_the_last_rating_counts(windows):
    model, latest = fo.MatrixCompletion(rank=9, penalty=0, biases=False), {}
    for window in windows:
        model.partial_fit(*map(list, zip(*window, strict=True)))
        latest |= {(user, item): rating for user, item, rating in window}
    for _ in range(3):
        model.partial_fit(*map(list, zip(*((*key, r) for key, r in latest.items()), strict=True)))
    assert model.n_ratings == len(latest)
    predicted = model.predict(*map(list, zip(*latest, strict=True)))
    assert_allclose(predicted, list(latest.values()), atol=1e-5)


DAY = pd.Timestamp("2024-05-01")


@pytest.mark.parametrize(
    ("known", "asked"),
    [
        (1, "1"),
        ("1", 1),
        (1, "1.0"),
        ("007", 7),
        ("1", np.int64(1)),
        ("a", b"a"),
        (DAY, "2024-05-01"),
    ],
)
def test_an_id_in_another_type_is_not_taken_for_a_stranger(known, asked):
    model = fo.MatrixCompletion().fit([known, known, "z"], [known, "y", "y"], [5, 4, 1])
    for name, call in [
        ("users", lambda: model.predict([asked], ["y"])),
        ("items", lambda: model.predict("z", asked)),
        ("user", lambda: model.recommend(asked)),
    ]:
        with pytest.raises(TypeError, match=f"{name} has .* knows that id as"):
            call()
    assert model.predict("1234", "y") == model.predict(1234, "y")  # True strangers.
    with pytest.warns(UserWarning, match="count as two") as warned:
        model.partial_fit([asked], ["y"], [3])
    assert warned[0].filename == __file__
    assert model.predict(asked, "y") != model.predict(known, "y")


def test_ids_that_float32_has_merged_are_refused():
    with pytest.raises(ValueError, match="users holds 16777216 as float32"):
        fo.MatrixCompletion().fit(np.float32([2**24, 2**24 + 1]), "x", [1, 5])


def test_equal_ratings_are_accepted_but_rank_nothing():
    model = fo.MatrixCompletion().partial_fit([0, 0, 1, 2], ["x", "y", "p", "q"], np.ones(4))
    assert model.predict(0, "p") == 1
    with pytest.raises(ValueError, match="ratings so far are all 1"):
        model.recommend(0)
    assert model.partial_fit([1, 2], ["q", "y"], [0, 1]).recommend(0)[0] == ["p", "q"]


def test_the_columns_of_a_table_of_ratings_are_matched_by_their_index():
    table = pd.DataFrame({"u": [1, 1, 2], "i": [7, 8, 7], "r": [5, 1, 4]}, ["p", "q", "r"])
    models = [fo.MatrixCompletion().fit(table.u, table.i, r) for r in (table.r, table.r[::-1])]
    assert_array_equal(
        models[0].predict(table.u, table.i), models[1].predict(table.u, table.i[::-1])
    )


def test_a_group_that_shares_nothing_with_the_rest_is_learned(rng):
    model, (users, items) = (
        fo.MatrixCompletion(rank=2, penalty=0.01, biases=False),
        np.indices((6, 6)),
    )
    blocks = [np.outer(*rng.uniform(1, 2, (2, 6))).ravel() for _ in range(2)]
    for k, block in enumerate(blocks):
        model.partial_fit(users.ravel() + 6 * k, items.ravel() + 6 * k, block)
        for _ in range(10):
            model.partial_fit([], [], [])
    assert_allclose(model.predict(users.ravel() + 6, items.ravel() + 6), blocks[1], atol=0.01)


def test_unknown_ids_fall_back_on_the_ridge_biases(rng):
    users, items = (rng.random((8, 6)) < 0.7).nonzero()
    ratings = rng.integers(0, 6, len(users))
    model = fo.MatrixCompletion(penalty=1e9, clip=False).fit(users, items, ratings, tol=1e-12)
    X = np.c_[np.eye(8)[users], np.eye(6)[items]]
    biases = np.linalg.solve(X.T @ X + np.diag([5] * 8 + [3] * 6), X.T @ (ratings - ratings.mean()))
    assert_allclose(model.predict(range(8), "new"), ratings.mean() + biases[:8])
    assert_allclose(model.predict("new", range(6)), ratings.mean() + biases[8:])
    assert model.predict("new", "new") == pytest.approx(ratings.mean())
    assert model.recommend("new", 2)[0] == np.argsort(-biases[8:])[:2].tolist()


def test_recommendations_are_the_best_unrated_predictions(rng):
    users, items, ratings = synthetic_ratings(rng, 50, 80, 2000)
    model = fo.MatrixCompletion(clip=False).fit(users, items, ratings)
    unrated = np.setdiff1d(items, items[users == 7])
    best = unrated[np.argsort(-model.predict(7, unrated))]
    for k in 0, 5, 1000:
        found, scores = model.recommend(7, k)
        assert found == best[:k].tolist()
        assert_allclose(scores, model.predict(7, found))
    assert len(model.recommend(7, 1000, include_rated=True)[0]) == len(model.items)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_units_and_containers_do_not_matter(scale, rng):
    users, items, ratings = synthetic_ratings(rng, 50, 40, 1500)
    expected = fo.MatrixCompletion().fit(users, items, ratings, tol=1e-8).predict(users, items)
    frame = pd.DataFrame(
        {"u": users.astype(str), "i": pd.to_datetime(items), "r": scale * (ratings - 7)}
    )
    model = fo.MatrixCompletion().fit(frame.u.astype("category"), frame.i, frame.r, tol=1e-8)
    assert_allclose(model.predict(list(frame.u), list(frame.i)) / scale + 7, expected, atol=1e-4)


def test_refused_calls_and_copies(rng, monkeypatch):
    model = fo.MatrixCompletion().partial_fit(*synthetic_ratings(rng, 30, 20, 300))
    twins = copy.copy(model), pickle.loads(pickle.dumps(model))
    for call, error, message in [
        (lambda: model.partial_fit(["a"], ["b"], [np.nan]), ValueError, "ratings must be finite"),
        (lambda: model.partial_fit(["a", "b"], [1], [1]), ValueError, "users has 2 entries"),
        (lambda: model.partial_fit(["a"], [[1]], [1]), TypeError, "items must be hashable"),
        (lambda: model.partial_fit(np.array([np.nan]), [1], [1]), ValueError, "missing values"),
        (lambda: model.partial_fit([pd.NA], [1], [1]), ValueError, "missing values"),
        (lambda: model.fit([], [], []), ValueError, "at least one rating"),
        (lambda: model.predict([1, 2], [1, 2, 3]), ValueError, "users has 2 entries"),
        (lambda: model.recommend(1, -1), ValueError, "k must be at least 0"),
        (lambda: fo.MatrixCompletion(0), ValueError, "rank must be"),
        (lambda: fo.MatrixCompletion().predict(1, 1), ValueError, "no ratings yet"),
    ]:
        with pytest.raises(error, match=message):
            call()
    with monkeypatch.context() as patch:
        patch.setattr("flockopt.completion._fit.step", lambda *arguments: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            model.partial_fit(["a"], ["b"], [1])
    window = synthetic_ratings(rng, 40, 30, 100)
    expected = model.partial_fit(*window).predict(*window[:2])
    for twin in twins:
        assert_array_equal(twin.partial_fit(*window).predict(*window[:2]), expected)


def test_fit_with_a_small_penalty_and_on_constant_ratings(rng):
    M, seen = (
        rng.standard_normal((60, 2)) @ rng.standard_normal((2, 50)),
        rng.random((60, 50)) < 0.5,
    )
    model = fo.MatrixCompletion(penalty=0.01, biases=False, clip=False).fit(
        *seen.nonzero(), M[seen]
    )
    assert model.converged
    assert_allclose(model.predict(*(~seen).nonzero()), M[~seen], atol=0.02)
    model = fo.MatrixCompletion().fit(*seen.nonzero(), np.full(seen.sum(), 0.1))
    assert (model.converged, len(model.singular_values)) == (True, 0)


def test_a_known_tuple_is_one_id():
    model = fo.MatrixCompletion().fit([("a", 1), ("b", 2)], "x", [1, 5])
    assert model.predict(("a", 1), "x") == model.predict([("a", 1)], ["x"])[0] < 3


def test_it_is_never_dense():
    ids = np.arange(100_000)
    fo.MatrixCompletion(4).partial_fit(ids[:9], ids[:9], ids[:9])
    assert peak_bytes(lambda: fo.MatrixCompletion(4).partial_fit(ids, ids, ids % 5)) < 100e6


class Biases:
    """The mean and ridge biases alone, solved to convergence."""

    def __init__(self, table, ridges, sizes):
        users, films, ratings = movielens.columns(table)
        self.mean, self.film = ratings.mean(), np.zeros(sizes[1])
        counts = np.bincount(users, minlength=sizes[0]), np.bincount(films, minlength=sizes[1])
        for _ in range(12):
            self.user = np.bincount(users, ratings - self.mean - self.film[films], sizes[0])
            self.user /= counts[0] + ridges[0]
            self.film = np.bincount(films, ratings - self.mean - self.user[users], sizes[1])
            self.film /= counts[1] + ridges[1]

    def predict(self, users, films):
        return np.clip(self.mean + self.user[users] + self.film[films], 0.5, 5)


@pytest.fixture(scope="module")
def ratings(data):
    table = movielens.load(data("movielens") / "ratings.csv")
    table["film"] = np.unique(table["film"], return_inverse=True)[1]
    return table, (table["user"].max() + 1, table["film"].max() + 1)


@pytest.mark.parametrize("seed", some(range(5), 5))
def test_movielens_hold_out(ratings, seed):
    (train, held), sizes = movielens.split(ratings[0], seed), ratings[1]
    streamed = fo.MatrixCompletion()
    for window in movielens.windows(train):
        streamed.partial_fit(*movielens.columns(window))
    batch = fo.MatrixCompletion().fit(*movielens.columns(train))
    grid = itertools.product([2, 5, 10], [2, 3, 5])  # Tuned on the held-out ratings themselves.
    biases = min(movielens.rmse(Biases(train, ridges, sizes), held) for ridges in grid)
    assert batch.converged
    assert movielens.rmse(streamed, held) < min(biases - 0.012, movielens.rmse(batch, held) + 0.004)


def test_movielens_predicting_ahead(ratings):
    (table, sizes), squares = ratings, []
    ends = np.cumsum([len(window) for window in movielens.windows(table)])
    for start, stop in itertools.pairwise(ends):
        error = movielens.rmse(Biases(table[:start], (5, 3), sizes), table[start:stop])
        squares.append((stop - start) * error**2)
    biases = np.sqrt(sum(squares) / (ends[-1] - ends[0]))
    assert movielens.follow(fo.MatrixCompletion(), table) <= biases


def test_movielens_example(data):
    printed = run_python(movielens.__file__, data("movielens") / "ratings.csv")
    assert "610 users" in printed
    assert "held-out ratings: 0.8" in printed
