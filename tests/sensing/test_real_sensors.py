"""The filter where digits run out, networks split, and sensors give less than was planned."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt.sensing import InformationFilter
from tests.support import seeds

PAIR, FIRST = fo.Network.complete(2), np.array([[True], [False]])
APART = fo.Network.from_positions([[0, 0], [1, 0], [50, 0], [90, 0]], 5)
either_kind = pytest.mark.parametrize("conservative", [False, True])


class Kalman:
    """In covariance form, with Joseph's update and extra digits where the machine has them."""

    def __init__(self, x, P):
        self.x, self.P = np.array(x, np.longdouble), np.array(P, np.longdouble)

    def predict(self, F, Q, control=0.0):
        self.x, self.P = F @ self.x + control, F @ self.P @ F.T + Q

    def observe(self, z, H, covariance):
        spread = (H @ self.P @ H.T + covariance).astype(float)
        gain = self.P @ H.T @ np.linalg.inv(spread)
        kept = np.eye(len(self.x)) - gain @ H
        self.x = self.x + gain @ (z - H @ self.x)
        self.P = kept @ self.P @ kept.T + gain @ covariance @ gain.T

    def deviations_to(self, x):
        return float((abs(x - self.x) / np.sqrt(np.diag(self.P))).max())


def with_prior(x, **options):
    fusion = InformationFilter(1, len(x), PAIR, **options)
    fusion.observe([[x]] * 2, FIRST, information=np.eye(len(x)))
    return fusion, Kalman(x, np.eye(len(x)))


@either_kind
def test_the_estimate_outlasts_a_model_with_no_noise(conservative, rng):
    F, H, truth = np.array([[0.9, 0.1], [0.1, 0.9]]), np.eye(1, 2), np.array([20.0, 30])
    fusion, kalman = with_prior(truth, conservative=conservative)
    for _ in range(500):
        fusion.step()
        truth = F @ truth
        z = H @ truth + rng.normal()
        for each in fusion, kalman:
            each.predict(F, np.zeros((2, 2)))
        fusion.observe([[z]] * 2, FIRST, information=[[1.0]], matrix=H)
        kalman.observe(z, H, np.eye(1))
        assert kalman.deviations_to(fusion.x[0]) < 0.01


@either_kind
@given(seed=seeds)
def test_a_sharp_reading_erases_nothing_in_any_units(conservative, seed):
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(2, 6))
    units, truth = 10.0 ** rng.integers(-6, 7, dim), rng.normal(size=dim)
    kalman = Kalman(truth + rng.normal(size=dim), np.eye(dim))
    fusion = InformationFilter(1, dim, PAIR, conservative=conservative)
    fusion.observe([[kalman.x.astype(float) * units]] * 2, FIRST, information=np.diag(units**-2))
    for _ in range(6):
        H, variance = rng.normal(size=(1, dim)), 10.0 ** rng.choice([0, -9, -12, -14])
        z = H @ truth + variance**0.5 * rng.normal()
        fusion.observe([[z]] * 2, FIRST, information=[[1 / variance]], matrix=H / units)
        kalman.observe(z, H, variance * np.eye(1))
        assert_allclose(fusion.step()[1, 0] / units, kalman.x.astype(float), atol=1e-3)
        fusion.predict(np.eye(dim), 0.01 * np.diag(units**2))
        kalman.predict(np.eye(dim), 0.01 * np.eye(dim))
        truth = truth + 0.1 * rng.normal(size=dim)


def test_a_sharp_reading_of_a_state_that_is_known_in_part():
    fusion = InformationFilter(1, 3, PAIR)
    for z, row, weight in (1.0, [1, 0, 0], 1.0), (5.0, [1, 1, 0], 1e13), (7.0, [0, 0, 1], 1.0):
        assert np.isnan(fusion.x).all()
        fusion.observe([[[z]]] * 2, FIRST, information=[[weight]], matrix=[row])
    assert_allclose(fusion.x, [[1, 4, 7]], atol=1e-6)


def test_a_measurement_counts_once_in_its_part_and_once_when_the_parts_meet():
    fusion = InformationFilter(1, 1, fo.Network.ring(4), allow_disconnected=True)
    z, seen = np.array([3.0, 0, 6, 0]).reshape(4, 1, 1), [[True], [False], [True], [False]]
    fusion.observe(z, seen, information=[[1.0]])
    fusion.update(network=APART)
    fusion.step(50)
    assert_allclose(fusion.information_agents.ravel(), [1, 1, 1, 0])
    assert_allclose([fusion.x.item(), fusion.information.item()], [4.5, 2])
    fusion = pickle.loads(pickle.dumps(fusion))
    ring = fo.Network.ring(4)
    halves = ring.without_edges([(0, 1), (2, 3)]), ring.without_edges([(1, 2), (3, 0)])
    for turn in range(60):  # They are never all connected at once.
        fusion.update(network=halves[turn % 2])
        fusion.step()
    assert_allclose(fusion.information_agents.ravel(), 2)
    assert_allclose(fusion.x_agents.ravel(), 4.5)


def test_a_lone_robot_is_its_own_kalman_filter(rng):
    fusion = InformationFilter(1, 4, APART, allow_disconnected=True)
    model, H = fo.sensing.constant_velocity(0.1, 1.0), np.eye(2, 4)
    alone = InformationFilter(1, 4, fo.Network.complete(1))
    for z in rng.normal(size=(20, 4, 1, 2)):
        for each, rows in (fusion, z), (alone, z[3:]):
            each.predict(*model)
            each.observe(rows, information=np.eye(2), matrix=H)
            each.step(3)
    assert_allclose(fusion.x_agents[3], alone.x)
    assert_allclose(fusion.information_agents[3], alone.information, atol=1e-9)


