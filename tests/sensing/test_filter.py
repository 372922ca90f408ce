import _thread
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from examples.number_table import read_columns
from flockopt.sensing import InformationFilter
from tests.support import THOROUGH, peak_bytes, seeds, some

RING = fo.Network.ring(5)


def solve(matrices, vectors):
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


@given(seeds, st.integers(1, 6), st.integers(0, 3))
def test_the_converged_filter_equals_the_centralised_one(seed, dim, rounds_between):
    rng = np.random.default_rng(seed)
    fusion, total, vector = InformationFilter(4, dim, RING), 0, 0
    for _ in range(5):
        y, root = rng.standard_normal((5, 4, dim)), rng.standard_normal((5, 4, dim, dim))
        Q, seen = root @ root.swapaxes(-1, -2), rng.random((5, 4)) < 0.5
        seen[0], seen[1, :3], seen[:, 3] = (
            False,
            True,
            False,
        )  # Agent 0 is blind; state 3 is hidden.
        total = total + np.einsum("si,siab->iab", seen, Q)
        vector = vector + np.einsum("si,siab,sib->ia", seen, Q, y)
        y[~seen], Q[~seen] = np.nan, np.nan
        fusion.observe(y, seen, information=Q)
        fusion.update(network=fo.Network.random_geometric(5, seed=rng))
        fusion.step(rounds_between)
    estimates = fusion.step(300)
    assert_allclose(estimates[:, :3] - solve(total[:3], vector[:3]), 0, atol=1e-9)
    assert_allclose(fusion.information_agents - total, 0, atol=1e-9)
    assert np.isnan(estimates[:, 3]).all()


def test_a_state_seen_in_one_direction_only_is_not_located():
    fusion = InformationFilter(1, 2, fo.Network.path(1))
    fusion.observe([[[1, 2]]], information=np.outer([0.6, 0.8], [0.6, 0.8]))
    assert np.isnan(fusion.x).all()
    fusion.observe([[[1, 2]]], information=[[1, 0], [0, 0]])
    assert_allclose(fusion.x, [[1, 2]])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_does_not_pass_for_information(dtype):
    for angle in some([0.9273, 0.3, 2.0], 3):
        fusion, u = InformationFilter(1, 2, fo.Network.path(2)), [np.cos(angle), np.sin(angle)]
        for _ in range(3000):
            fusion.observe([[[1, 2]], [[1, 2]]], information=np.outer(u, u).astype(dtype))
        assert np.isnan(fusion.step()).all()


def test_a_hundred_thousand_updates_of_any_precision(rng):
    fusion, truth = InformationFilter(1, 3, RING), np.array([3.0, -2.0, 40.0])
    axes = np.linalg.qr(rng.standard_normal((20_000, 5, 1, 3, 3)))[0]
    precisions = 10.0 ** (
        rng.uniform(-4, 8, (20_000, 5, 1, 1)) + rng.uniform(-2, 2, (20_000, 5, 1, 3))
    )
    Q = axes * precisions[..., None, :] @ axes.swapaxes(-1, -2)
    y = truth + np.einsum(
        "tsiak,tsik->tsia", axes, rng.standard_normal(precisions.shape) / precisions**0.5
    )
    views = []
    for k in range(20_000):
        fusion.observe(y[k], information=Q[k])
        fusion.step()
        views.append(fusion.information_agents)
    assert_array_equal(views, np.array(views).swapaxes(-1, -2))
    assert np.linalg.eigvalsh(views).min() > 0
    expected = solve(Q.sum(axis=(0, 1)), np.einsum("tsiab,tsib->ia", Q, y))
    assert_allclose(fusion.step(100) - expected, 0, atol=1e-9)


