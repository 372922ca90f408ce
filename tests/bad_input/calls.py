"""A good call of every public entry point: (function, arguments, how to read its answer)."""

import copy
import inspect
from functools import cache, partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import flockopt as fo
from tests.manual import EXTRA

C, S, R, ONLINE = fo.costs, fo.sets, fo.regularizers, fo.online
XY = np.array([[0.0, 1], [2, 0], [3, 3]])
ROWS, TARGETS, ONE_EACH = np.arange(12.0).reshape(3, 2, 2) % 5, XY - 1, np.array([1.0, 2, 4])
SYMMETRIC = ROWS @ ROWS.swapaxes(1, 2)
# These three have labels, to which test_every_call.py has the other arguments matched.
NET = fo.Network(pd.DataFrame(1 - np.eye(3), ["a", "b", "c"]), positions=XY)
COST = C.Huber([pd.DataFrame(rows, columns=["u", "v"]) for rows in ROWS], 1)
BALL, NEAR = S.Ball(pd.Series({"u": 0, "v": 0}), 1), NET.neighborhood(0)
LMIS = {"F0": -SYMMETRIC - np.eye(2), "F": np.stack([SYMMETRIC, SYMMETRIC[::-1]], axis=1)}
SOLVER = {"cost": COST, "network": NET, "x0": XY, "step_size": 0.125}
FIT = {"cost": COST, "network": NET, "x0": XY}
SHARING = {"cost": COST, "network": NET, "demand": XY, "lower": XY - 9}
OWN_SHARE = {"cost": COST.subset(0), "agent": 0, "n_agents": 3, "demand": XY[0], "lower": XY[1]}
TRACKER = {"positions": XY, "max_step": 1, "radius": 2}
GUARD = {"n_agents": 3, "separation": 2, "max_step": 1}
MOTION = {"transition": XY[:2], "process_noise": np.eye(2)}
ESTIMATES = {"estimates": XY, "information": SYMMETRIC + np.eye(2), "radio_range": 3}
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
    return [*(message := node.send())[:20], *message[32:-4][-8:]]  # Not its life, which is random.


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

    call.tested = bound = getattr(make(), method)
    call.__signature__ = inspect.signature(bound)
    call.__qualname__ = f"{type(bound.__self__).__name__}.{method}"
    return call


def with_one(function, name):
    """A function of *items or **options, as a function of one of those."""
    starred = inspect.signature(function).parameters.get(name)

    def call(**arguments):
        return function(arguments[name]) if starred else function(**arguments)

    call.tested, call.__qualname__ = function, function.__qualname__
    parameter = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY)
    call.__signature__ = inspect.Signature([parameter])
    return call


def state_of(subject):
    if isinstance(subject, fo.MatrixCompletion):
        return subject.predict(subject.users, subject.items[0])
    if isinstance(subject, fo.OnlineGradientDescent):
        return subject.step(np.ones(2))
    if isinstance(subject, fo.EvolvingProblem):
        return subject.solve(max_iter=2).x
    if isinstance(subject, fo.nodes.Node):
        return sent(subject)
    if isinstance(subject, fo.Tracker | fo.sensing.Team):
        return subject.positions
    if isinstance(subject, fo.CollisionFilter):
        return guarded(subject)
    return subject.step(2) if hasattr(subject, "step") else 0


def consensus():
    return fo.Consensus(XY, NET)


def solver():
    return fo.NIDS(**SOLVER)


def own_method(cost, network, x0, step_size):
    return EXTRA(cost, network, x0=x0, step_size=step_size)


own_method.tested = fo.FirstOrderMethod


def learner():
    return fo.OnlineGradientDescent([0, 0], step_size=0.5)


def model():
    return fo.MatrixCompletion().partial_fit([1, 2], [1, 1], [3, 4])


def tracker():
    return fo.Tracker(n_targets=3, **TRACKER)


def guard():
    return fo.CollisionFilter(**GUARD)


