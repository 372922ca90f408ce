"""The rules for bad input, over every argument of the public entry points.

Each entry is a good call. Any one argument in another container must give the same answer, and any
one argument replaced by nonsense must give an answer or a clear error.
"""

import copy
import dataclasses
import inspect
import traceback

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import flockopt as fo
from tests.support import THOROUGH

C, S, R, ONLINE = fo.costs, fo.sets, fo.regularizers, fo.online
XY = np.array([[0.0, 1], [2, 0], [3, 3]])
ROWS, TARGETS, ONE_EACH = np.arange(12.0).reshape(3, 2, 2) % 5, XY - 1, np.array([1.0, 2, 4])
SYMMETRIC, NET = ROWS @ ROWS.mT, fo.Network.ring(3)
COST, BALL, NEAR = C.Huber(ROWS, 1), S.Ball([0, 0], 1), NET.neighborhood(0)
LMIS = {"F0": -SYMMETRIC - np.eye(2), "F": np.stack([SYMMETRIC, SYMMETRIC[::-1]], axis=1)}
SOLVER = {"cost": COST, "network": NET, "x0": XY, "step_size": 0.125}
TRACKER = {"positions": XY, "max_step": 1, "radius": 2}
BOUND = {"step_size": 0.125, "curvature": XY[1, ::-1] + 1, "distance": 1, "drift": ONE_EACH}


def stepped(stepper):
    return stepper.step(3)


def gradient(cost):
    return cost.gradient(np.ones(cost.dim))


def projected(convex_set):
    return convex_set.project(np.full(convex_set.dim or 2, 9))


def shrunk(regularizer):
    return regularizer.prox(np.full(regularizer.dim or 2, 9))


def weights(network):
    return network.weights.toarray()


def sent(node):
    return list(node.send())


def of(make, method):
    """A method of a fresh object, as a function with that method's parameters."""

    def call(**arguments):
        subject = make()
        before = copy.deepcopy(subject)
        try:
            result = getattr(subject, method)(**arguments)
        except (TypeError, ValueError, MemoryError):
            assert_array_equal(state_of(subject), state_of(before))
            raise
        return state_of(subject) if result is None or result is subject else result

    call.__signature__ = inspect.signature(getattr(make(), method))
    call.__qualname__ = f"{type(make()).__name__}.{method}"
    return call


def state_of(subject):
    if isinstance(subject, fo.MatrixCompletion):
        return subject.predict(subject.users, subject.items[0])
    if isinstance(subject, fo.OnlineGradientDescent):
        return subject.step(np.ones(2))
    if isinstance(subject, fo.Tracker | fo.sensing.Team):
        return subject.positions
    return subject.step(2) if hasattr(subject, "step") else 0


def consensus():
    return fo.Consensus(XY, NET)


def solver():
    return fo.NIDS(**SOLVER)


def learner():
    return fo.OnlineGradientDescent([0, 0], step_size=0.5)


def model():
    return fo.MatrixCompletion().partial_fit([1, 2], [1, 1], [3, 4])