def test_mrclam_replay(data):
    names = "time robot landmark robot_x robot_y robot_heading range bearing"
    _, robot, landmark, *xy, heading, distance, bearing = read_columns(
        data("mrclam") / "sightings.csv", names
    )
    survey = read_columns(data("mrclam") / "landmarks.csv", "x y").T
    along = np.column_stack([np.cos(heading + bearing), np.sin(heading + bearing)])
    y, radial = np.column_stack(xy) + distance[:, None] * along, along[:, :, None] * along[:, None]
    Q = radial / 0.15**2 + (np.eye(2) - radial) / (0.02 * distance[:, None, None]) ** 2

    fusion, sensor = InformationFilter(15, 2, RING), fo.sensing.RangeBearingSensor(0.15, 0.02)
    for s, i, here, there in zip(
        robot.astype(int), landmark.astype(int), zip(*xy, strict=True), y, strict=True
    ):
        seen = np.zeros((5, 15), bool)
        seen[s, i] = True
        fusion.observe(
            np.full((5, 15, 2), there), seen, information=sensor.information([here], [there])[0, 0]
        )
        fusion.step()
    member = landmark == np.arange(15)[:, None]
    total = np.einsum("ik,kab->iab", member, Q)
    assert_allclose(
        fusion.step(100) - solve(total, np.einsum("ik,kab,kb->ia", member, Q, y)), 0, atol=1e-9
    )
    errors = fusion.x - survey
    assert np.sqrt((errors**2).sum(axis=1).mean()) == pytest.approx(0.038, abs=5e-4)
    assert np.einsum("ia,iab,ib->", errors, total, errors) / 15 == pytest.approx(122, abs=1)


def test_a_refused_observation_changes_nothing():
    fusion, y = InformationFilter(2, 2, RING), np.ones((5, 2, 2))
    for arguments, message in [
        ((y * np.nan, np.eye(2)), "measurements must be finite.*`seen`"),
        ((y[1:], np.eye(2)), "measurements must have shape"),
        ((y, np.eye(3)), "information must have shape"),
        ((y, [[1, 2], [2, 1]]), "positive semidefinite"),
        ((y, [[1, 1], [0, 1]]), "symmetric"),
        ((y, [[1, np.nan], [0, 1]]), "information must be finite"),
        ((y, np.diag([1, np.inf])), "information must be finite"),
        ((y, np.eye(2), [1]), "seen must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            fusion.observe(
                **dict(zip(["measurements", "information", "seen"], arguments, strict=False))
            )
    with pytest.raises(TypeError, match="information must be"):
        fusion.observe(y, information=None)
    with pytest.raises(ValueError, match="not connected"):
        fusion.update(network=fo.Network(np.zeros((5, 5))))
    assert not fusion.information.any()


@given(seeds, st.integers(1, 5), st.sampled_from(["y", "negative", "skew", "huge", "nan", "inf"]))
def test_one_bad_number_is_refused_unless_it_was_not_seen(seed, dim, fault):
    rng, fusion = np.random.default_rng(seed), InformationFilter(7, dim, RING)
    y, root = rng.standard_normal((5, 7, dim)), rng.standard_normal((5, 7, dim, dim))
    Q, seen = root @ root.swapaxes(-1, -2), np.ones((5, 7), bool)
    s, i, a, b = rng.integers([5, 7, dim, dim])
    if fault == "y":
        y[s, i, a] = rng.choice([np.nan, np.inf, -1e101])
    elif fault == "skew" and a != b:
        Q[s, i, a, b] += 1e-6 * Q[s, i].max()
    elif fault in ("negative", "skew"):
        Q[s, i] -= (np.linalg.eigvalsh(Q[s, i])[0] + 1e-6 * Q[s, i].max()) * np.eye(dim)
    elif fault == "huge":
        Q[s, i, a, a] = 1e101
    else:
        Q[s, i, a, b] = float(fault)
    with pytest.raises(ValueError, match=rf"at index \[{s}, {i}"):
        fusion.observe(y, seen, information=Q)
    assert not fusion.information.any()
    seen[s, i] = False
    fusion.observe(y, seen, information=Q)
    assert_allclose(fusion.information, np.where(seen[..., None, None], Q, 0).sum(axis=0))


def observed(rng, n=300):
    fusion = InformationFilter(4, 2, fo.Network.ring(n))
    fusion.observe(rng.standard_normal((n, 4, 2)), information=np.eye(2))
    return fusion


def test_short_and_long_steps_and_any_out_give_the_same_bits(rng):
    single, strided = observed(rng), np.empty((2, 4, 300)).T
    whole = pickle.loads(pickle.dumps(single))
    results = [single.step() for _ in range(60)]
    assert whole.step(60, out=strided) is strided
    assert_array_equal(strided, results[-1])
    assert (single.nit, whole.nit) == (60, 60)
    assert not np.array_equal(results[0], results[1])


def test_ticks_allocate_no_array_and_leave_memory_flat(rng):
    fusion, out = InformationFilter(40, 2, RING), np.empty((5, 40, 2))
    y, seen, Q = rng.random(out.shape), rng.random((5, 40)) < 0.8, np.tile(np.eye(2), (5, 40, 1, 1))
    ticks = 1_000_000 if THOROUGH else 10_000

    def run(count):
        for _ in range(count):
            fusion.observe(y, seen, information=Q)
            fusion.step(2, out)

    run(1)
    assert peak_bytes(lambda: run(ticks)) < out.nbytes / 4
    assert_allclose(fusion.information[:, 0, 0], (ticks + 1) * seen.sum(axis=0))


def test_ctrl_c_stops_at_a_whole_round_and_the_filter_goes_on(rng):
    fusion = observed(rng)
    twin = pickle.loads(pickle.dumps(fusion))
    threading.Timer(0.05, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        fusion.step(10**15)
    assert_array_equal(fusion.x_agents, twin.step(fusion.nit))
    fusion.observe(np.zeros((300, 4, 2)), information=np.eye(2))
    assert_allclose(fusion.information[:, 0, 0], 600)


def test_threads_that_share_a_filter_lose_no_measurement_and_no_round(rng):
    fusion, y, Q = observed(rng), np.zeros((300, 4, 2)), np.eye(2)
    jobs = lambda: fusion.step(50), fusion.step, lambda: fusion.observe(y, information=Q)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda job: [job() for _ in range(100)], jobs))
    assert fusion.nit == 5100
    assert_allclose(fusion.information[:, 0, 0], 101 * 300)


