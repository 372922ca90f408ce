"""The elementary functions, and the normals as the public API delivers them."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import flockopt as fo
from flockopt_core.costs.compiled import LANES
from flockopt_core.jit import elementary
from flockopt_core.sde.normals import fill


def test_exp_and_log_are_accurate(rng):
    @numba.njit
    def both(x, y):
        return [(elementary.exp(x[k]), elementary.log(y[k])) for k in range(len(x))]

    x = np.concatenate(
        [rng.uniform(-708, 709, 20_000), rng.normal(0, 1, 20_000), [0, 1e-12, -1e-12]]
    )
    assert_allclose(both(x, np.exp(x)), np.column_stack([np.exp(x), np.log(np.exp(x))]), rtol=1e-15)


def test_normals_equal_xoshiro_and_box_muller_written_out(rng):
    words = rng.integers(1, 2**64, (4, LANES), np.uint64)
    a, b, c, d = (int(word) for word in words[:, 5])
    fill(words.view(np.float64), out := np.empty((2, 40, LANES)))
    mask, draws = 2**64 - 1, []
    for _ in range(80):
        total, shifted = (a + d) & mask, (b << 17) & mask
        draws.append((((total << 23) | (total >> 41)) + a) & mask)
        c, d = c ^ a, d ^ b
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, ((d << 45) | (d >> 19)) & mask
    u, v = (np.array([word >> 12 for word in draws[k::2]]) / 2**52 for k in (0, 1))
    turned = np.sqrt(-2 * np.log(1 - u)) * np.exp(1j * np.pi / 2 * (v - 0.5))
    assert_allclose(
        np.sort(abs(out[..., 5].T)), np.sort(abs(np.c_[turned.real, turned.imag])), atol=1e-13
    )


@pytest.fixture(scope="module")
def normals():
    """With no cost and no neighbour, each step of x and z is one normal: (steps, paths, 6)."""
    cost = fo.costs.Linear(np.zeros((1, 3)))
    dynamics = fo.sde.Dynamics(cost, fo.Network.ring(1), noise=1.0, dt=1.0, n_paths=1000, seed=1)
    walk = [np.concatenate([dynamics.step(), dynamics.z_agents], axis=2)[:, 0] for _ in range(1001)]
    return np.diff(walk, axis=0)


def test_moments_and_distribution(normals):
    for k in range(1, 7):
        spread = np.sqrt((stats.norm.moment(2 * k) - stats.norm.moment(k) ** 2) / normals.size)
        assert abs((normals**k).mean() - stats.norm.moment(k)) < 4 * spread
    assert stats.kstest(normals.ravel()[:2_000_000], "norm").pvalue > 1e-3


@pytest.mark.parametrize("level", [2, 3, 4, 4.5])
def test_both_tails(normals, level):
    for count in (normals > level).sum(), (normals < -level).sum():
        assert stats.binomtest(count, normals.size, stats.norm.sf(level)).pvalue > 1e-3


@pytest.mark.parametrize("transform", [lambda x: x, lambda x: (x**2 - 1) / np.sqrt(2)])
def test_independence_between_steps_paths_and_coordinates(normals, transform):
    values = transform(normals)
    for axis, lags in enumerate([(1, 2, 3, 16), (1, 2, 8, LANES), (1, 2, 3)]):
        for lag in lags:
            assert abs((values * np.roll(values, lag, axis)).mean()) < 5.5 / np.sqrt(values.size)