@given(seed=seeds)
def test_missing_components_and_a_known_input(seed):
    rng = np.random.default_rng(seed)
    fusion, kalman = with_prior(rng.normal(size=3))
    for _ in range(4):
        fusion.step()
        F, H, root = rng.normal(size=(3, 3, 3))
        covariance, control = root @ root.T + 0.1 * np.eye(3), rng.normal(size=3)
        z, there = rng.normal(size=3), rng.random(3) < 0.6
        fusion.predict(F, np.eye(3), control=control)
        kalman.predict(F, np.eye(3), control)
        readings, seen = [[np.where(there, z, np.nan)]] * 2, there & FIRST[..., None]
        information = np.linalg.inv(covariance)
        fusion.observe(readings, seen, information=(information + information.T) / 2, matrix=H)
        kalman.observe(z[there], H[there], covariance[there][:, there])
        assert kalman.deviations_to(fusion.x[0]) < 1e-7


@either_kind
@given(seed=seeds)
def test_turning_the_compass_turns_the_estimates(conservative, seed):
    rng, ring = np.random.default_rng(seed), fo.Network.ring(4)
    turn = np.array([rng.uniform(-np.pi, np.pi), 0.0])
    plain, turned = (
        InformationFilter(1, 2, ring, conservative=conservative, angles=angles)
        for angles in ((), 0)
    )
    model = fo.sensing.constant_velocity(1.0, 0.05, dim=1)
    for tick in range(12):  # A heading that goes twice round.
        z = tick * 1.0 + 0.1 * rng.normal(size=(4, 1, 1))
        for each, heading in (plain, z), (turned, np.angle(np.exp(1j * (z + turn[0])))):
            each.predict(*model)
            each.observe(heading, information=[[100.0]], matrix=[[1.0, 0]])
            each.step(2)
    for found, expected in (turned.x_agents, plain.x_agents), (turned.x, plain.x):
        assert (abs(found[..., 0]) <= np.pi).all()
        assert_allclose(np.exp(1j * found), np.exp(1j * (expected + turn)), atol=2e-3)


def test_angles_on_either_side_of_pi():
    fusion = InformationFilter(1, 1, PAIR, angles=[0])
    fusion.observe([[[3.13]], [[-3.11]]], information=[[1.0]])
    assert_allclose(fusion.step(), 0.01 - np.pi)
    assert_array_equal(pickle.loads(pickle.dumps(fusion)).step(), fusion.step())


@pytest.mark.parametrize("deviation", [3e-5, 1e-8])
def test_sharp_readings_that_complete_each_other_count_in_full(deviation, rng):
    team, H = fo.Network.complete(3), rng.normal(size=(3, 1, 1, 3))
    fusion = InformationFilter(1, 3, team)
    nodes = [fo.nodes.FilterNode(1, 3, team.neighborhood(i), rounds=1) for i in range(3)]
    readings = [
        (np.zeros((3, 1, 3)), np.eye(3), np.tile(np.eye(3), (3, 1, 1, 1))),
        (H @ np.arange(3.0), [[deviation**-2]], H),
    ]
    for tick, (z, information, matrix) in enumerate(readings):
        fusion.observe(z, information=information, matrix=matrix)
        fusion = pickle.loads(pickle.dumps(fusion))
        fusion.step()
        for i, node in enumerate(nodes):
            node.observe(z[i], information=information, matrix=matrix[i])
            node.share(tick)
        messages = [node.send() for node in nodes]
        for node in nodes:
            node.receive(messages)
    expected = 3 * np.eye(3) + H[:, 0, 0].T @ H[:, 0, 0] / deviation**2
    for found in fusion.information, fusion.information_agents[1], nodes[2].information:
        assert_allclose(found[0], expected, rtol=1e-7)


def test_sharp_positions_of_a_body_that_coasts(rng):
    F, H = fo.sensing.constant_velocity(1.0, 1.0, dim=1)[0], np.eye(1, 2)
    fusion, _ = with_prior(np.zeros(2))
    times, z = np.arange(1.0, 6), 1 + 0.5 * np.arange(1.0, 6) + 1e-7 * rng.normal(size=5)
    for position in z:
        fusion.step()
        fusion.predict(F, np.zeros((2, 2)))
        fusion.observe([[[position]]] * 2, FIRST, information=[[1e14]], matrix=H)
    assert_allclose(fusion.x[0, ::-1], np.polyfit(times - 5, z, 1), rtol=0, atol=1e-10)


@either_kind
def test_a_rate_of_turn_from_two_headings_on_either_side_of_pi(conservative):
    fusion = InformationFilter(1, 2, PAIR, conservative=conservative, angles=0)
    for heading in np.pi - 0.02, 0.02 - np.pi:
        fusion.predict(*fo.sensing.constant_velocity(0.1, 1.0, dim=1))
        fusion.observe([[[heading]]] * 2, FIRST, information=[[1e4]], matrix=[[1.0, 0]])
        estimates = fusion.step()
    assert_allclose(estimates[:, 0], [[0.02 - np.pi, 0.4]] * 2)
