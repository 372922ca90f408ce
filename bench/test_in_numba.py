"""Ticks from inside a jitted loop, against our own Numba twins inside one."""

import numba
import numpy as np

import flockopt as fo
from bench import loops, test_estimation, test_online
from examples.embedded.in_numba import control_loop, steppers

TICKS = 1000


def test_closed_loop(race):
    compiled, mine, theirs = numba.njit(control_loop), steppers(), steppers()
    error = abs(compiled(*mine, TICKS) - control_loop(*theirs, TICKS)).max()
    assert error == 0
    race(
        "in Numba: tracker and collision filter, 4 agents",
        "the same loop in Python",
        lambda: compiled(*mine, TICKS),
        lambda: control_loop(*theirs, TICKS),
        error=error,
        units=(TICKS, TICKS),
    )


def compare(race, work, ours, theirs, ticks=TICKS):
    error = abs(ours() - theirs()).max()
    assert error < 1e-9
    race(f"in Numba: {work}", "a Numba loop", ours, theirs, error=error, units=(ticks, ticks))


def test_online_tick(race):
    gradients = np.random.default_rng(0).standard_normal((TICKS, test_online.DIM))
    learner, x, out = test_online.learner(), test_online.CENTRE.copy(), np.empty(test_online.DIM)
    settings = test_online.STEP, test_online.CENTRE, test_online.RADIUS

    @numba.njit
    def ours(learner, gradients, out):
        for gradient in gradients:
            learner.step(gradient, out)
        return out

    @numba.njit
    def theirs(x, gradients, step, centre, radius):
        for gradient in gradients:
            loops.online_tick(x, gradient, step, centre, radius)
        return x

    both = lambda: ours(learner, gradients, out), lambda: theirs(x, gradients, *settings)
    compare(race, "online tick, 10 variables in a ball", *both)


def test_consensus_tick(race):
    network, values = fo.Network.grid(4, 5), np.random.default_rng(0).normal(size=(TICKS, 20, 2))
    team, W = fo.Consensus(np.zeros((20, 2)), network), network.weights
    state, out = np.zeros((3, 20, 2)), np.empty((20, 2))

    @numba.njit
    def ours(team, values, out):
        for now in values:
            team.update(values=now)
            team.step(1, out)
        return out

    @numba.njit
    def theirs(indptr, indices, weights, values, state):
        for now in values:
            loops.consensus_tick(indptr, indices, weights, now, state)
        return state[0]

    links = W.indptr, W.indices, W.data
    both = lambda: ours(team, values, out), lambda: theirs(*links, values, state)
    compare(race, "consensus, new values and a round, 20 agents", *both)


def test_kalman_tick(race):
    given, rng, ticks = test_estimation, np.random.default_rng(0), 50
    n, m, F, Q, H, R = given.N, given.M, given.F, given.Q, given.H, given.R
    z, seen = rng.standard_normal((ticks, n, m, 2)), rng.random((ticks, n, m)) < 0.3
    fusion, out = fo.sensing.InformationFilter(m, 4, given.NETWORK), np.empty((2, n, m, 4))
    fusion.observe(np.zeros((n, m, 4)), information=np.eye(4))
    beliefs, rounds = np.tile(np.eye(4, 5), (n, m, 1, 1)), given.ROUNDS
    model = given.POWER, given.BACK, given.RIGHT, R @ H, H.T @ R @ H

    @numba.njit
    def ours(fusion, z, seen, out):
        for tick in range(len(z)):
            fusion.predict(F, Q)
            fusion.observe(z[tick], seen[tick], information=R, matrix=H)
            fusion.step(rounds, out)
        return out

    @numba.njit
    def theirs(model, z, seen, beliefs, out):
        latest = beliefs
        for tick in range(len(z)):
            latest = loops.kalman_tick(*model, z[tick], seen[tick], latest, out)
        beliefs[:] = latest
        return out

    both = lambda: ours(fusion, z, seen, out[0]), lambda: theirs(model, z, seen, beliefs, out[1])
    compare(race, "Kalman tick, 16 agents, 10 targets, 5 rounds", *both, ticks)
