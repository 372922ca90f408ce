import itertools

import networkx as nx
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt.sde import Dynamics, LinkNoise, SharedNoise, StateNoise, simulate, stationary_error
from tests.support import (
    COSTS,
    EXAMPLE_LAPLACIAN,
    EXAMPLE_MINIMISER,
    THOROUGH,
    example_gradient,
    make_cost,
    peak_bytes,
    seeds,
)

EXAMPLE = COST, RING, X0 = fo.sde.example()
both_schemes = pytest.mark.parametrize("scheme", ["euler_maruyama", "sra1"])
NOISES = {"shared": SharedNoise(0.2), "independent": 0.2, "links": LinkNoise(0.2, 0.2)}


def test_the_example_is_as_published(rng):
    x = rng.standard_normal((4, 2))
    assert_allclose(COST.gradient(x), example_gradient(x))
    assert_array_equal(RING.laplacian.toarray(), EXAMPLE_LAPLACIAN)


def test_without_noise_it_converges_exponentially():
    history = simulate(*EXAMPLE, z0=1, gamma=3, dt=0.01, t_final=100, history=True).history
    assert_allclose(history.mean[-1] - EXAMPLE_MINIMISER, 0, atol=1e-8)
    errors = np.interp([10, 20, 30, 40], history.t, history.mean_square_error(EXAMPLE_MINIMISER))
    assert (errors[1:] < 0.02 * errors[:-1]).all()


@given(seeds, st.sampled_from([*COSTS, "wide", "long"]), st.integers(1, 5), st.integers(1, 40))
def test_euler_maruyama_equals_its_twin_for_every_cost(seed, kind, dim, paths):
    rng = np.random.default_rng(seed)
    if kind in COSTS:
        cost = make_cost(kind, rng, 4, dim)[0]
    elif kind == "wide":
        dim, cost = 5, fo.costs.LeastSquares(rng.random((4, 1, 5)), rng.random((4, 1)))
    else:
        cost = fo.costs.LogSumExp(rng.standard_normal((4, 70, dim)), rng.random((4, 70)))
    (x, z), sizes = rng.standard_normal((2, paths, 4, dim)), rng.random((2, 4, dim))
    noise, L = fo.sde.IndependentNoise(*sizes), EXAMPLE_LAPLACIAN
    dynamics = Dynamics(cost, RING, x, z0=z, gamma=2, noise=noise, dt=0.01, n_paths=paths)
    dW = rng.normal(0, 0.1, (6, paths, 2, 4, dim))
    for kicks in dW * sizes:
        slopes = np.array([cost.gradient(one) for one in x])
        x, z = x - 0.01 * (slopes + 2 * L @ x + L @ z) + kicks[:, 0], z + 0.01 * L @ x + kicks[:, 1]
    assert_allclose(dynamics.drive(dW.reshape(6, paths, -1)), x, atol=1e-12)
    assert_allclose(dynamics.z_agents, z, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("shared", [0.37706, 0.17159, 0.09649, 0.05754]),
        ("independent", [0.28693, 0.14413, 0.08777, 0.05542]),
        ("links", [0.77217, 0.81994, 1.40749, 3.92651]),
    ],
)
def test_the_stationary_error_matches_the_lyapunov_equation(name, table):
    noise = NOISES[name]
    predicted = [stationary_error(COST, RING, noise=noise, gamma=gamma) for gamma in (2, 3, 5, 10)]
    assert_allclose(predicted, table, atol=1e-5)
    result = simulate(*EXAMPLE, gamma=3, noise=noise, dt=0.05, t_final=200, n_paths=500)
    discrete = stationary_error(COST, RING, noise=noise, gamma=3, dt=0.05)
    assert result.mean_square_error(EXAMPLE_MINIMISER) == pytest.approx(discrete, rel=0.03)


def test_link_noise_has_the_covariance_of_its_separate_links(rng):
    network = fo.Network([[0, 2, 0], [1, 0, 1], [1, 0, 0]])
    A, J, own = network.adjacency.toarray(), rng.random((4, 2, 2)), rng.random((3, 2, 2))
    cost, count = fo.costs.Linear(np.zeros((3, 2))), 200_000
    dynamics = Dynamics(cost, network, gamma=2, noise=LinkNoise(J, own), dt=1, n_paths=count)
    ours = np.hstack([dynamics.step(), dynamics.z_agents]).reshape(count, -1)
    x, z = (
        -np.einsum("iab,kib->kia", own, rng.standard_normal((count, 3, 2))),
        np.zeros((count, 3, 2)),
    )
    for size, j, i in zip(J, *A.nonzero(), strict=True):  # Link by link.
        on_x, on_z = A[j, i] * rng.standard_normal((2, count, 2)) @ size.T
        x[:, i] += 2 * on_x + on_z
        z[:, i] -= on_x
    expected = np.cov(np.hstack([x, z]).reshape(count, -1).T)
    assert_allclose(np.cov(ours.T), expected, atol=0.02 * expected.max())


