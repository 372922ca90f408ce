"""One object of every kind that can be stored, and what to do with it to move it on.

After raising the version, write its samples with
`python -c "from tests.stored.samples import write; write()"`.
"""

import pickle
from pathlib import Path

import numpy as np
from scipy import sparse

import flockopt as fo
from flockopt._stored import VERSION

FOLDER = Path(__file__).parent
DATA = np.sin(np.arange(1.0, 25.0) ** 2).reshape(4, 3, 2)
LINKS = {"loss": 0.2, "delay": 2, "sleep": 0.1}


def pull(i, x):
    return x - DATA[i, 0]


def cost():
    c, b = fo.costs, DATA[..., 0]
    rows = c.LeastSquares(DATA, b) + c.Logistic(DATA, b > 0) + c.LogSumExp(DATA, b)
    return rows + 2 * c.Huber(DATA, 1) + c.Linear(DATA[:, 0]) + c.Quadratic(np.eye(2), DATA[:, 1])


def sets():
    s = fo.sets
    flat = s.Box(-1, 1), s.Simplex(), s.Affine([1, 1], 3), s.Halfspace([1, 2], 0), s.L1Ball(0, 2)
    return [*flat, s.Ball(0, 1) & flat[3], s.Custom(abs, 2), s.Sublevel(cost(), 99)]


def ring():
    return fo.Network.ring(4)


def solver(kind, **options):
    return lambda: kind(cost(), ring(), constraint=fo.sets.Ball(0, 1), **options)


def rounds(stepper):
    return stepper.step(70)


def fits():
    rows = [sparse.csr_array(part) for part in DATA]
    return fo.costs.Poisson(rows, abs(DATA[..., 0]), l2=0.1, weights=DATA[..., 1] ** 2)


def revised(stepper):
    stepper.update(cost=1.01 * stepper.cost)
    return stepper.step(13)


def lonely(node):
    node.send()
    node.receive([], wait=False)
    return node.x


def mission(node):
    node.observe(9 * DATA[0])
    while node.busy:
        node.receive([])
    return node.move


def precision(position, landmark, gain):
    return gain * np.diag(1 + (landmark - position) ** 2)


def sensed(sensor):
    return sensor.information(DATA[0], DATA[1])


def predicted(fusion):
    fusion.predict(*fo.sensing.constant_velocity(0.5, 1.0, dim=1))
    return fused(fusion)


def shared(node):
    node.predict(*fo.sensing.constant_velocity(0.5, 1.0, dim=1))
    node.observe(DATA[0], information=np.eye(2))
    node.share(node.nit)
    return lonely(node)


def fused(fusion):
    fusion.observe(DATA, information=np.eye(2))
    return fusion.step()


def evolve(problem):
    problem.solve(tol=0, max_iter=70)
    return problem.x


def diffusion(t, x, z, size):
    return size * np.cos(np.array([x, z])[..., None] * [1, 2, 3])


def ensemble(noise, **options):
    return lambda: fo.sde.Dynamics(*fo.sde.example(), noise=noise, n_paths=35, **options)


def statistics(dynamics):
    return [dynamics.step(9)[-1], dynamics.mean, dynamics.variance]


def first_tick(noise):
    return fo.OnlineGradientDescent([0, 0], step_size=1, noise=noise).step([3, 4])