def guarded(guard):
    x = np.arange(float(guard.stuck.size * guard._shape[1])).reshape(guard._shape)
    return guard.step(x, -x)


def solved():
    problem = fo.EvolvingProblem(COST, NET, method="nids")
    problem.solve()
    return problem


def dynamics(noise=0.5):
    return fo.sde.Dynamics(COST, NET, noise=noise, dt=0.125, scheme="sra1")


def fusion():
    return fo.sensing.InformationFilter(2, 2, NET)


def informed():
    made = fusion()
    made.observe(ROWS, information=np.eye(2))
    return made


def filter_node():
    return fo.nodes.FilterNode(2, 2, NEAR)


def listener():
    return fo.nodes.ConsensusNode(XY[0], NEAR)


def lmi_node():
    return fo.nodes.LMINode(**LMIS, c=XY[0], neighborhood=NEAR, step_size=0.5)


def newton_node():
    return fo.nodes.NewtonNode(COST.subset(0), 0, 3)


def solver_node():
    return fo.nodes.SolverNode(COST.subset(0), NEAR, step_size=0.125)


def kicked(noise):
    return fo.sde.Dynamics(COST, NET, noise=noise, dt=0.125).step()


def disturbed(**options):
    return fo.OnlineGradientDescent([0, 0], step_size=0.5, **options).run(COST, terms=3).x


def sensed(sensor):
    return sensor.information(XY, XY + 9)


def drawn(ax):
    return np.concatenate([[], *(line.get_xydata().ravel() for line in ax.lines)])


def later(function, *arguments, **options):
    """An argument that is made when it is first needed."""
    return partial(cache(lambda: function(*arguments, **options)))


def animated(animation):
    animation.to_jshtml()
    return 0


SETS, PLOT, FEASIBILITY = [BALL, S.Box(3, 4)], fo.plot, fo.feasibility
SEARCHES = FEASIBILITY.SubsetSearch, FEASIBILITY.SteeredProjections
PROBLEM, NEWCOMERS = {"cost": COST, "network": NET}, {"cost": COST, "network": NET.ring(6)}
SHORT = PROBLEM | {"x0": XY, "dt": 0.125, "t_final": 0.25}
ENSEMBLE = fo.sde.simulate(**SHORT, keep_paths=True)
MISSION = later(fo.sensing.simulate, XY + 9, XY, max_iter=2, history=True)
TRACKED = later(fo.track, targets=ROWS[:1], **TRACKER)
CONTRACTED = later(fo.max_feasible_subset, SETS, method="adaptive_random_projection")
PLOTS = [
    (PLOT.network, {"network": NET, "values": ONE_EACH, "positions": XY}),
    (PLOT.convergence, {"results": later(fo.average, XY, NET, history=True)}),
    (PLOT.contraction, {"result": CONTRACTED}),
    (PLOT.sensor_study, {"study": later(FEASIBILITY.sensor_study, tol=0.3)}),
    (PLOT.estimation_study, {"study": later(ONLINE.estimation_study, 3)}),
    (PLOT.tracking, {"result": TRACKED}),
    (PLOT.estimates, ESTIMATES),
    (PLOT.sde_path, {"result": ENSEMBLE}),
    (PLOT.sde_error, {"results": ENSEMBLE, "point": XY[0]}),
    (PLOT.sde_noise_gain, {"results": {0.0: ENSEMBLE}, "point": XY[0]}),
    *((f, {"result": MISSION}) for f in (PLOT.sensing, PLOT.landmark_errors)),
    *((f, {"result": MISSION}) for f in (PLOT.least_eigenvalues, PLOT.linearization_error)),
]
AXES = {"ax": partial(lambda: Figure().subplots())}