CALLS = [
    (fo.Network, {"graph": 1 - np.eye(3), "positions": XY}, weights),
    (fo.Network.from_positions, {"positions": XY, "radius": 3}, weights),
    (fo.Network.random_geometric, {"n_agents": 4}, weights),
    (fo.Network.grid, {"rows": 2, "columns": 2}, weights),
    *((make, {"n_agents": 3}, weights) for make in (NET.ring, NET.path, NET.star, NET.complete)),
    (NET.subset, {"agents": XY[1]}, weights),
    (NET.with_links, {"links": XY[:2]}, weights),
    (NET.without_links, {"links": XY[:2]}, weights),
    (NET.neighborhood, {"agent": 1}, repr),
    (fo.Neighborhood, {"agent": 0, "weights": {1: 0.5}, "n_agents": 2}, repr),
    (fo.Links, {}, lambda links: fo.Consensus(XY, NET, links=links).step(3)),
    (C.Linear, {"c": XY}, gradient),
    (C.Quadratic, {"H": SYMMETRIC, "b": XY}, gradient),
    (C.LeastSquares, {"A": ROWS, "b": TARGETS}, gradient),
    (C.Logistic, {"X": ROWS, "y": XY % 2}, gradient),
    (C.LogSumExp, {"A": ROWS, "b": TARGETS}, gradient),
    (C.Huber, {"readings": ROWS, "delta": 1}, gradient),
    (C.stack, {"costs": [COST]}, gradient),
    (COST.subset, {"agents": XY[1]}, gradient),
    (COST.value, {"x": XY}, None),
    (S.Box, {"lower": XY[0], "upper": XY[2]}, projected),
    *((kind, {"center": XY[0], "radius": 1}, projected) for kind in (S.Ball, S.L1Ball)),
    (S.Halfspace, {"a": XY[0], "b": 1}, projected),
    (S.Affine, {"A": XY[:2], "b": XY[2]}, projected),
    (S.Simplex, {}, projected),
    (S.Sublevel, {"cost": COST, "level": 99}, repr),
    (BALL.contains, {"x": XY}, None),
    (R.ElasticNet, {"l1": XY[0], "l2": XY[1]}, shrunk),
    (R.NuclearNorm, {"weight": 1, "shape": XY[2]}, shrunk),
    (R.L1(1).prox, {"x": XY}, None),
    *((f, {"values": XY, "network": NET, "max_iter": 9}, None) for f in (fo.average, fo.maximum)),
    (fo.Consensus, {"values": XY, "network": NET}, stepped),
    (of(consensus, "update"), {"values": -XY}, None),
    (of(consensus, "add_agents"), {"values": XY[:1], "network": NET.ring(4)}, None),
    (of(consensus, "remove_agents"), {"agents": XY[1]}, None),
    (fo.minimize, SOLVER | {"max_iter": 9}, None),
    *((kind, SOLVER, stepped) for kind in (fo.PushPull, fo.ADMM, fo.GradientDescent)),
    (of(solver, "update"), {"step_size": XY[2] / 16}, None),
    (of(solver, "add_agents"), {"cost": COST, "network": NET.ring(6)}, None),
    (of(solver, "remove_agents"), {"agents": XY[1]}, None),
    (fo.max_feasible_subset, {"sets": [BALL, S.Box(3, 4)], "x0": XY[1], "rounds": 1}, None),
    (fo.feasibility.steered_projections, {"sets": [BALL], "x0": XY[1], "max_iter": 9}, None),
    (fo.Tracker, TRACKER | {"n_targets": 2}, lambda t: t.step(np.ones((len(t.covered), 2)))),
    (of(lambda: fo.Tracker(n_targets=3, **TRACKER), "step"), {"targets": TARGETS}, None),
    (fo.track, TRACKER | {"targets": ROWS}, lambda result: result.paths),
    (fo.OnlineGradientDescent, {"x0": XY[0], "step_size": 1}, lambda it: it.step(it.x)),
    (of(learner, "step"), {"gradient": XY[0]}, None),
    (of(learner, "run"), {"stream": COST}, None),
    (of(learner, "update"), {}, None),
    (ONLINE.dynamic_regret, {"losses": ONE_EACH, "least_losses": -ONE_EACH}, None),
    (ONLINE.path_length, {"optima": XY}, None),
    *((f, BOUND, None) for f in (ONLINE.tracking_bound, ONLINE.regret_bound)),
    (ONLINE.least_squares_bound, BOUND, None),
    (ONLINE.WhiteNoise, {"size": 1}, lambda noise: noise.sizes(2)),
    (fo.MatrixCompletion, {}, repr),
    (of(model, "partial_fit"), {"users": [1, 2, 3], "items": "a", "ratings": ONE_EACH}, None),
    (of(model, "predict"), {"users": ONE_EACH, "items": 1}, None),
    (of(model, "recommend"), {"user": 5}, lambda found: found[1]),
    (fo.project_psd, {"matrices": SYMMETRIC - 9}, None),
    (fo.lmi.solve, LMIS | {"x0": XY[2], "max_iter": 9}, None),
    (fo.lmi.common_lyapunov, {"A": -SYMMETRIC - np.eye(2), "max_iter": 9}, None),
    (fo.lmi.RandomProjections, LMIS | {"c": XY[0], "network": NET}, stepped),
    (fo.sensing.Team, {"positions": XY, "n_landmarks": 2}, lambda team: team.tau),
    (of(lambda: fo.sensing.Team(XY, 2), "step"), {"measurements": ROWS + 9}, None),
    (
        fo.sensing.plan,
        {"positions": XY, "estimates": XY + 9, "information": SYMMETRIC},
        lambda p: p.moves,
    ),
    (fo.sde.Dynamics, {"cost": COST, "network": NET, "x0": XY, "noise": 0.5, "dt": 0.125}, stepped),
    (fo.nodes.ConsensusNode, {"value": XY, "neighborhood": NEAR}, sent),
    (fo.nodes.SolverNode, {"cost": COST.subset(0), "neighborhood": NEAR, "step_size": XY[2]}, sent),
    (fo.nodes.SensingNode, {"position": XY[0], "n_landmarks": 2, "neighborhood": NEAR}, sent),
]
each_call = pytest.mark.parametrize(
    ("function", "arguments", "read"), CALLS, ids=[call[0].__qualname__ for call in CALLS]
)