LMIS = -np.ones((4, 1, 1)) / 9, DATA[:, 0, :, None, None]
SAMPLES = {
    "network": (ring, lambda network: network.weights.toarray()),
    "cost": (cost, lambda cost: cost.subset([2, 0]).gradient([1, 2])),
    "custom_cost": (lambda: fo.costs.Custom(pull, 4, 2), lambda cost: cost.gradient([1, 2])),
    "nuclear_norm": (lambda: fo.regularizers.NuclearNorm(1, (3, 2)), lambda r: r.prox(DATA[0])),
    "chebyshev": (lambda: fo.Consensus(DATA, ring(), method="chebyshev"), lambda c: c.step()),
    "robust": (
        lambda: fo.Consensus(DATA, ring(), method="robust", links=fo.Links(**LINKS)),
        lambda c: c.step(4),
    ),
    "gradient_tracking": (lambda: fo.GradientTracking(fo.costs.Custom(pull, 4, 2), ring()), rounds),
    "push_pull": (solver(fo.PushPull, step_size=0.001), rounds),
    "dual_averaging": (solver(fo.DualAveraging), rounds),
    "gradient_descent": (solver(fo.GradientDescent), rounds),
    "nids": (solver(fo.NIDS, regularizer=fo.regularizers.L1(0.1), step_size=0.001), rounds),
    "admm": (solver(fo.ADMM, links=fo.Links(**LINKS)), rounds),
    "allocation": (lambda: fo.Allocation(cost(), ring(), DATA[:, 0], -1, 1), lambda s: s.step(13)),
    "allocation_node": (lambda: fo.nodes.AllocationNode(cost().subset(0), 0, 1, [1, 0]), lonely),
    "newton": (solver(fo.Newton), lambda s: s.step(13)),
    "lbfgs": (lambda: fo.LBFGS(fits(), ring()), revised),
    "newton_tracking": (solver(fo.NewtonTracking, links=fo.Links(**LINKS)), lambda s: s.step(30)),
    "following": (lambda: fo.ADMM(cost(), ring()), revised),
    "binomial": (
        lambda: fo.costs.Logistic(DATA, abs(DATA[..., 0]), trials=2, offset=DATA[..., 1]),
        lambda it: fo.covariance(it, ring(), [0.1, 0.2], "sandwich") + it.value([0.1, 0.2]),
    ),
    "huber_regression": (
        lambda: fo.costs.HuberRegression(DATA, DATA[..., 0], 0.3),
        lambda it: it.gradient([0.1, 0.2]),
    ),
    "result": (lambda: fo.minimize(cost(), ring(), history=True), lambda r: r.history.x + r.status),
    "evolving": (lambda: fo.EvolvingProblem(cost(), ring()), evolve),
    "subset_search": (
        lambda: fo.feasibility.SubsetSearch(sets()[:6]),
        lambda s: s.step() * 0 + len(s.selected),
    ),
    "steered": (lambda: fo.feasibility.SteeredProjections(sets(), decay=0.5), lambda s: s.step(5)),
    "tracker": (
        lambda: fo.Tracker(DATA[0], 3, max_step=0.1, radius=0.5),
        lambda t: t.step(DATA[1]),
    ),
    "tracker_apart": (
        lambda: fo.Tracker(DATA[0], 3, max_step=0.1, radius=0.5, separation=2),
        lambda t: t.step(DATA[1]),
    ),
    "collision_filter": (
        lambda: fo.CollisionFilter(
            3,
            separation=2,
            max_step=0.5,
            obstacles=[fo.sets.Box(-1, 1)],
            workspace=fo.sets.Box(-2, 2),
        ),
        lambda guard: guard.step(DATA[0], -DATA[0]),
    ),
    "team_apart": (
        lambda: fo.sensing.Team(DATA[0], 3, separation=2, workspace=fo.sets.Box(-9, 9)),
        lambda team: team.step(9 * DATA[1:]),
    ),
    "online": (
        lambda: fo.OnlineGradientDescent(
            [0, 0],
            step_size=0.1,
            prediction=True,
            noise=fo.online.WhiteNoise(0.1),
            sample_size=fo.online.GrowingSample(),
        ),
        lambda learner: learner.run(cost(), terms=2).x,
    ),
    "completion": (
        fo.MatrixCompletion,
        lambda model: model.partial_fit(list("abca"), [1, 1, 2, 2], DATA[:, 0, 0]).predict(
            "b", [1, 2]
        ),
    ),
    "lmi": (
        lambda: fo.lmi.RandomProjections(*LMIS, [1, 0], ring(), constraint=fo.sets.Box(-1, 1)),
        rounds,
    ),
    "lmi_result": (
        lambda: fo.lmi.solve(*LMIS, [1, 0], constraint=fo.sets.Box(-1, 1), history=True),
        lambda result: np.r_[result.x, result.duals.ravel(), result.history.fun],
    ),
    "team": (lambda: fo.sensing.Team(DATA[0], 3), lambda team: team.step(9 * DATA[1:])),
    "limited_team": (
        lambda: fo.sensing.Team(
            DATA[0],
            3,
            sensor=fo.sensing.RangeBearingSensor(0.5, 0.1, max_range=4),
            planner="random_projections",
            radio_range=3,
            workspace=fo.sets.Box(-9, 9),
        ),
        lambda team: team.step(9 * DATA[1:], DATA[1:, :, 0] > 0),
    ),
    "falloff_sensor": (lambda: fo.sensing.FalloffSensor(1, 2, 3), sensed),
    "range_bearing_sensor": (lambda: fo.sensing.RangeBearingSensor(1, 2, max_range=1), sensed),
    "custom_sensor": (lambda: fo.sensing.CustomSensor(precision, args=(2.0,)), sensed),
    "conservative_filter": (
        lambda: fo.sensing.InformationFilter(3, 2, ring(), conservative=True),
        predicted,
    ),
    "filter_node": (
        lambda: fo.nodes.FilterNode(3, 2, ring().neighborhood(0), rounds=1, conservative=True),
        shared,
    ),
    "filter": (lambda: fo.sensing.InformationFilter(3, 2, ring()), fused),
    "sde": (
        lambda: fo.sde.Dynamics(*fo.sde.example(), gamma=3, dt=0.01, noise=fo.sde.LinkNoise(0.1)),
        rounds,
    ),
    "state_noise": (ensemble(fo.sde.StateNoise(diffusion, 3, (0.1,))), lambda d: d.step(3)),
    "shared_noise": (ensemble(fo.sde.SharedNoise(0.1, 0.2), scheme="sra1"), statistics),
    "independent_noise": (ensemble(fo.sde.IndependentNoise([0.1, 0.2], 0)), statistics),
    "gradient_noise": (lambda: fo.online.GradientNoise(2, decay=1), lambda noise: noise.sizes(3)),
    "adversarial_noise": (lambda: fo.online.AdversarialNoise(0.5, relative=0.1), first_tick),
    "proportional_noise": (lambda: fo.online.ProportionalNoise(0.1), first_tick),
    "consensus_node": (lambda: fo.nodes.ConsensusNode(DATA[0], ring().neighborhood(0)), lonely),
    "solver_node": (
        lambda: fo.nodes.SolverNode(
            cost().subset(0), ring().neighborhood(0), step_size=0.01, method="admm"
        ),
        lonely,
    ),
    "newton_node": (lambda: fo.nodes.NewtonNode(cost().subset(0), 0, 1), lonely),
    "lmi_node": (
        lambda: fo.nodes.LMINode(*LMIS, [1, 0], ring().neighborhood(0), step_size=0.1),
        lonely,
    ),
    "sensing_node": (
        lambda: fo.nodes.SensingNode([0, 0], 3, fo.Network.ring(1).neighborhood(0)),
        mission,
    ),
}


def used(name):
    make, move = SAMPLES[name]
    move(sample := make())
    return sample


def write():
    stored = {name: pickle.dumps(used(name), 5) for name in SAMPLES}
    with (FOLDER / f"version_{VERSION}.pickle").open("xb") as file:
        pickle.dump(
            {name: (data, SAMPLES[name][1](pickle.loads(data))) for name, data in stored.items()},
            file,
            5,
        )
