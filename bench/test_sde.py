"""`sde.example` by Euler-Maruyama. The difference is in the final ensemble mean."""

import os

import numpy as np
import pytest

import flockopt as fo
from bench import loops
from tests.support import EXAMPLE_LAPLACIAN, example_gradient

GAMMA, NOISE, DT = 3.0, 0.2, 0.01
COST, NETWORK, X0 = fo.sde.example()
START = np.concatenate([X0, 0 * X0])
# The linear part of the drift of (x, z).
LINEAR = np.kron([[-GAMMA, -1], [1, 0]], EXAMPLE_LAPLACIAN)


def ours(paths, steps, workers=1):
    options = {"gamma": GAMMA, "noise": NOISE, "dt": DT, "t_final": steps * DT, "workers": workers}
    return fo.sde.simulate(COST, NETWORK, X0, n_paths=paths, **options).x_final


def with_numpy(paths, steps):
    rng, advance = np.random.default_rng(0), np.eye(8) + DT * LINEAR

    def run():
        y, kicks = np.repeat(START[..., None], paths, axis=2), np.empty((8, 2, paths))
        for _ in range(steps):
            gradient = example_gradient(y[:4])
            y = (advance @ y.reshape(8, -1)).reshape(y.shape)
            y[:4] -= DT * gradient
            rng.standard_normal(out=kicks)
            kicks *= NOISE * DT**0.5
            y += kicks
        return np.moveaxis(y[:4], -1, 0)

    return run, paths


def with_sdeint(paths, steps):
    sdeint, paths = pytest.importorskip("sdeint"), 4  # It does one path at a time.
    rng, G, times = np.random.default_rng(0), NOISE * np.eye(16), DT * np.arange(steps + 1)

    def drift(y, t):
        slope = LINEAR @ y.reshape(8, 2)
        slope[:4] -= example_gradient(y.reshape(8, 2))
        return slope.ravel()

    def one():
        return sdeint.itoEuler(drift, lambda y, t: G, START.ravel(), times, generator=rng)[-1, :8]

    return lambda: np.reshape([one() for _ in range(paths)], (paths, 4, 2)), paths


def with_diffrax(paths, steps):
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    os.environ["PJRT_NPROC"] = os.environ["NPROC"] = "1"
    diffrax = pytest.importorskip("diffrax")
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)

    def drift(t, y, args):
        y = y.reshape(8, 2)
        return (LINEAR @ y).at[:4].add(-example_gradient(y, jnp)).ravel()

    def one(key):
        noise = diffrax.ControlTerm(
            lambda t, y, args: lineax.DiagonalLinearOperator(jnp.full(16, NOISE)),
            diffrax.UnsafeBrownianPath((16,), key),
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1}
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, steps * DT, DT, START.ravel(), **options
        )
        return solution.ys[0, :8].reshape(4, 2)

    run, keys = jax.jit(jax.vmap(one)), jax.random.split(jax.random.key(0), paths)
    return lambda: np.asarray(run(keys)), paths


def with_numba(paths, steps):
    rng = np.random.Generator(np.random.SFC64(0))
    return lambda: loops.noisy_paths(START, GAMMA, NOISE, DT, paths, steps, rng), paths


BASELINES = {
    "a Numba loop": with_numba,
    "NumPy": with_numpy,
    "diffrax": with_diffrax,
    "sdeint": with_sdeint,
}


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize(("paths", "steps"), [(100, 2000), (10_000, 500)])
def test_the_example(race, benchmark, baseline, paths, steps):
    if benchmark.disabled and paths > 100:
        pytest.skip("fewer paths run the same code")
    theirs, their_paths = BASELINES[baseline](paths, steps)
    x = ours(paths, steps)
    error = abs(x.mean(axis=0) - theirs().mean(axis=0))
    assert (error < 6 * x.std(axis=0) / np.sqrt(their_paths)).all()
    work, units = f"SDE path-step, {paths:,} paths", (paths * steps, their_paths * steps)
    race(work, baseline, lambda: ours(paths, steps), theirs, error=error.max(), units=units, laps=7)


def test_two_threads(race, benchmark):
    paths = 100 if benchmark.disabled else 10_000
    two, one = lambda: ours(paths, 500, workers=2), lambda: ours(paths, 500)
    error = abs(two() - one()).max()
    assert error == 0
    race("SDE on two threads", "one thread", two, one, error=error, units=(5e6, 5e6), laps=7)
