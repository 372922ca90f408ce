"""NewtonNode on real tables over an uneven radio, and against `minimize`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt.nodes import NewtonNode
from tests.deployment.air import Air
from tests.support import THOROUGH, dealt, make_cost, some, table, table_cost, table_fit

RING = fo.Network.ring(5)


def team(cost, network=RING, **options):
    n = cost.n_agents
    return Air.of(network, [NewtonNode(cost.subset(i), i, n, **options) for i in range(n)])


def converges(air, ticks=400):
    return air.run(ticks, lambda: all(node.converged for node in air.alive))


def error(air, expected):
    return abs(np.array([node.x for node in air.alive]) / expected - 1).max()


@pytest.mark.parametrize("seed", range(4 if THOROUGH else 1))
@pytest.mark.parametrize(("name", "ticks"), some([("diabetes", 150), ("breast_cancer", 600)], 2))
def test_raw_tables_in_the_lab(intel_lab, name, ticks, seed):
    cost = table_cost(name, *dealt(*table(name), 54))
    air = team(cost, intel_lab)
    air.rng = np.random.default_rng(seed)
    air.delivery *= air.rng.uniform(0.4, 1, (54, 54))
    assert converges(air, ticks)
    assert error(air, table_fit(name)) < 1e-6
    if name == "diabetes":
        for i in 0, *air.rng.integers(1, 54, 2):
            air.nodes[i] = NewtonNode(cost.subset(int(i)), i, 54)
        assert converges(air, 100)
        assert error(air, table_fit(name)) < 1e-6
    assert {tuple(node.contributors) for node in air.nodes} == {tuple(range(54))}
    assert not air.diagnoses


OPTIONS = [
    ("huber", {"regularizer": fo.regularizers.L1(2.0)}),
    ("logistic", {"constraint": fo.sets.Box(-0.1, 0.1)}),
    ("least_squares", {"regularizer": fo.regularizers.SquaredL2(3.0), "x0": np.ones(3)}),
    ("quadratic", {"constraint": fo.sets.Ball(0, 0.1)}),
]


@pytest.mark.parametrize(("kind", "options"), OPTIONS)
def test_it_ends_where_minimize_does(kind, options, rng):
    cost = make_cost(kind, rng, 5, 3)[0]
    air = team(cost, **options)
    assert converges(air)
    assert_allclose(air.nodes[3].x, fo.minimize(cost, RING, **options).x, atol=1e-7)


def test_unix_time_as_a_feature(rng):
    times = 1.7e9 + 60 * rng.random((5, 8))
    air = team(
        fo.costs.LeastSquares(np.stack([times, times**0], 2), 1.5 * (times - 1.7e9)), tol=1e-5
    )
    assert converges(air)
    assert air.nodes[2].x[0] == pytest.approx(1.5, rel=1e-5)


def test_a_first_step_that_overflows_and_a_cost_without_a_hessian(rng):
    counts = fo.costs.Poisson(np.ones((5, 2, 1)), np.full((5, 2), 5000))
    custom = fo.costs.Custom(lambda i, x: np.sinh(x - i), 5, 1)
    for cost, expected in (counts, np.log(5000)), (custom, 2.0):
        assert converges(air := team(cost))
        assert error(air, expected) < 1e-7


def test_an_update_is_solved_warm_and_is_not_converged_until_then(rng):
    X = rng.standard_normal((5, 40, 3))
    cost, changed = (
        fo.costs.Logistic(X, X[..., 0] > cut * X[..., 1] ** 2, l2=0.01) for cut in (0.5, 0.55)
    )
    cold = converges(air := team(cost))
    for i, node in enumerate(air.nodes):
        node.update(changed.subset(i))
        assert not node.converged
    assert converges(air) < cold
    assert error(air, fo.minimize(changed, RING).x) < 1e-6


def test_new_data_in_every_tick_is_followed(rng):
    X = rng.standard_normal((5, 40, 2))
    labels = rng.random((5, 40)) < 0.7
    air = team(fo.costs.Logistic(X, labels), x0=[30, -30])
    for k in range(150):
        cost = fo.costs.Logistic(X + k * 1e-5, labels)
        for i, node in enumerate(air.nodes):
            node.update(cost.subset(i))
        air.tick()
    assert_allclose(air.nodes[2].x, fo.minimize(cost, RING).x, atol=1e-3)


@pytest.mark.parametrize("dead", [0, 3])
def test_the_survivors_answer_and_whose_it_is(dead, rng):
    cost, living = make_cost("logistic", rng, 5, 3)[0], [i for i in range(5) if i != dead]
    air = team(cost)
    air.run(8)
    air.nodes[dead] = None
    assert converges(air)
    assert error(air, fo.minimize(cost.subset(living), fo.Network.ring(4)).x) < 1e-6
    assert all((node.contributors, node.missing) == (living, [dead]) for node in air.alive)


def test_a_root_that_is_heard_but_hears_nobody(rng):
    air = team(make_cost("least_squares", rng, 5, 3)[0])
    air.delivery[:, 0] = 0
    assert converges(air)
    assert (air.nodes[1].contributors, air.nodes[1].neighborhood.neighbors) == ([1, 2, 3, 4], [2])
    assert "hears nobody" in air.nodes[0].diagnosis


def test_robots_that_keep_moving(rng):
    cost, phases = make_cost("logistic", rng, 12, 3)[0], rng.uniform(0, 7, (12, 2))
    air, speeds = team(cost, fo.Network.complete(12)), rng.uniform(0.01, 0.03, (12, 2))

    def move_and_look():
        places = np.sin(phases + speeds * air.now)
        air.delivery = 0.8 * (np.linalg.norm(places - places[:, None], axis=2) < 1.2)
        return all(node.converged and not node.missing for node in air.nodes)

    move_and_look()
    assert air.run(500, move_and_look)
    assert error(air, fo.minimize(cost, fo.Network.ring(12)).x) < 1e-6


ONES = np.ones((5, 1, 1))


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ([fo.costs.Logistic([[[1.0], [-1.0]]], [[1, 0]])] * 5, "no minimiser"),
        (
            [fo.costs.Logistic([[[1.0], [2.0]]], [[1, 1 + (i > 0)]]) for i in range(5)],
            "agent 0 are",
        ),
        (
            [
                fo.costs.LeastSquares([[[1e160 if i == 3 else 1]]], [[0.0]])
                + fo.costs.Linear([[1e200]])
                for i in range(5)
            ],
            "overflows",
        ),
    ],
)
def test_a_failure_is_named_on_every_node_and_new_data_mends_it(costs, words):
    air = Air.of(RING, [NewtonNode(cost, i, 5) for i, cost in enumerate(costs)])
    assert air.run(1000, lambda: all(words in node.diagnosis for node in air.nodes))
    assert not any(node.converged for node in air.nodes)
    for i, node in enumerate(air.nodes):
        node.update(fo.costs.Quadratic([[1.0]], [[-i]]))
    assert converges(air)
    assert (error(air, 2.0) < 1e-8, air.diagnoses) == (True, set())


def test_a_cost_that_raises_loses_nothing():
    failing = [False]
    air = team(fo.costs.Custom(lambda i, x: 1 / 0 if failing[0] and i == 2 else x - i, 5, 1))
    failing[0] = True
    with pytest.raises(ZeroDivisionError):
        air.run(10)
    failing[0] = False
    assert converges(air)
    assert error(air, 2.0) < 1e-7


def test_pickles_in_the_middle_of_a_solve_go_on_bit_for_bit(rng):
    air = team(make_cost("logistic", rng, 5, 3)[0])
    air.delivery, air.datagram = 0.8 * air.delivery, 200
    air.run(21)
    twin = pickle.loads(pickle.dumps(air))
    assert converges(air) == converges(twin)
    assert_array_equal([node.x for node in air.nodes], [node.x for node in twin.nodes])


def test_a_rebooted_agent_does_not_take_the_answers_of_its_earlier_life_for_its_own():
    air, sent = team(fo.costs.Quadratic([[1.0]], [[-1.0], [-3.0]]), fo.Network.path(2)), []
    while not air.nodes[0].converged:
        air.tick()
        sent.append(air.nodes[0].send())
    air.nodes[1] = reborn = NewtonNode(fo.costs.Quadratic([[1.0]], [[-9.0]]), 1, 2)
    for late in sent[-10:]:
        reborn.send()
        reborn.receive(late)
        assert not reborn.converged
    assert converges(air)
    assert error(air, 5.0) < 1e-7


def test_a_link_whose_round_trip_is_long():
    air = team(fo.costs.Quadratic([[1.0]], [[-1.0], [-3.0]]), fo.Network.path(2))
    air.broadcast = lambda i, message: air.under_way[air.now + 25, 1 - i].append(message)
    assert air.run(600, lambda: all(node.converged and not node.missing for node in air.nodes))
    assert error(air, 2.0) < 1e-7