@pytest.mark.parametrize(
    ("scheme", "strong", "plain"), [("euler_maruyama", 1, 1), ("sra1", 1.5, 2)]
)
def test_each_scheme_shows_its_order(scheme, strong, plain, rng):
    fine, h = 2**11, 2.0**-11
    dW = rng.normal(0, np.sqrt(h), (fine, 32, 16))
    areas = h / 2 * (dW + rng.normal(0, np.sqrt(h / 3), dW.shape))

    def solve(k, noise, scheme):
        parts = dW.reshape(-1, k, 32, 16)
        before = parts.cumsum(axis=1) - parts
        merged = (areas.reshape(parts.shape) + h * before).sum(axis=1) if scheme == "sra1" else None
        start = np.tile(EXAMPLE_MINIMISER, (4, 1))
        dynamics = Dynamics(
            COST, RING, start, gamma=3, noise=noise, dt=k * h, scheme=scheme, n_paths=32
        )
        return dynamics.drive(parts.sum(axis=1), merged)

    for noise, order in (3.0, strong), (0.0, plain):
        errors = [
            np.linalg.norm(solve(k, noise, scheme) - solve(1, noise, "sra1")) for k in (8, 16, 32)
        ]
        slope = np.polyfit([0, 1, 2], np.log2(errors), 1)[0]
        assert order - 0.1 < slope < (2.2 if scheme == "sra1" else 1.15)


def test_sra1_has_far_less_bias_at_a_long_step():
    cost, ring = fo.costs.Quadratic([[4.0]], np.zeros((4, 1))), fo.Network.ring(4)
    exact, options = (
        stationary_error(cost, ring, noise=1.0, gamma=1),
        {"t_final": 200, "n_paths": 500},
    )
    first, second = (
        simulate(
            cost, ring, gamma=1, noise=1.0, dt=0.05, scheme=scheme, **options
        ).mean_square_error([0])
        for scheme in ("euler_maruyama", "sra1")
    )
    assert abs(second / exact - 1) < 0.02 < 0.05 < first / exact - 1


@pytest.mark.parametrize("n", [4, 10, 30, 100 if THOROUGH else 45])
def test_the_defaults_converge_on_directed_rings(n, rng):
    cost = fo.costs.LogSumExp(rng.standard_normal((n, 2, 2)), rng.standard_normal((n, 2)))
    cost += fo.costs.Quadratic(np.eye(2), rng.standard_normal((n, 2)))
    best = fo.minimize(cost, fo.Network.complete(n)).x
    result = simulate(cost, fo.Network.ring(n, directed=True), [3, -3], t_final=5 * n**2 + 500)
    assert result.success
    assert_allclose(result.x_final - best, 0, atol=1e-3)


@both_schemes
def test_a_path_depends_on_nothing_but_the_seed(scheme):
    def make(paths, **options):
        return Dynamics(
            *EXAMPLE, gamma=3, noise=0.2, dt=0.01, scheme=scheme, n_paths=paths, **options
        )

    whole, split, shared = make(300), make(300), make(300, workers=3)
    shared._batch = 500
    for steps in 1, 7, 492:
        split.step(steps)
    assert_array_equal(whole.step(500), split.x_agents)
    assert_array_equal(shared.step(500), split.x_agents)
    assert_array_equal([shared.mean, shared.variance], [split.mean, split.variance])
    assert_array_equal(make(41).step(500), split.x_agents[:41])
    assert not np.isin(make(41, seed=1).step(500), split.x_agents).any()


