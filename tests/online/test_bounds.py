"""The bounds hold on simulated runs, and the tight one is reached."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flockopt as fo
from flockopt import online
from flockopt.online import AdversarialNoise, WhiteNoise
from tests.support import seeds


def deficient(rng, spread):
    """A (3, 5) matrix of rank 2, whose singular values are a factor of `spread` apart."""
    U, V = (np.linalg.qr(rng.standard_normal((k, 2)))[0] for k in (3, 5))
    return U * (rng.uniform(0.1, 10) * np.array([1, spread])) @ V.T


def simulate(A, optima, x0, step_size, noise, runs=1, **options):
    """The mean distance from the minimisers at each tick, and the mean regret."""
    stream = fo.costs.LeastSquares(np.broadcast_to(A, (len(optima), *A.shape)), optima @ A.T)
    seen, distances, regrets = np.linalg.pinv(A, 1e-10) @ A, [], []
    for seed in range(runs):
        learner = fo.OnlineGradientDescent(
            x0, step_size=step_size, noise=noise, seed=seed, **options
        )
        trace = learner.run(stream)
        distances.append(np.linalg.norm((trace.points - optima) @ seen, axis=1))
        regrets.append(online.dynamic_regret(trace.losses(), trace.losses(optima)))
    return np.mean(distances, axis=0), np.mean(regrets, axis=0)


def task(rng, scale=0.1):
    optima = np.cumsum(scale * (rng.standard_normal((60, 5)) + rng.standard_normal(5)), axis=0)
    x0 = rng.standard_normal(5)
    return optima, x0, np.linalg.norm(x0 - optima[0]), np.diff(online.path_length(optima))


@given(seeds, st.sampled_from([WhiteNoise, AdversarialNoise]), st.floats(0.05, 1.95))
def test_the_least_squares_bound_holds(seed, model, fraction):
    rng = np.random.default_rng(seed)
    A, (optima, x0, first, drift) = deficient(rng, rng.uniform(1, 3)), task(rng)
    curvature = mu, L = online.least_squares_curvature(A)
    noise = model(rng.uniform(0, mu), relative=rng.uniform(0, 0.1), decay=rng.integers(2))
    distances, _ = simulate(A, optima, x0, fraction / L, noise, 8 if model is WhiteNoise else 1)
    bound = online.least_squares_bound(fraction / L, curvature, first, drift, noise=noise)
    assert (distances <= bound * (1 + 1e-9)).all()


@given(seeds, st.sampled_from([WhiteNoise, AdversarialNoise]), st.floats(0.05, 0.95), st.booleans())
def test_the_published_bounds_hold_inside_their_interval(seed, model, fraction, as_printed):
    rng = np.random.default_rng(seed)
    spread = rng.uniform(1, 1.08 if as_printed else 2)
    A, (optima, x0, first, drift) = deficient(rng, spread), task(rng)
    curvature = online.least_squares_curvature(A)
    noise = model(rng.uniform(0, curvature[0]), relative=rng.uniform(0, 0.02))
    options = {"condition": spread if as_printed else 1, "noise": noise}
    low, high = online.step_size_interval(curvature, **options)
    step = low + fraction * (high - low)
    distances, regret = simulate(A, optima, x0, step, noise, 8 if model is WhiteNoise else 1)
    assert (
        distances <= online.tracking_bound(step, curvature, first, drift, **options) * 1.000001
    ).all()
    assert (regret <= online.regret_bound(step, curvature, first, drift, **options)).all()


@given(seeds, st.sampled_from([WhiteNoise, AdversarialNoise]), st.floats(0.05, 0.95))
def test_the_regret_bound_on_a_bounded_set(seed, model, fraction):
    rng = np.random.default_rng(seed)
    A, (optima, x0, first, drift) = deficient(rng, 30), task(rng)
    radius, L = np.linalg.norm([x0, *optima], axis=1).max(), np.linalg.norm(A, 2) ** 2
    noise = model(rng.uniform(0, L))
    step = fraction * online.step_size_interval((0, L), noise=noise)[1]
    _, regret = simulate(A, optima, x0, step, noise, 3, constraint=fo.sets.Ball(0, radius))
    bound = online.regret_bound(step, (0, L), first, drift, noise=noise, diameter=2 * radius)
    assert (regret <= bound).all()


@pytest.mark.parametrize(
    ("spread", "noise"),
    [(3, None), (3, AdversarialNoise(0.002)), (1, AdversarialNoise(0, relative=0.3))],
)
def test_the_worst_case_meets_the_least_squares_bound(spread, noise, rng):
    A = deficient(rng, spread)
    weakest, curvature = np.linalg.svd(A)[2][1], online.least_squares_curvature(A)
    optima, step = np.outer(1 + 0.05 * np.arange(200), weakest), 0.9 / curvature[1]
    distances, _ = simulate(A, optima, np.zeros(5), step, noise)
    bound = online.least_squares_bound(step, curvature, 1, np.full(199, 0.05), noise=noise)
    assert_allclose(distances, bound, rtol=1e-6)


def test_the_interval_is_as_published_and_says_when_it_is_empty():
    mu, L, nu, chi = 1.0, 1.1, 0.02, 0.97
    width = np.sqrt((mu - 2 * nu * L) ** 2 - 4 * mu * L * (1 + nu) ** 2 * (1 - chi**2))
    printed = (mu - 2 * nu * L + np.array([-width, width])) / (2 * mu * L * (1 + nu) ** 2)
    noise = AdversarialNoise(1, relative=nu)
    assert_allclose(online.step_size_interval((mu, L), condition=1 / chi, noise=noise), printed)
    assert online.step_size_interval((1, 1.117**2), condition=1.117)[0] > 0
    with pytest.raises(ValueError, match="is empty"):
        online.step_size_interval((1, 1.119**2), condition=1.119)
    with pytest.raises(ValueError, match=r"step_size must be between 0 and 0\.5"):
        online.tracking_bound(0.6, (1, 2), 1, [0.1])
    with pytest.raises(ValueError, match="diameter must be given"):
        online.regret_bound(0.1, (0, 2), 1, [0.1])


def growth(total):
    """The exponent p in total ~ ticks^p, over the last nine tenths."""
    return np.log10(total[-1] / total[len(total) // 10])


@pytest.mark.parametrize("model", [WhiteNoise, AdversarialNoise])
def test_regret_is_sublinear_exactly_when_drift_and_error_are(model, rng):
    A, ticks = deficient(rng, 2), np.arange(1, 5001)[:, None]
    mu, L = online.least_squares_curvature(A)

    def exponent(path, decay):
        optima, noise = 0.1 * ticks**path * np.ones(5), model(mu, decay=decay)
        return growth(simulate(A, optima, optima[0], 1 / L, noise)[1])

    assert exponent(0.6, 0.4) < 0.6
    assert min(exponent(1, 0.4), exponent(0.6, 0)) > 0.85


def test_weighted_regret_against_its_definition(rng):
    losses, least = rng.random((2, 30))
    expected = [0.9 ** np.arange(k, -1, -1) @ (losses - least)[: k + 1] for k in range(30)]
    assert_allclose(online.dynamic_regret(losses, least, discount=0.9), expected)


def test_the_estimation_study():
    study = online.estimation_study(seed=3)
    totals = study.regret, study.cumulative_error, study.path_length
    assert all(0 < growth(total) < 0.7 for total in totals)
    assert study.exact_regret[-1] < study.regret[-1] < 3 * study.exact_regret[-1]
    line = fo.plot.estimation_study(study, "path_length").lines[0]
    assert_allclose(line.get_ydata(), study.path_length)
