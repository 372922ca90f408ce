"""The filter with a motion model and measurement matrices."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise, kinematic_kf
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt.sensing import InformationFilter, constant_velocity
from tests.support import THOROUGH, peak_bytes, seeds

ALONE, RING, GRID = fo.Network.path(1), fo.Network.ring(5), fo.Network.grid(4, 4)
POSITION = np.eye(2, 4)
either_kind = pytest.mark.parametrize("conservative", [False, True])


def gram(roots):
    return roots @ roots.swapaxes(-1, -2)


def with_prior(means, information, network, conservative=False):
    """A filter whose agents all know of a prior, which agent 0 has observed."""
    n, (m, dim) = network.n_agents, np.shape(means)
    fusion = InformationFilter(m, dim, fo.Network.complete(n), conservative=conservative)
    first = np.broadcast_to(np.arange(n)[:, None] == 0, (n, m))
    fusion.observe(np.broadcast_to(means, (n, m, dim)), first, information=information)
    fusion.step()
    fusion.update(network=network)
    return fusion


def kalman(mean, covariance, kind=KalmanFilter, dim_z=1):
    oracle = kind(len(mean), dim_z)
    oracle.x, oracle.P = np.array(mean, float), covariance
    return oracle


@given(seeds, st.integers(1, 6), st.booleans(), st.booleans())
def test_every_agent_matches_filterpy(seed, dim, complete, conservative):
    rng, (n, m) = np.random.default_rng(seed), (5, 4)
    network, rounds = (fo.Network.complete(n), 1) if complete else (RING, 70)
    means = rng.standard_normal((m, dim))
    fusion = with_prior(means, np.eye(dim) / 4, network, conservative)
    oracles = [kalman(mean, 4 * np.eye(dim)) for mean in means]

    def some(leading, *shape):  # One for all, or one for each.
        return rng.standard_normal((*leading[: 9 * rng.integers(2)], *shape))

    for _ in range(4):
        k = rng.integers(1, 8)
        F = np.eye(dim) + 0.4 * some([m], dim, dim) * (rng.random((dim, dim)) < 0.6) / dim
        Q = gram(some([m], dim, rng.integers(dim + 1)))
        H, R = some([n, m], k, dim), gram(some([n, m], k, k)) + np.eye(k)
        z, seen = rng.standard_normal((n, m, k)), rng.random((n, m)) < 0.4
        for i, oracle in enumerate(oracles):
            oracle.predict(F=F[i] if F.ndim > 2 else F, Q=Q[i] if Q.ndim > 2 else Q)
            oracle.dim_z = k
            for s in np.flatnonzero(seen[:, i]):
                own_R, own_H = (A[s, i] if A.ndim > 2 else A for A in (R, H))
                oracle.update(z[s, i], np.linalg.inv(own_R), own_H)
        for A in z, H, R:
            A[~seen if A.ndim > 2 else []] = np.nan
        fusion.predict(F, Q)
        fusion.observe(z, seen, information=R, matrix=H)
        assert_allclose(fusion.step(rounds) - [oracle.x for oracle in oracles], 0, atol=1e-9)
        covariances = np.linalg.inv(fusion.information_agents)
        assert_allclose(covariances - [oracle.P for oracle in oracles], 0, atol=1e-9)
    assert_allclose(fusion.x, [oracle.x for oracle in oracles], atol=1e-9)


def test_range_and_bearing_by_linearising_is_the_extended_filter(rng):
    def sighting(x):
        return np.array([np.hypot(*x[:2]), np.arctan2(x[1], x[0])])

    def slope(x):
        (a, b), distance = x[:2], np.hypot(*x[:2])
        return np.array([[a * distance, b * distance], [-b, a]]) @ POSITION / distance**2

    truth, noise = np.array([5.0, 1.0, -1.0, 1.0]), np.diag([0.1, 0.02]) ** 2
    fusion, oracle = (
        with_prior([truth], np.eye(4), ALONE),
        kalman(truth, np.eye(4), ExtendedKalmanFilter, 2),
    )
    oracle.F, oracle.Q = constant_velocity(0.1, 0.5)
    for _ in range(30):
        truth = oracle.F @ truth
        z = rng.multivariate_normal(sighting(truth), noise)
        oracle.predict()
        oracle.update(z, slope, sighting, noise)
        fusion.predict(oracle.F, oracle.Q)
        x = fusion.x_agents[0, 0]
        linear = z - sighting(x) + slope(x) @ x
        fusion.observe([[linear]], information=np.linalg.inv(noise), matrix=slope(x))
    assert_allclose(fusion.x[0], oracle.x, atol=1e-9)


def exact(array):
    return np.vectorize(Fraction, [object])(np.asarray(array).astype(object))


def exact_inverse(matrix):
    """Of a positive definite matrix of fractions."""
    table = np.hstack([matrix, exact(np.eye(len(matrix), dtype=int))])
    for k in range(len(matrix)):
        row = table[k] / table[k, k]
        table = table - np.outer(table[:, k], row)
        table[k] = row
    return table[:, len(matrix) :]


def exact_prediction(Y, y, F, Q):
    """The covariance form in fractions, with a prior that is as good as none."""
    Y, y, F, Q = map(exact, (Y, y, F, Q))
    P = exact_inverse(Y + exact(np.eye(len(y), dtype=int)) / 10**60)
    new = exact_inverse(F @ P @ F.T + Q)
    return new.astype(float), (new @ F @ P @ y).astype(float)


@given(seeds, st.integers(1, 5), st.sampled_from([0, 8]))
def test_any_ranks_of_belief_transition_and_noise_in_any_units(seed, dim, decades):
    rng = np.random.default_rng(seed)
    for _ in range(20 if THOROUGH else 3):
        H, noise, left, right = (rng.integers(-3, 4, (dim, dim)) for _ in range(4))
        H[rng.integers(dim + 1) :], noise[rng.integers(dim + 1) :] = 0, 0
        left[:, rng.integers(2 * dim) :] = 0
        F, Q, z = left @ right, noise.T @ noise, rng.integers(-9, 9, dim)
        fusion, unit = InformationFilter(1, dim, ALONE), 10 ** rng.uniform(-decades, decades, dim)
        fusion.observe([[z]], information=np.eye(dim), matrix=H / unit)
        model = unit[:, None] * F / unit, unit[:, None] * Q * unit
        if np.linalg.matrix_rank(np.hstack([F, Q])) < dim:
            with pytest.raises(ValueError, match="would be infinite"):
                fusion.predict(*model)
            continue
        fusion.predict(*model)
        Y, y = exact_prediction(H.T @ H, H.T @ z, F, Q)
        close = {"rtol": 0, "atol": 1e-9 * abs(Y).max() + 1e-40}
        assert_allclose(unit[:, None] * fusion.information[0] * unit, Y, **close)
        determined = np.linalg.matrix_rank(Y, 1e-13 * abs(Y).max() + 1e-40) == dim
        assert np.isfinite(fusion.x).all() == determined
        fusion.observe([[np.zeros(dim)]], information=np.diag(unit**-2.0))  # It reveals the vector.
        assert_allclose(fusion.x[0] / unit, np.linalg.solve(Y + np.eye(dim), y), atol=1e-7)


@pytest.mark.parametrize("precision", [1e-6, 1.0, 1e10])
@pytest.mark.parametrize("velocity_sd", [0.0, 1e-3, 50.0])
def test_two_positions_and_no_prior_give_a_velocity_and_one_does_not(precision, velocity_sd):
    fusion, model = (
        InformationFilter(2, 4, fo.Network.complete(3)),
        constant_velocity(0.3, velocity_sd),
    )
    R, seen = (
        precision * np.array([[2.0, 0.7], [0.7, 1.0]]),
        np.eye(3, 2, dtype=bool) & [True, False],
    )
    fusion.predict(*model)
    assert not fusion.information.any()
    fusion.observe(np.full((3, 2, 2), [1.0, 2.0]), seen, information=R, matrix=POSITION)
    for _ in range(10):
        assert np.isnan(fusion.step()).all()
        fusion.predict(*model)
    fusion.observe(np.full((3, 2, 2), [4.0, -4.0]), seen, information=R, matrix=POSITION)
    assert_allclose(fusion.step()[:, 0], [[4, -4, 1, -2]] * 3, rtol=1e-9)
    assert np.isnan(fusion.x[1]).all()


def test_a_direction_that_is_never_measured_stays_unknown(rng):
    fusion, model = InformationFilter(1, 4, RING), constant_velocity(0.1, 1.0)
    for _ in range(2000):
        fusion.predict(*model)
        fusion.observe(rng.random((5, 1, 1)), information=[[1e6]], matrix=[[0.6, 0.8, 0, 0]])
        assert np.isnan(fusion.step()).all()
    assert np.linalg.matrix_rank(fusion.information[0], 1e-7) == 2


@pytest.mark.parametrize("dim", [3, 4, 6])
def test_one_measurement_too_few_never_gives_an_estimate(dim, rng):
    fusion, H = InformationFilter(5000, dim, ALONE), rng.standard_normal((1, 5000, dim - 1, dim))
    H[..., 1] = H[..., 0] + 1e-4 * H[..., 1]  # The second pivot is small, but is no rounding.
    fusion.observe(np.ones((1, 5000, dim - 1)), information=np.eye(dim - 1), matrix=H)
    assert np.isnan(fusion.x).all()


@pytest.mark.parametrize(("factor", "located"), [(1e-3, True), (1e3, False), (1e100, False)])
def test_a_state_that_shrinks_or_grows_without_noise_stays_in_range(factor, located):
    fusion = InformationFilter(1, 2, ALONE)
    fusion.observe([[[1.0, 2.0]]], information=np.eye(2))
    for _ in range(200):
        fusion.predict(factor * np.eye(2), np.zeros((2, 2)))
        assert np.isfinite(fusion.information).all()
    assert_allclose(fusion.x, 0 if located else np.nan, atol=1e-50)


def cameras(noise, m):
    """For each (conservative, rounds): the RMS error of position over a central one, and the NEES.

    Sixteen cameras are 10 m apart and see 11 m, at 10 Hz. The central filter has 0 for its rounds.
    """
    rng, places = np.random.default_rng(0), 10.0 * np.argwhere(np.ones((4, 4)))
    truth = np.hstack([rng.uniform(0, 30, (m, 2)), rng.normal(0, 0.5, (m, 2))])
    guess, (F, Q) = rng.normal(truth), constant_velocity(0.1, 1.0)
    filters = {(False, 0): with_prior(guess, np.eye(4), fo.Network.complete(16))}
    for kind in itertools.product([False, True], [1, 3, 10]):
        filters[kind] = with_prior(guess, np.eye(4), GRID, kind[0])
    squares, nees = dict.fromkeys(filters, 0.0), dict.fromkeys(filters, 0.0)
    for tick in range(40):
        truth = truth @ F.T + rng.multivariate_normal(np.zeros(4), Q, m)
        seen = np.linalg.norm(truth[:, :2] - places[:, None], axis=2) < 11
        assert seen.mean() < 0.25
        z = rng.normal(truth[:, :2], noise, (16, m, 2))
        for kind, fusion in filters.items():
            fusion.predict(F, Q)
            fusion.observe(z, seen, information=np.eye(2) / noise**2, matrix=POSITION)
            error = fusion.step(kind[1] or 1) - truth
            if tick in (19, 24, 29, 34, 39):
                squares[kind] += np.mean(error[..., :2] ** 2)
                weighted = fusion.information_agents @ error[..., None]
                nees[kind] += np.vdot(error, weighted) / (5 * 16 * m)
    return {kind: np.sqrt(value / squares[False, 0]) for kind, value in squares.items()}, nees


@pytest.mark.parametrize("noise", [1.0, 0.1] if THOROUGH else [1.0])
def test_sixteen_cameras_on_a_grid(noise):
    error, nees = cameras(noise, 2000 if THOROUGH else 400)
    print({kind: f"{error[kind]:.3f} / {nees[kind]:.2f}" for kind in error})
    assert nees[False, 0] == pytest.approx(4, abs=0.2)
    assert error[False, 3] < (1.15 if noise == 1 else 1.3)
    assert error[False, 10] < 1.03
    assert error[True, 10] < 1.05
    assert 3.6 < nees[False, 10] < 4.5
    assert max(nees[True, rounds] for rounds in (1, 3, 10)) <= 4.2 < nees[False, 1]


@given(seeds)
def test_conservative_covariances_bound_the_true_ones_whatever_the_order_of_calls(seed):
    # The estimates are linear in the errors. State i has error i alone, so all the states together
    # give each agent's exact covariance.
    rng, n, calls = np.random.default_rng(seed), 5, 12
    m, (F, Q) = 2 * n * (calls + 1), constant_velocity(1.0, 0.7, dim=1)
    sources, truth = iter(np.eye(m)), np.zeros((m, 2))
    fusion = InformationFilter(m, 2, RING, conservative=True, allow_disconnected=True)
    errors = np.array([[next(sources), next(sources)] for _ in range(n)]).swapaxes(1, 2)
    fusion.observe(errors, information=np.eye(2))
    for call in rng.integers(4, size=calls):
        if call == 0:
            truth = truth @ F.T + (np.linalg.cholesky(Q) @ [next(sources), next(sources)]).T
            fusion.predict(F, Q)
        elif call == 1:
            z = truth[:, 0] + 0.1 * np.array([next(sources) for _ in range(n)])
            seen = np.repeat(rng.random((n, 1)) < 0.5, m, axis=1)
            fusion.observe(z[..., None], seen, information=[[100.0]], matrix=[[1, 0]])
        else:
            fusion.update(network=fo.Network.from_positions(rng.random((n, 2)), 0.5))
            fusion.step(rng.integers(3))
        error = np.concatenate([fusion.x_agents, fusion.x[None]]) - truth
        claimed = np.concatenate([fusion.information_agents[:, 0], fusion.information[:1]])
        assert np.linalg.eigvals(claimed @ gram(error.swapaxes(1, 2))).real.max() < 1 + 1e-9


@either_kind
def test_a_hundred_thousand_ticks_of_any_precision(conservative, rng):
    n, ticks, batch = 3, 100_000 if THOROUGH or not conservative else 5000, 5000
    fusion = InformationFilter(1, 4, fo.Network.path(n), conservative=conservative)
    models = [constant_velocity(0.1, sd) for sd in (0.0, 1e-5, 1.0, [1e3, 0.0])]
    H, seen = rng.standard_normal((batch, n, 1, 2, 2)) @ POSITION, rng.random((batch, n, 1)) < 0.4
    views, z, located = np.empty((batch, n, 1, 4, 4)), H @ [3.0, -2.0, 0, 0], 0
    estimates, chosen = np.empty((batch, n, 1, 4)), rng.integers(4, size=batch)
    for _ in range(ticks // batch):
        R = 10 ** rng.uniform(-6, 10, (batch, n, 1, 2, 1)) * np.eye(2)
        for k in range(batch):
            fusion.predict(*models[chosen[k]])
            fusion.observe(z[k], seen[k], information=R[k], matrix=H[k])
            fusion.step(1, estimates[k])
            views[k] = fusion.information_agents
        assert_array_equal(views, views.swapaxes(-1, -2))
        units = np.sqrt(np.einsum("...aa->...a", views)) + 1e-100
        np.linalg.cholesky(views / units[..., None] / units[..., None, :] + 1e-14 * np.eye(4))
        errors = (estimates - [3, -2, 0, 0])[..., None]  # Measured without noise, so all rounding.
        assert np.nanmax(errors.swapaxes(-1, -2) @ views @ errors) < 1e-4
        located += np.isfinite(estimates).mean() * batch / ticks
    assert located > 0.9


@either_kind
@pytest.mark.parametrize("states", [1, [1], {1}, [False, True, False], np.arange(3) == 1])
def test_a_forgotten_state_starts_afresh_and_the_others_go_on(conservative, states, rng):
    def tick(fusion, z):
        fusion.predict(*constant_velocity(0.5, 1.0))
        fusion.observe(z, information=np.eye(2), matrix=POSITION)
        return fusion.step(2)

    forgetful, steady, new = (
        InformationFilter(3, 4, RING, conservative=conservative) for _ in "abc"
    )
    for z in rng.standard_normal((3, 5, 3, 2)):
        tick(forgetful, z), tick(steady, z)
    forgetful.forget(states)
    assert np.isnan(forgetful.x_agents[:, 1]).all()
    for z in rng.standard_normal((3, 5, 3, 2)):
        expected = np.where([[True], [False], [True]], tick(steady, z), tick(new, z))
        assert_array_equal(tick(forgetful, z), expected)
    assert np.isfinite(expected).all()


@either_kind
def test_copies_and_split_steps_give_the_same_bits(conservative, rng):
    fusion = InformationFilter(3, 4, RING, conservative=conservative)
    z, model = rng.standard_normal((5, 3, 2)), constant_velocity(0.5, 1.0)
    calls = [
        lambda fusion, _: fusion.predict(*model),
        lambda fusion, _: fusion.observe(z, information=np.eye(2), matrix=POSITION),
        lambda fusion, split: [fusion.step(rounds) for rounds in split],
    ]
    copy = fusion
    for call in rng.integers(3, size=40):
        copy = pickle.loads(pickle.dumps(copy))
        calls[call](fusion, [3]), calls[call](copy, [1, 0, 2])
        assert_array_equal(copy.x_agents, fusion.x_agents)
    assert np.isfinite(fusion.x).all()


@either_kind
def test_a_whole_tick_allocates_no_array(conservative, rng):
    fusion, out = InformationFilter(40, 4, RING, conservative=conservative), np.empty((5, 40, 4))
    z, seen, gone = rng.random((5, 40, 2)), rng.random((5, 40)) < 0.8, np.arange(40) < 3
    R, H = np.tile(np.eye(2), (5, 40, 1, 1)), np.tile(POSITION, (5, 40, 1, 1))
    models = constant_velocity(0.1, 1.0), [np.tile(A, (40, 1, 1)) for A in constant_velocity(1, 1)]

    def run():
        for k in range(500):
            fusion.predict(*models[k % 2])
            fusion.forget(gone)
            fusion.observe(z, seen, information=R, matrix=H)
            fusion.step(2, out)

    run()
    assert peak_bytes(run) < out.nbytes / 8
    assert_array_equal(np.isnan(out).any(axis=(0, 2)), gone)


def test_a_model_that_is_changed_in_place_is_read_again():
    fusion, F, Q = InformationFilter(1, 1, ALONE), np.ones((1, 1)), np.zeros((1, 1))
    fusion.observe([[[1.0]]], information=[[1.0]])
    for F[0, 0], Q[0, 0] in (1, 0), (2, 0), (2, 4):
        fusion.predict(F, Q)
    assert_allclose([fusion.x.item(), fusion.information.item()], [4, 1 / 20])
    Q[0, 0] = -1
    for _ in range(2):
        with pytest.raises(ValueError, match="process_noise"):
            fusion.predict(F, Q)


@either_kind
def test_a_refused_call_changes_nothing(conservative):
    fusion, one, z = (
        InformationFilter(2, 2, RING, conservative=conservative),
        np.eye(2),
        np.ones((5, 2, 1)),
    )
    fusion.observe(np.arange(20).reshape(5, 2, 2), information=one)
    fusion.step()
    before, H, R = pickle.dumps(fusion), np.ones((5, 2, 1, 2)), np.ones((1, 1))
    for message, call in {
        "transition must have shape": lambda: fusion.predict(np.eye(3), one),
        r"transition must be finite.*\[0, 0\]": lambda: fusion.predict(one * np.nan, one),
        "process_noise must have shape": lambda: fusion.predict(one, np.ones((3, 2, 2))),
        r"semidefinite.*index \[1\]": lambda: fusion.predict(one, np.array([one, -one])),
        "process_noise must be symmetric": lambda: fusion.predict(one, np.tri(2)),
        "singular for state 1": lambda: fusion.predict(np.array([one, one * 0]), np.ones((2, 2))),
        r"matrix must have shape \(k, 2\)": lambda: fusion.observe(z, information=R, matrix=R),
        r"shape \(5, 2, k, 2\)": lambda: fusion.observe(z, information=R, matrix=H[1:]),
        "matrix must be finite": lambda: fusion.observe(z, information=R, matrix=H * np.inf),
        "measurements must have shape": lambda: fusion.observe(z, information=R, matrix=one),
        "measurements must be finite": lambda: fusion.observe(z * np.nan, information=R, matrix=H),
        "information must have shape": lambda: fusion.observe(z, information=one, matrix=H),
        "information must be sym": lambda: fusion.observe(z, information=-R, matrix=H),
        "states must be whole numbers from 0 to 1": lambda: fusion.forget([0, 2]),
        "states must have shape": lambda: fusion.forget(np.ones(3, bool)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
        assert pickle.dumps(fusion) == before


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_constant_velocity_is_filterpys(dim):
    F, Q = constant_velocity(0.3, 2.0, dim=dim)
    assert_allclose(F, kinematic_kf(dim, 1, 0.3, order_by_dim=False).F)
    assert_allclose(Q, Q_continuous_white_noise(2, 0.3, 4.0, dim, order_by_dim=False))
    assert_allclose(constant_velocity(0.3, 2.0 * np.eye(dim)[0], dim=dim)[1][0], Q[0])


def test_a_measurement_with_more_numbers_than_the_state_is_least_squares():
    rng = np.random.default_rng(0)
    fusion = fo.sensing.InformationFilter(1, 2, fo.Network.complete(1))
    H, z = rng.standard_normal((9, 2)), rng.standard_normal(9)
    for rows in (slice(0, 3), slice(3, 9)):
        fusion.observe(z[None, None, rows], information=np.eye(len(z[rows])), matrix=H[rows])
    assert_allclose(fusion.x[0], np.linalg.lstsq(H, z)[0])