@pytest.mark.parametrize("failing_call", [0, 700, 2000])
def test_a_failure_on_one_thread_undoes_the_work_of_all(failing_call):
    def gradient(i, x):
        if next(calls) == failing_call:
            raise KeyError
        return x

    def make(workers):
        options = {"gamma": 3, "dt": 0.01, "noise": 0.2, "n_paths": 200, "workers": workers}
        return Dynamics(fo.costs.Custom(gradient, 4, 2), fo.Network.ring(4), **options)

    calls = itertools.repeat(-1)
    shared, alone = make(3), make(1)
    calls, shared._batch = itertools.count(), 3
    with pytest.MonkeyPatch.context() as patch:
        for limit in "_WORK_PER_THREAD", "_WORK_PER_SHARE":
            patch.setattr(f"flockopt.sde._dynamics.{limit}", 1)
        with pytest.raises(KeyError):
            shared.step(3)
        assert_array_equal(shared.step(3), alone.step(3))


def test_running_statistics_match_the_paths_and_need_no_memory():
    options = {"gamma": 3, "noise": 0.2, "dt": 0.01, "n_paths": 21}
    result = simulate(*EXAMPLE, t_final=2, burn_in=0.5, keep_paths=True, record_every=1, **options)
    paths = result.history.paths
    assert_array_equal(paths[-1], result.x_final)
    assert_allclose(result.mean, paths[51:].mean(axis=(0, 1)))
    assert_allclose(result.variance, paths[51:].var(axis=(0, 1)))
    short, long = (
        peak_bytes(lambda t=t: simulate(*EXAMPLE, t_final=t, **options)) for t in (2, 2000)
    )
    assert long < 1.5 * short


@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit], ids=["python", "jitted"])
def test_custom_costs_and_their_errors(wrap, rng):
    def gradient(i, x, anchors):
        if np.isnan(anchors[i, 0]):
            raise KeyError("no anchor")
        return x - anchors[i]

    anchors, options = rng.random((4, 2)), {"gamma": 3, "noise": 0.2, "dt": 0.01, "n_paths": 20}
    custom = Dynamics(fo.costs.Custom(wrap(gradient), 4, 2, args=(anchors,)), RING, **options)
    built_in = Dynamics(fo.costs.Quadratic(np.eye(2), -anchors), RING, **options)
    custom.step(5)
    kept, anchors[2, 0] = anchors[2, 0], np.nan
    with pytest.raises(KeyError, match="no anchor"):
        custom.step(5)
    anchors[2, 0] = kept
    assert_allclose(custom.step(5), built_in.step(10), atol=1e-14)


def test_state_and_time_dependent_noise(rng):
    """One agent with no cost, and dx = t x dW: a product of factors 1 + t dW."""
    noise = StateNoise(
        lambda t, x, z, gain: np.array([gain * t * x, 0 * z])[..., None], 1, args=(2,)
    )
    cost, alone = fo.costs.Linear([[0.0]]), fo.Network.ring(1)
    dW, times = rng.normal(0, 0.1, (30, 3, 1)), 0.01 * np.arange(30)
    x = Dynamics(cost, alone, 1.0, noise=noise, dt=0.01, n_paths=3).drive(dW)
    assert_allclose(x[:, 0], np.prod(1 + 2 * times[:, None, None] * dW, axis=0))
    x = Dynamics(cost, alone, 1.0, noise=noise, dt=0.1, n_paths=3000).step(5)
    assert x.var() == pytest.approx(np.prod(1 + 0.4 * (0.1 * np.arange(5)) ** 2) - 1, rel=0.1)


@pytest.mark.parametrize(
    ("gamma", "dt", "t_final"), [(3, 0.16, 30), (3, 2.5, 20), (3, 1, 5000), (1, 0.01, 500)]
)
def test_a_run_that_blows_up_says_so(gamma, dt, t_final):
    result = simulate(*EXAMPLE, gamma=gamma, dt=dt, t_final=t_final, history=True)
    assert (result.success, result.status) == (False, fo.Status.DIVERGED)
    assert "Try dt=" in result.message
    assert stationary_error(COST, RING, gamma=gamma, noise=1.0, dt=dt) == np.inf


@pytest.mark.parametrize("gamma", [0.05, 0.3, 1, 30])
def test_the_default_step_is_stable_at_any_gain(gamma):
    cost = fo.costs.Quadratic([[1.0]], -np.arange(6.0)[:, None])
    assert_allclose(
        simulate(cost, fo.Network.ring(6), gamma=gamma, t_final=600).x_final, 2.5, atol=1e-3
    )


def test_the_default_step_suits_every_start():
    cost = fo.costs.Custom(lambda i, x: x**3 + x, 4, 1)
    assert simulate(cost, RING, np.full((2, 4, 1), [[[0]], [[10]]]), t_final=2, n_paths=2).success