@given(seeds, st.integers(2, 5))
def test_single_precision_is_judged_in_each_coordinates_own_unit(seed, dim):
    rng = np.random.default_rng(seed)
    unit, root = 10 ** rng.uniform(-8, 8, dim), rng.standard_normal((dim, 2 * dim))
    scale, x = np.outer(unit, unit), rng.standard_normal(dim) / unit
    for columns in 2 * dim, dim - 1:
        fusion, Q = InformationFilter(1, dim, RING), root[:, :columns] @ root[:, :columns].T
        fusion.observe(np.full((5, 1, dim), x), information=(Q * scale).astype("f4"))
        assert_allclose(fusion.information[0] / scale, 5 * Q, atol=1e-5 * Q.max())
        assert_allclose(fusion.x[0], x if columns > dim else np.nan, rtol=1e-6)


def test_single_precision_in_mixed_units_in_the_other_arguments():
    mixed = np.diag([1e8, 1]).astype("f4")
    fusion = InformationFilter(1, 2, fo.Network.path(1))
    fusion.observe([[[3, 4]]], information=mixed, matrix=np.eye(2, dtype="f4"))
    fusion.predict(np.eye(2, dtype="f4"), mixed)
    assert_allclose(fusion.information[0], np.diag([1e-8, 0.5]))
    team = fo.sensing.Team([[0, 0]], 1)
    team.step([[[3, 4]]], information=mixed)
    assert_allclose(team.estimates, [[3, 4]])


@pytest.mark.parametrize("Q", [[[1e12, 0], [0, -1]], [[1e12, 2e6], [2e6, 1]], [[1e12, 9], [0, 1]]])
def test_a_large_unit_hides_no_fault_in_a_small_one(Q):
    with pytest.raises(ValueError, match="symmetric, positive semidefinite"):
        InformationFilter(1, 2, RING).observe(np.ones((5, 1, 2)), information=np.array(Q))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_small_entry_may_be_a_difference_of_large_ones(dtype):
    angles = np.r_[0, np.geomspace(1e-17, 0.1, 300)].astype(dtype)
    u = np.column_stack([np.cos(angles), np.sin(angles)])
    across = np.eye(2, dtype=dtype) - u[:, :, None] * u[:, None]
    for matrix in None, np.eye(2):
        fusion = InformationFilter(len(u), 2, fo.Network.path(1))
        fusion.observe(u[None], information=across[None], matrix=matrix)
        fusion.predict(np.eye(2), np.zeros((2, 2)))
        assert_allclose(fusion.information, across, atol=20 * np.finfo(dtype).eps)
