import itertools
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import flockopt as fo
from bench.manual import volume
from examples import movielens
from tests.support import DATA, ROOT, CompletionInSciPy, run_python
from tests.test_completion import Biases


@pytest.fixture
def ratings(benchmark):
    if not (path := DATA / "movielens" / "ratings.csv").exists():
        pytest.skip("the movielens data is not in ../shared/data")
    return loaded(path)[: 5000 if benchmark.disabled else None].copy()


loaded = cache(movielens.load)


def test_stream_against_scipy(race, ratings):
    train, _ = movielens.split(ratings, 0)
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
    race("completion, the MovieLens stream", "SciPy", ours, theirs, error=error, laps=3)


def by_surprise(train, held):
    import surprise

    frame = pd.DataFrame(train[["user", "film", "rating"]])
    data = surprise.Dataset.load_from_df(frame, surprise.Reader(rating_scale=(0.5, 5)))
    svd = surprise.SVD(random_state=0).fit(data.build_full_trainset())
    predicted = [svd.predict(user, film).est for user, film, *_ in held.tolist()]
    return np.sqrt(np.mean((predicted - held["rating"]) ** 2))


def streamed(train, held, **options):
    model = fo.MatrixCompletion(**options)
    for window in movielens.windows(train):
        model.partial_fit(*movielens.columns(window))
    return movielens.rmse(model, held)


def fitted(train, held):
    return movielens.rmse(fo.MatrixCompletion().fit(*movielens.columns(train)), held)


def by_biases(train, held):
    sizes = [max(train[name].max(), held[name].max()) + 1 for name in ("user", "film")]
    grid = itertools.product([2, 5, 10], [2, 3, 5])
    return min(movielens.rmse(Biases(train, ridges, sizes), held) for ridges in grid)


MODELS = {  # With the most that its error may be.
    "The stream": (streamed, 0.855),
    "`fit` on everything at once": (fitted, 0.855),
    "Biases alone, tuned on the held-out ratings": (by_biases, 0.87),
    "scikit-surprise's `SVD`, with its defaults": (by_surprise, 0.89),
    "`biases=False`, as published": (partial(streamed, biases=False), 1.5),
}


@pytest.mark.parametrize("model", MODELS)
def test_accuracy(tabulate, benchmark, ratings, model):
    if "surprise" in model:
        pytest.importorskip("surprise")
    (rmse_of, most), seeds = MODELS[model], range(1 if benchmark.disabled else 5)
    rmse = np.mean(
        benchmark.pedantic(lambda: [rmse_of(*movielens.split(ratings, k)) for k in seeds])
    )
    assert rmse < most * (1.5 if benchmark.disabled else 1)  # Fewer ratings teach less.
    tabulate("MovieLens", {"Model": model, "RMSE on the held-out tenth": f"{rmse:.3f}"})


TEN_MILLION = """
import resource, sys, time, numpy as np, flockopt as fo
from tests.support import synthetic_ratings
rng, model, shrink, seconds = np.random.default_rng(0), fo.MatrixCompletion(), int(sys.argv[1]), 0
sizes = 70_000 // shrink, 10_000 // shrink
while model.nit < 40:
    window = synthetic_ratings(rng, *sizes, 270_000 // shrink)
    began = time.perf_counter()
    model.partial_fit(*window)
    seconds += time.perf_counter() - began
users, items, ratings = synthetic_ratings(rng, *sizes, 10_000)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if sys.platform == "linux":  # There it includes the parent's peak.
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(model.n_ratings, seconds, peak, np.std(model.predict(users, items) - ratings) / ratings.std())
"""


def test_ten_million_ratings(benchmark, note):
    shrink = "100" if benchmark.disabled else "1"
    printed = benchmark.pedantic(run_python, ("-c", TEN_MILLION, shrink), {"cwd": ROOT})
    count, seconds, peak, unexplained = map(float, printed.split())
    assert peak < 1.5e9
    # Biases alone leave 1, and the noise 0.53. The small matrix is denser, so a step goes further.
    assert unexplained < (0.65 if benchmark.disabled else 0.86)
    note(
        f"Completion of {count:,.0f} ratings in 40 windows takes {seconds:.0f} s and "
        f"{volume(peak)}. It leaves {unexplained:.2f} of their deviation, where noise is 0.53."
    )