@pytest.mark.parametrize("offset", [3e-11, 5e6])
def test_the_prediction_does_not_depend_on_the_origin(offset):
    readings = 0.05 * np.array([1, -1, 2, -2.0]).reshape(4, 1, 1)
    here, there = (
        stationary_error(fo.costs.Huber(readings + shift, 1), RING, gamma=3, noise=0.01)
        for shift in (0, offset)
    )
    assert there == pytest.approx(here, rel=1e-5)


def test_noise_that_sets_in_late_is_no_blow_up():
    late = StateNoise(lambda t, x, z: np.full((2, 4, 1, 1), 0.1 * (t > 12)), 1)
    assert simulate(fo.costs.Quadratic([[1]], np.zeros((4, 1))), RING, 1e-6, noise=late).success


def test_the_provable_gain_of_the_example():
    least, largest = np.linalg.eigvalsh([[4, 2], [2, 10]])
    gain = fo.sde.provable_gain(RING, smoothness=largest, strong_convexity=least, agent=3)
    assert gain == pytest.approx(584, abs=2)
    errors = [stationary_error(COST, RING, gamma=gamma, noise=0.2) for gamma in (1.42, 1.44, gain)]
    assert np.isfinite(errors).tolist() == [False, True, True]


@given(seeds, st.integers(1, 25))
def test_balancing(seed, n):
    rng = np.random.default_rng(seed)
    links = (np.roll(np.eye(n), 1, axis=1) + (rng.random((n, n)) < 0.2)) * rng.uniform(
        0.5, 2, (n, n)
    )
    network = fo.sde.balance(fo.Network(links))
    A = network.adjacency.toarray()
    assert_allclose(A.sum(axis=0), A.sum(axis=1), rtol=1e-10)
    assert_array_equal(A > 0, links * (1 - np.eye(n)) > 0)
    assert Dynamics(fo.costs.Linear(np.zeros((n, 1))), network).dt > 0


def test_updates():
    dynamics, twin = (Dynamics(*EXAMPLE, gamma=3, noise=0.2, dt=0.01) for _ in "ab")
    with pytest.raises(ValueError, match="communication must be"):
        dynamics.update(cost=2 * COST, network=fo.Network.ring(4), noise=LinkNoise([1, 2]))
    assert_array_equal(dynamics.step(9), twin.step(9))
    dynamics.update(cost=fo.costs.Quadratic(np.eye(2), -X0), network=fo.Network.path(4), noise=0)
    assert_allclose(dynamics.step(30_000), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"network": fo.Network(nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]))},
            ValueError,
            "sde.balance",
        ),
        ({"network": fo.Network(np.zeros((4, 4)))}, ValueError, "strongly connected"),
        ({"x0": np.zeros(3)}, ValueError, "x0 must have shape"),
        ({"noise": -1}, ValueError, "noise must be at least 0"),
        ({"noise": SharedNoise([1, 2, 3])}, ValueError, "must be a number or fit"),
        ({"noise": StateNoise(lambda t, x, z: x, 1)}, ValueError, "diffusion must have shape"),
        ({"noise": StateNoise(max, 1), "scheme": "sra1"}, ValueError, "needs additive noise"),
        ({"scheme": "milstein"}, ValueError, "scheme must be one of"),
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"gamma": np.nan}, ValueError, "gamma must be finite"),
        ({"burn_in": 99}, ValueError, "burn_in must be between"),
        ({"n_paths": 10**13}, MemoryError, "GB"),
        ({"dt": 1e-12, "keep_paths": True, "record_every": 1}, MemoryError, "GB"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        simulate(**{"cost": COST, "network": RING} | options)


@pytest.mark.parametrize(("dt", "steps"), [(0.03, 4), (0.5, 1), (0.025, 4), (0.1 / 3, 3)])
def test_a_simulation_ends_at_t_final(dt, steps):
    problem, options = fo.sde.example(), {"gamma": 3.0, "noise": 0.2}
    result = fo.sde.simulate(*problem, dt=dt, t_final=0.1, history=True, **options)
    assert (result.nit, result.dt) == (steps, 0.1 / steps)
    assert_allclose([result.t, result.history.t[-1]], 0.1, rtol=1e-15)
    expected = fo.sde.Dynamics(*problem, dt=0.1 / steps, **options).step(steps)
    assert_array_equal(result.x_final, expected)
