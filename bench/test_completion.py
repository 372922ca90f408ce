from time import perf_counter

import numpy as np
import pandas as pd
import pytest

import flockopt as fo
from examples import movielens
from tests.support import DATA, ROOT, CompletionInSciPy, run_python


@pytest.fixture
def parts(benchmark):
    if not (path := DATA / "movielens" / "ratings.csv").exists():
        pytest.skip("the movielens data is not in ../shared/data")
    train, held = movielens.split(movielens.load(path)[: 5000 if benchmark.disabled else None], 0)
    return train, held


def test_stream_against_scipy(race, parts):
    train, _ = parts
    for name in "user", "film":  # The baseline is given ids that count up from 0.
        train[name] = pd.factorize(train[name])[0]
    windows = [tuple(map(np.copy, movielens.columns(part))) for part in movielens.windows(train)]

    def learn(model):
        for window in windows:
            model.partial_fit(*window)
        return model

    def ours():
        return learn(fo.MatrixCompletion())

    def theirs():
        return learn(CompletionInSciPy())

    error = abs(movielens.rmse(ours(), train) - movielens.rmse(theirs(), train))
    assert error < 5e-3
    race("completion, the MovieLens stream", "SciPy", ours, theirs, error=error, laps=5)


def test_accuracy_beside_surprise(benchmark, note, parts):
    surprise = pytest.importorskip("surprise")
    train, held = parts
    frame = pd.DataFrame(train[["user", "film", "rating"]])
    data = surprise.Dataset.load_from_df(frame, surprise.Reader(rating_scale=(0.5, 5)))
    trainset, began = data.build_full_trainset(), perf_counter()
    svd = surprise.SVD(random_state=0).fit(trainset)
    middle = perf_counter()
    model = benchmark.pedantic(fo.MatrixCompletion().fit, movielens.columns(train))
    seconds = middle - began, perf_counter() - middle
    predicted = [svd.predict(user, film).est for user, film, *_ in held.tolist()]
    theirs, ours = np.sqrt(np.mean((predicted - held["rating"]) ** 2)), movielens.rmse(model, held)
    assert max(ours, theirs) < held["rating"].std()
    note(
        f"MovieLens batch fit: RMSE {ours:.4f} in {seconds[1]:.2f} s; "
        f"scikit-surprise's SVD: {theirs:.4f} in {seconds[0]:.2f} s"
    )


PAPER_SIZE = """
import resource, sys, time, numpy as np, flockopt as fo
from tests.support import synthetic_ratings
rng, model, shrink, seconds = np.random.default_rng(0), fo.MatrixCompletion(), int(sys.argv[1]), 0
sizes = 70_000 // shrink, 10_000 // shrink
while model.nit < 40:
    window = synthetic_ratings(rng, *sizes, 270_000 // shrink**2)
    began = time.perf_counter()
    model.partial_fit(*window)
    seconds += time.perf_counter() - began
users, items, ratings = synthetic_ratings(rng, *sizes, 10_000)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
print(model.n_ratings, seconds, peak, np.std(model.predict(users, items) - ratings) / ratings.std())
"""


def test_the_papers_size(benchmark, note):
    shrink = "10" if benchmark.disabled else "1"
    printed = benchmark.pedantic(run_python, ("-c", PAPER_SIZE, shrink), {"cwd": ROOT})
    count, seconds, peak, unexplained = map(float, printed.split())
    assert peak < 1.5e9
    assert unexplained < 1
    note(f"completion of {count:,.0f} ratings in 40 windows: {seconds:.0f} s, {peak / 1e9:.2f} GB")