CALLS = [
    (fo.Network, {"graph": 1 - np.eye(3), "positions": XY}, weights),
    (fo.Network.from_positions, {"positions": XY, "radius": 3}, weights),
    (fo.Network.random_geometric, {"n_agents": 4}, weights),
    (fo.Network.grid, {"rows": 2, "columns": 2}, weights),
    *((make, {"n_agents": 3}, weights) for make in (NET.ring, NET.path, NET.star, NET.complete)),
    (NET.subset, {"agents": XY[1]}, weights),
    (NET.with_edges, {"edges": XY[:2]}, weights),
    (NET.without_edges, {"edges": XY[:2]}, weights),
    (NET.neighborhood, {"agent": 1}, repr),
    (fo.Neighborhood, {"agent": 0, "weights": {1: 0.5}, "n_agents": 2}, repr),
    (fo.Links, {}, lambda links: fo.Consensus(XY, NET, links=links).step(3)),
    (C.Linear, {"c": XY}, gradient),
    (C.Quadratic, {"H": SYMMETRIC, "b": XY}, gradient),
    (C.LeastSquares, {"A": ROWS, "b": TARGETS}, gradient),
    (C.Logistic, {"X": ROWS, "y": XY % 2, "weights": XY, "classes": XY[0]}, gradient),
    (C.Poisson, {"X": ROWS / 8, "y": XY, "weights": XY, "offset": XY / 4}, gradient),
    (C.Logistic, {"X": ROWS / 8, "y": XY, "trials": XY + 1, "offset": XY / 4}, gradient),
    (C.HuberRegression, {"A": ROWS, "b": XY, "delta": 2, "weights": XY}, gradient),
    (fo.covariance, {"cost": COST, "network": NET, "x": XY[0] + 1}, None),
    (C.LogSumExp, {"A": ROWS, "b": TARGETS}, gradient),
    (C.Huber, {"readings": ROWS, "delta": 1}, gradient),
    (C.stack, {"costs": [COST]}, gradient),
    (COST.subset, {"agents": XY[1]}, gradient),
    (COST.value, {"x": XY}, None),
    (COST.gradient, {"x": XY}, None),
    (C.Custom, {"gradient": lambda i, x, *out: x, "n_agents": 3, "dim": 2}, gradient),
    (S.Box, {"lower": XY[0], "upper": XY[2]}, projected),
    *((kind, {"center": XY[0], "radius": 1}, projected) for kind in (S.Ball, S.L1Ball)),
    (S.Halfspace, {"a": XY[0], "b": 1}, projected),
    (S.Affine, {"A": XY[:2], "b": XY[2]}, projected),
    (S.Simplex, {}, projected),
    (S.Sublevel, {"cost": COST, "level": 99}, repr),
    (BALL.contains, {"x": XY}, None),
    *((f, {"x": XY}, None) for f in (BALL.project, BALL.distance)),
    (S.Custom, {"project": abs, "dim": 2}, lambda it: it.project(XY[0])),
    (with_one(S.Intersection, "sets"), {"sets": BALL}, projected),
    (R.ElasticNet, {"l1": XY[0], "l2": XY[1]}, shrunk),
    (R.NuclearNorm, {"weight": 1, "shape": XY[2]}, shrunk),
    (R.L1(1).prox, {"x": XY}, None),
    (R.L1(1).value, {"x": XY[0]}, None),
    *((kind, {"weight": XY[0]}, shrunk) for kind in (R.L1, R.SquaredL2)),
    (R.Custom, {"prox": lambda x, step: x, "dim": 2}, lambda it: it.prox(XY[0])),
    *((f, {"values": XY, "network": NET, "max_iter": 9}, None) for f in (fo.average, fo.maximum)),
    (fo.Consensus, {"values": XY, "network": NET}, stepped),
    (of(consensus, "update"), {"values": -XY}, None),
    (of(consensus, "step"), {"rounds": 2}, None),
    (of(consensus, "add_agents"), {"values": XY[:1], "network": NET.ring(4)}, None),
    (of(consensus, "remove_agents"), {"agents": XY[1]}, None),
    (fo.minimize, SOLVER | {"max_iter": 9}, None),
    *((kind, SOLVER, stepped) for kind in (fo.PushPull, fo.ADMM, fo.GradientDescent)),
    *((kind, SOLVER, stepped) for kind in (fo.GradientTracking, fo.NIDS, fo.DualAveraging)),
    *((kind, FIT, stepped) for kind in (fo.Newton, fo.LBFGS, fo.NewtonTracking)),
    (fo.minimize, FIT, None),
    (own_method, SOLVER, stepped),
    (fo.allocate, SHARING | {"max_iter": 200}, lambda result: result.x),
    (fo.Allocation, SHARING | {"demand": ONE_EACH, "coupling": XY[2:]}, stepped),
    (of(lambda: fo.Allocation(**SHARING), "update"), {"demand": XY, "upper": XY + 9}, None),
    (of(lambda: fo.Allocation(**SHARING), "remove_agents"), {"agents": [0]}, None),
    (fo.nodes.AllocationNode, OWN_SHARE, sent),
    (of(lambda: fo.nodes.AllocationNode(**OWN_SHARE), "update"), {"demand": XY[1]}, None),
    (of(lambda: fo.Newton(**FIT), "update"), {"cost": 2 * COST}, None),
    (of(lambda: fo.NewtonTracking(**FIT), "update"), {"cost": 2 * COST}, None),
    (of(lambda: fo.Newton(**FIT), "add_agents"), NEWCOMERS, None),
    (of(lambda: fo.Newton(**FIT), "step"), {"rounds": 7}, None),
    (of(lambda: fo.sensing.InformationFilter(1, 2, NET), "step"), {"rounds": 2}, None),
    (of(solver, "update"), {"step_size": XY[2] / 16}, None),
    (of(solver, "add_agents"), NEWCOMERS, None),
    (of(solver, "remove_agents"), {"agents": XY[1]}, None),
    (fo.max_feasible_subset, {"sets": [BALL, S.Box(3, 4)], "x0": XY[1], "rounds": 1}, None),
    (fo.feasibility.steered_projections, {"sets": [BALL], "x0": XY[1], "max_iter": 9}, None),
    *((kind, {"sets": SETS, "x0": XY[1]}, stepped) for kind in SEARCHES),
    *((of(partial(kind, SETS), "update"), {"sets": SETS[::-1]}, None) for kind in SEARCHES),
    (fo.EvolvingProblem, SOLVER, lambda problem: problem.solve(max_iter=2).x),
    (of(solved, "solve"), {"max_iter": 9}, None),
    (of(solved, "pivot"), {"candidates": COST, "network": NET.ring(6)}, lambda it: it.admitted),
    (of(solved, "add_agents"), NEWCOMERS, None),
    (of(solved, "remove_agents"), {"agents": XY[1]}, None),
    (of(solved, "update"), {"cost": COST}, None),
    (FEASIBILITY.sensor_study, {"tol": 0.3}, lambda study: study.faulty),
    (fo.CollisionFilter, GUARD, guarded),
    (of(guard, "step"), {"positions": XY, "moves": -XY}, None),
    (of(guard, "update"), {"separation": 3}, None),
    (fo.Tracker, TRACKER | {"n_targets": 2}, lambda t: t.step(np.ones((len(t.covered), 2)))),
    (of(tracker, "step"), {"targets": TARGETS}, None),
    (fo.track, TRACKER | {"targets": ROWS}, lambda result: result.paths),
    (of(tracker, "update"), {"radius": 3}, None),
    (
        fo.tracking.diverging_targets,
        {"n_agents": 2, "n_targets": 2, "n_ticks": 2},
        lambda it: it[1],
    ),
    (fo.OnlineGradientDescent, {"x0": XY[0], "step_size": 1}, lambda it: it.step(it.x)),
    (of(learner, "step"), {"gradient": XY[0]}, None),
    (of(learner, "run"), {"stream": COST}, None),
    (of(learner, "update"), {}, None),
    (ONLINE.dynamic_regret, {"losses": ONE_EACH, "least_losses": -ONE_EACH}, None),
    (ONLINE.path_length, {"optima": XY}, None),
    *((f, BOUND, None) for f in (ONLINE.tracking_bound, ONLINE.regret_bound)),
    (ONLINE.least_squares_bound, BOUND, None),
    (ONLINE.WhiteNoise, {"size": 1}, lambda noise: noise.sizes(2)),
    (ONLINE.AdversarialNoise, {"size": 1}, lambda noise: disturbed(noise=noise)),
    (ONLINE.ProportionalNoise, {"relative": 0.5}, lambda noise: disturbed(noise=noise)),
    (ONLINE.GradientNoise, {"size": 1}, repr),
    (ONLINE.GradientNoise(1).sizes, {"n_ticks": 2}, None),
    (ONLINE.GrowingSample, {}, lambda size: disturbed(sample_size=size)),
    (learner().run(COST).losses, {"points": XY}, None),
    (ONLINE.cumulative_error, {"errors": XY}, None),
    (ONLINE.least_squares_curvature, {"A": XY}, None),
    (ONLINE.step_size_interval, {"curvature": np.ones(2)}, None),
    (ONLINE.estimation_study, {"n_ticks": 2}, lambda study: study.regret),
    (fo.MatrixCompletion, {}, repr),
    (of(model, "partial_fit"), {"users": [1, 2, 3], "items": "a", "ratings": ONE_EACH}, None),
    (of(model, "predict"), {"users": ONE_EACH, "items": 1}, None),
    (of(model, "fit"), {"users": [1, 2, 3], "items": "a", "ratings": ONE_EACH}, None),
    (of(model, "recommend"), {"user": 5}, lambda found: found[1]),
    (fo.project_psd, {"matrices": SYMMETRIC - 9}, None),
    (fo.lmi.solve, LMIS | {"x0": XY[2], "max_iter": 9}, None),
    (fo.lmi.solve, LMIS | {"c": XY[0], "x0": XY[2], "max_iter": 9}, None),
    (fo.lmi.common_lyapunov, {"A": -SYMMETRIC - np.eye(2), "max_iter": 9}, None),
    (fo.lmi.RandomProjections, LMIS | {"c": XY[0], "network": NET}, stepped),
    (of(partial(fo.lmi.RandomProjections, **LMIS), "update"), LMIS, None),
    *((f, LMIS | {"z": XY[2]}, None) for f in (fo.lmi.violation, fo.lmi.violation_gradient)),
    (fo.lmi.polyak_step, LMIS | {"z": XY[2]}, None),
    (with_one(fo.lmi.CvxpySolver, "tol"), {"tol": 0.5}, lambda solver: solver.name()),
    (fo.sensing.Team, {"positions": XY, "n_landmarks": 2}, lambda team: team.tau),
    (fo.sensing.simulate, {"landmarks": XY + 9, "positions": XY, "max_iter": 1}, lambda r: r.paths),
    (fo.sensing.FalloffSensor, {}, sensed),
    (fo.sensing.RangeBearingSensor, {"range_sd": 1, "bearing_sd": 1}, sensed),
    (fo.sensing.CustomSensor, {"information": lambda here, there: np.eye(2)}, sensed),
    (fo.sensing.FalloffSensor().information, {"positions": XY, "landmarks": -XY}, None),
    (fo.sensing.InformationFilter, {"n_states": 2, "dim": 2, "network": NET}, stepped),
    (of(fusion, "observe"), {"measurements": ROWS, "information": np.eye(2)}, None),
    (
        of(fusion, "observe"),
        {"measurements": ROWS, "information": np.eye(2), "matrix": XY[:2]},
        None,
    ),
    (of(informed, "predict"), MOTION, None),
    (of(informed, "forget"), {"states": XY[0, :1]}, None),
    (fo.sensing.constant_velocity, {"dt": 0.5, "velocity_sd": XY[1]}, np.array),
    (of(fusion, "update"), {"network": NET}, None),
    (of(lambda: fo.sensing.Team(XY, 2), "step"), {"measurements": ROWS + 9}, None),
    (
        fo.sensing.plan,
        {"positions": XY, "estimates": XY + 9, "information": SYMMETRIC},
        lambda p: p.moves,
    ),
    (fo.sde.Dynamics, {"cost": COST, "network": NET, "x0": XY, "noise": 0.5, "dt": 0.125}, stepped),
    (of(dynamics, "update"), {"noise": 1}, None),
    (of(dynamics, "drive"), dict.fromkeys(["increments", "areas"], np.ones((2, 1, 12))), None),
    (fo.sde.simulate, SHORT, lambda result: result.x_final),
    *((it.mean_square_error, {"point": XY[0]}, None) for it in (ENSEMBLE, ENSEMBLE.history)),
    *((kind, {"x": XY}, kicked) for kind in (fo.sde.IndependentNoise, fo.sde.SharedNoise)),
    (fo.sde.LinkNoise, {"communication": XY[:2], "computation": ONE_EACH}, kicked),
    (fo.sde.StateNoise, {"diffusion": lambda *_: np.ones((2, 3, 2, 1)), "n_sources": 1}, kicked),
    (fo.sde.balance, {"network": NET}, weights),
    (fo.sde.provable_gain, {"network": NET, "smoothness": 2, "strong_convexity": 1}, None),
    (fo.sde.stationary_error, PROBLEM | {"noise": 1}, None),
    (fo.nodes.ConsensusNode, {"value": XY, "neighborhood": NEAR}, sent),
    (fo.nodes.SolverNode, {"cost": COST.subset(0), "neighborhood": NEAR, "step_size": XY[2]}, sent),
    (fo.nodes.NewtonNode, {"cost": COST.subset(0), "agent": 1, "n_agents": 3, "x0": XY[0]}, sent),
    (fo.nodes.SensingNode, {"position": XY[0], "n_landmarks": 2, "neighborhood": NEAR}, sent),
    (fo.nodes.LMINode, LMIS | {"c": XY[0], "neighborhood": NEAR, "step_size": 0.5}, sent),
    (of(listener, "receive"), {"messages": []}, None),
    (of(listener, "drop"), {"neighbor": 1}, None),
    (of(listener, "update"), {"value": XY[1]}, None),
    (fo.nodes.FilterNode, {"n_states": 2, "dim": 2, "neighborhood": NEAR}, sent),
    (of(filter_node, "predict"), MOTION | {"control": XY[0]}, None),
    (of(filter_node, "observe"), {"measurements": XY[:2], "information": np.eye(2)}, None),
    (of(filter_node, "forget"), {"states": 1}, None),
    (of(filter_node, "share"), {"tick": 1, "deadline": 0.5}, None),
    (of(filter_node, "receive"), {"messages": []}, None),
    (of(solver_node, "update"), {"cost": COST.subset(1)}, None),
    (of(newton_node, "update"), {"cost": COST.subset(1)}, None),
    (of(newton_node, "drop"), {"neighbor": 1}, None),
    (of(newton_node, "receive"), {"messages": [b"x"]}, None),
    (of(newton_node, "datagrams"), {"size": 64}, len),
    (of(lmi_node, "update"), LMIS, None),
    (of(partial(fo.nodes.SensingNode, XY[0], 3, NEAR), "observe"), {"measurements": XY + 9}, None),
    (fo.mpi.share, {"count": 3}, None),
    (fo.mpi.Network, {"rows": 1 - np.eye(3)}, lambda it: it.n_agents),
    (fo.mpi.Network.from_positions, {"positions": XY, "radius": 3}, lambda it: it.n_agents),
    (fo.mpi.Network.split, {"network": NET}, lambda it: it.n_agents),
    (fo.mpi.simulate, SHORT | {"n_paths": 1}, lambda result: result.x_final),
    *((function, arguments | AXES, drawn) for function, arguments in PLOTS),
    (
        PLOT.animate_estimates,
        {"estimates": XY[None], "information": ESTIMATES["information"][None]} | AXES,
        animated,
    ),
    (PLOT.animate_tracking, {"result": TRACKED} | AXES, animated),
    (with_one(fo.warm_up, "families"), {"families": "tracking"}, None),
]
