"""One step of a team, against plain NumPy, and as a part of a control loop."""

import _thread
import copy
import pickle
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import flockopt as fo
from flockopt.sensing import CustomSensor, FalloffSensor, Team
from tests.support import THOROUGH, falloff_information, peak_bytes, seeds

FEW = settings(max_examples=100 if THOROUGH else 12)
LIMITED = {"sensor": FalloffSensor(max_range=20), "workspace": fo.sets.Box(0, 100)}


def cautious(position, estimate, known):
    values, vectors = np.linalg.eigh(known)
    reach = np.sqrt(len(known) / values)[:, None] * vectors.T
    noise = [np.linalg.inv(falloff_information(position, estimate + r)) for r in [*reach, *-reach]]
    return np.linalg.inv(np.mean(noise, axis=0))


def planned(W, here, estimates, known, seen, weights, rounds, step):
    Q, dQ = FalloffSensor()._model(here, estimates, step)
    wanted = (weights > 0)[..., None, None]
    tracked, dQ = Q * wanted * seen[..., None, None], dQ * wanted[..., None]
    u, squares = np.zeros(here.shape), np.full((len(here), 1), 1e-300)
    for k in range(1, rounds + 1):
        tracked = np.tensordot(W, tracked, 1)
        v = np.linalg.eigh(known + len(here) * tracked)[1][..., 0]
        g = np.einsum("si,sia,sicab,sib->sc", weights, v, dQ, v)
        squares += (g**2).sum(axis=1, keepdims=True)
        new = u + 2 * step * g / np.sqrt(k * squares)
        new *= step / np.maximum(np.linalg.norm(new, axis=1, keepdims=True), step)
        tracked, u = tracked + np.einsum("sc,sicab->siab", new - u, dQ), new
    return u


@FEW
@given(seeds, st.integers(1, 5), st.integers(1, 20), st.sampled_from([2, 3]), st.booleans())
def test_a_step_equals_the_listing(seed, n, m, dim, radio):
    """The sensors stand in a row, so that a radio links each with up to two on either side."""
    rng, rounds, step = np.random.default_rng(seed), 3, 0.3
    here = rng.random((n, dim)) + 4 * np.arange(n)[:, None] * np.eye(dim)[0]
    W = fo.Network.from_positions(here, 10 if radio else 1e9).weights.toarray()
    landmarks, tau = rng.uniform(-10, 25, (m, dim)), rng.choice([0.5, 99.0], m)
    team = Team(here, m, tau=tau, max_step=step, radio_range=10 if radio else None, rounds=rounds)
    S, h, root = 0, 0, rng.standard_normal((n, m, dim, dim))
    Q, seen, given = root @ root.swapaxes(-1, -2) + np.eye(dim), np.ones((n, m), bool), True
    for _ in range(3):
        y = rng.normal(landmarks, 1, (n, m, dim))
        moves = team.step(y, seen, information=Q if given else None, positions=here)
        counted = Q * seen[..., None, None]
        mixed = np.linalg.matrix_power(W, rounds)
        S = np.tensordot(mixed, S + counted, 1)
        h = np.tensordot(mixed, h + counted @ y[..., None], 1)
        x, least = np.linalg.solve(S, h)[..., 0], np.linalg.eigvalsh(n * S)[..., 0]
        weights = (least < tau) / (least / tau + 0.02) ** (0 if radio else 2)
        assert_allclose(team.information, S.sum(axis=0), atol=1e-9)
        assert_allclose(team.estimates, np.linalg.solve(S.sum(0), h.sum(0))[..., 0], atol=1e-9)
        expected = planned(W, here, x, n * S, seen, weights, rounds, step)
        assert_allclose(moves, 0 if team.done else expected, atol=1e-7)
        Q = np.array(
            [[cautious(here[s], x[s, i], n * S[s, i]) for i in range(m)] for s in range(n)]
        )
        seen, given = rng.random((n, m)) < 0.7, False


def test_a_first_sighting_is_weighed_at_the_measurement(rng):
    here, y, seen = rng.random((2, 2)), rng.uniform(3, 9, (2, 18, 2)), np.eye(2, 18, 16, bool)
    team = Team(here, 18)
    team.step(y, seen)
    for s, i in zip(*seen.nonzero(), strict=True):
        expected = cautious(here[s], y[s, i], falloff_information(here[s], y[s, i]))
        assert_allclose(team.information[i], expected, rtol=1e-9)
    assert not team.information[:16].any()


def test_a_model_that_is_singular_everywhere_is_averaged():
    team = Team([[0, 0]], 1, sensor=CustomSensor(lambda r, x: np.diag([3.0, 0.0])))
    team.step([[[1, 1]]])
    assert_allclose(team.information, [np.diag([3.0, 0.0])])


@pytest.mark.parametrize("planner", ["distributed", "random_projections", "centralized"])
@pytest.mark.parametrize("dim", [2, 3])
def test_your_own_copy_of_a_model_gives_the_same_steps(planner, dim, rng):
    start, y = rng.random((3, dim)), rng.uniform(5, 20, (18, dim)) + rng.random((2, 3, 18, dim))
    sensors = FalloffSensor(), CustomSensor(falloff_information)
    ours, yours = (Team(start, 18, sensor=sensor, planner=planner) for sensor in sensors)
    for frame, information in zip(y, [np.diag([1.0, 2, 3][:dim]), None], strict=True):
        moves = ours.step(frame, information=information, positions=start)
        assert_allclose(
            yours.step(frame, information=information, positions=start), moves, atol=1e-3
        )
    assert_allclose(yours.information, ours.information, rtol=1e-9)