def answer(function, arguments, read):
    result = function(**arguments)
    return read(result) if read else result.x if dataclasses.is_dataclass(result) else result


def containers(array):
    frozen = array.copy()
    frozen.flags.writeable = False
    yield from (array.tolist(), array.astype(">f8"), frozen, np.repeat(array, 2, axis=0)[::2])
    yield from (np.asfortranarray(array), array.astype(np.float32))
    if not (array % 1).any():
        yield array.astype(np.int16)
    if array.ndim < 3:
        yield (pd.Series, pd.DataFrame)[array.ndim - 1](array)


@each_call
def test_any_container_gives_the_same_answer_and_is_left_alone(function, arguments, read):
    expected = answer(function, arguments, read)
    for name, array in arguments.items():
        for form in containers(array) if isinstance(array, np.ndarray) else ():
            found = answer(function, arguments | {name: form}, read)
            assert_array_equal(form, array)
            if getattr(form, "dtype", None) == np.float32:  # Its rounding may be allowed for.
                np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
            else:
                assert_array_equal(found, expected)


NOT_FINITE = [np.nan, np.full(2, np.inf), np.where(XY, XY, np.nan), np.full_like(ROWS, np.nan)]
NONSENSE = [
    *NOT_FINITE,
    *(None, "", "text", b"x", 1j, object(), {}, {1: 2}, [], [[]], [[1], [1, 2]], [None], len),
    *(-1, 0, 0.5, True, 10**13, 10**400, -np.inf, np.zeros(()), np.zeros((0, 2)), np.ones(7)),
    *(
        np.ones((3, 2, 2, 2, 2)),
        np.array(["a", "b"]),
        XY * 1j,
        np.ma.masked_equal(XY, 0),
        NET,
        COST,
    ),
]
# A large count of these is a long run, and not a mistake.
EFFORT = {"max_iter", "rounds"}


@each_call
@settings(max_examples=400 if THOROUGH else 30)
@given(data=st.data())
def test_nonsense_gives_an_answer_or_a_clear_error(function, arguments, read, data):
    parameters = inspect.signature(function).parameters.values()
    name = data.draw(st.sampled_from([p.name for p in parameters if p.kind != p.VAR_KEYWORD]))
    index = data.draw(st.integers(0, len(NONSENSE) - 1))
    if name in EFFORT and type(NONSENSE[index]) is int and NONSENSE[index] > 0:
        return
    try:
        answer(function, arguments | {name: copy.copy(NONSENSE[index])}, read)
    except (TypeError, ValueError, MemoryError) as error:
        raised_in = traceback.extract_tb(error.__traceback__)[-1]
        assert "flockopt" in raised_in.filename, (name, error)  # noqa: PT017
        assert raised_in.line.startswith("raise"), (name, error)  # noqa: PT017
    else:
        assert index >= len(NOT_FINITE) or name in ("lower", "upper", "user", "users", "out"), name