@FEW
@given(seeds, st.integers(2, 9), st.sampled_from([2, 3]))
def test_moves_keep_the_shortest_spanning_tree(seed, n, dim):
    rng = np.random.default_rng(seed)
    here = rng.integers(-1, 2, (n, dim)).cumsum(axis=0).astype(float)  # Whole numbers make ties.
    landmarks, reach = rng.uniform(-30, 30, (5, dim)), np.sqrt(dim) + 1e-3
    team = Team(here, 5, radio_range=reach, rounds=2, tau=1e3)
    for _ in range(4):
        moves = team.step(landmarks + rng.standard_normal((n, 5, dim)))
        i, j = minimum_spanning_tree(1 + cdist(here, here) / reach).nonzero()
        for end in i, j:
            from_midpoint = (here + moves)[end] - (here[i] + here[j]) / 2
            assert np.linalg.norm(from_midpoint, axis=1).max() <= reach / 2
        here = here + moves


@pytest.mark.parametrize("planner", ["distributed", "centralized"])
@pytest.mark.parametrize("options", [{}, {"radio_range": 30}, LIMITED], ids=["", "radio", "search"])
def test_steps_with_out_allocate_no_array(planner, options, rng):
    start, y = rng.uniform(0, 20, (4, 2)), rng.uniform(0, 100, (100, 2)) + rng.random((4, 100, 2))
    team, out = Team(start, 100, planner=planner, tau=1e9, **options), np.empty((4, 2))
    seen = np.linalg.norm(y - start[:, None], axis=2) < 20

    def run(count):
        for _ in range(count):
            assert team.step(y, seen, out, positions=start) is out

    run(1)
    twin = copy.copy(team)
    one_step = peak_bytes(lambda: run(1))
    assert one_step < peak_bytes(lambda: twin.step(y, seen, positions=start))
    assert one_step < 8 * 100  # Less than a number for each landmark.
    assert peak_bytes(lambda: run(1000)) < 16 * 1000  # Less than an object for each step.


def test_out_may_be_strided_or_the_positions_and_results_are_your_own(rng):
    start, y = rng.random((3, 2)), rng.uniform(5, 20, (3, 4, 2))
    team, strided, shared = Team(start, 4), np.empty((2, 3)).T, start.copy()
    first = team.step(y)
    team.step(-y)
    assert_array_equal(Team(start, 4).step(y, out=strided), first)
    assert_array_equal(Team(start, 4).step(y, out=shared, positions=shared), first)


def test_an_error_in_a_step_leaves_the_search_as_it_was():
    failing = []

    def derivative(position, landmark):
        if failing:
            raise KeyError("no slope")
        return np.zeros((2, 2, 2))

    sensor = CustomSensor(lambda r, x: np.eye(2), derivative, max_range=8)
    team, y = Team([[0, 0]], 2, sensor=sensor, workspace=fo.sets.Box(0, 30)), [[[20, 20], [1, 1]]]
    team.step(y)
    before = team._record()
    failing.append(True)
    with pytest.raises(KeyError):  # It would visit new cells, and give up on the first landmark.
        team.step(y, [[False, True]], positions=[[20, 20]])
    np.testing.assert_equal(team._record(), before)


def test_a_model_that_steps_its_own_team_is_refused():
    team = Team([[0, 0]], 1, sensor=CustomSensor(lambda r, x: team.step([[[1, 1]]])))
    with pytest.raises(RuntimeError, match="middle of a step"):
        team.step([[[1, 1]]])
    assert team.nit == 0


def test_ctrl_c_stops_a_long_step_and_loses_nothing(rng):
    team = Team(rng.random((40, 2)), 2000, rounds=10_000, radio_range=9)
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        team.step(rng.uniform(0, 99, (40, 2000, 2)))
    assert (team.nit, team.information.any()) == (0, False)


def test_a_team_that_drift_has_split_can_be_stored():
    team, y = Team([[0, 0], [4, 0]], 2, radio_range=5), [[[-50, 0], [50, 0]]] * 2
    team.step(y, positions=[[0, 0], [20, 0]])
    assert_array_equal(pickle.loads(pickle.dumps(team)).step(y), team.step(y))


@pytest.mark.parametrize("radio_range", [None, 6.0])
def test_nodes_that_are_stored_at_every_moment_move_as_the_team_does(radio_range, rng):
    start, options = np.array([[0, 0], [0, 0], [5, 0]]), {"radio_range": radio_range, "rounds": 2}
    team, network = Team(start, 3, **options), fo.Network.complete(3)
    nodes = [
        fo.nodes.SensingNode(x, 3, network.neighborhood(s), **options) for s, x in enumerate(start)
    ]
    for y in rng.uniform(-20, 20, (3, 2)) + rng.random((2, 3, 3, 2)):
        network = fo.Network.from_positions(team.positions, radio_range or 1e9)
        for s, node in enumerate(nodes):
            node.observe(y[s], neighborhood=network.neighborhood(s))
        while nodes[0].busy:
            nodes = pickle.loads(pickle.dumps(nodes))
            messages = [node.send() for node in nodes]
            nodes = pickle.loads(pickle.dumps(nodes))
            for node in nodes:
                node.receive(messages)
        nodes = pickle.loads(pickle.dumps(nodes))
        assert_allclose([node.move for node in nodes], team.step(y), atol=1e-12)
