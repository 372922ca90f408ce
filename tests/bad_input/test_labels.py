"""Labelled data against its twin: the same numbers, put in order beforehand and given as arrays."""

import copy
import pickle
from collections import UserList

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import flockopt as fo
from flockopt._input import labels

C, S, R = fo.costs, fo.sets, fo.regularizers
NAMES, COLUMNS, TURNED = list("abcd"), list("uvw"), list("wuv")
RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((4, 5, 3)), RNG.random((4, 5))
VALUES, PATH = X[:, 0], fo.Network.path(4)
TABLE = pd.DataFrame(VALUES, NAMES, COLUMNS)
SHUFFLED = TABLE.loc[list("cadb"), TURNED]


def chain(names, listed=None):
    """A path through these agents, in a graph that lists them in the order `listed`."""
    graph = nx.empty_graph(list(listed or names))
    nx.add_path(graph, names)
    return fo.Network(graph)


def frames(columns=COLUMNS, agents=NAMES):
    own = {name: pd.DataFrame(X[i], columns=COLUMNS)[columns] for i, name in enumerate(NAMES)}
    return pd.Series(own)[list(agents)]


def stored(it):
    return pickle.loads(pickle.dumps(it))


@given(*[st.lists(st.sampled_from("abcdef"), min_size=3, max_size=3)] * 2)
def test_the_rule(given, wanted):
    clash = any(g != w and (g in wanted or w in given) for g, w in zip(given, wanted, strict=True))
    if given != wanted and set(given) == set(wanted) and len(set(given)) == 3:
        assert [given[k] for k in labels.order("it", given, wanted)] == wanted
    elif clash:
        with pytest.raises(ValueError, match="it cannot be matched by label"):
            labels.order("it", given, wanted)
    else:
        assert labels.order("it", given, wanted) is None


@pytest.mark.parametrize(
    ("network", "index", "expected"),
    [
        (chain("abc"), list("cab"), [2, 3, 1]),
        (chain("abc"), list("xyz"), [1, 2, 3]),
        (chain("abc"), list("abz"), [1, 2, 3]),
        (chain([2, 1, 5]), None, [1, 2, 3]),
        (chain([0, 1, 2]), [2, 0, 1], [2, 3, 1]),
        (chain([0, 1, 2]), [1, 2, 3], [1, 2, 3]),
        (fo.Network.path(3), [2, 0, 1], [1, 2, 3]),
        (fo.Network.ring(5).subset([4, 0, 1]), [0, 1, 4], [3, 1, 2]),
        (fo.Network.ring(5).subset([0, 1, 4]), [1, 2, 5], [1, 2, 3]),
        (fo.Network.from_positions(TABLE[:3], 9), list("cab"), [2, 3, 1]),
        (fo.sde.balance(chain("abc")), list("cab"), [2, 3, 1]),
        (chain("abc").with_edges([(0, 2)]), list("cab"), [2, 3, 1]),
        (chain("abc"), list("baz"), "'b' is at position 0, where 'a' belongs"),
        (chain("abc"), list("aab"), "'a' is at position 1"),
        (chain([7, 8, 9]), list("897"), "'8' is at position 0, where 7 belongs"),
    ],
)
def test_what_counts_as_a_label(network, index, expected):
    for each in network, stored(network):
        if isinstance(expected, str):
            with pytest.raises(ValueError, match=f"the index of values .* {expected}"):
                fo.Consensus(pd.Series([1, 2, 3], index), each)
        else:
            assert_array_equal(fo.Consensus(pd.Series([1, 2, 3], index), each).x_agents, expected)


def test_a_graph_and_its_weights_as_frames():
    network = fo.Network.ring(4, directed=True).with_edges([(0, 2)])
    graph, weights = (
        pd.DataFrame(it.toarray(), NAMES, NAMES) for it in (network.adjacency, network.weights)
    )
    named = fo.Network(graph[NAMES[::-1]], weights=weights[::-1], positions=SHUFFLED[COLUMNS])
    assert (named.labels, named.positions.tolist()) == (tuple(NAMES), VALUES.tolist())
    consensus = fo.Consensus(SHUFFLED[COLUMNS], named, method="push_sum")
    consensus.update(network=fo.Network(graph[::-1], weights=weights))
    assert_array_equal(consensus.network.weights.toarray(), weights)
    assert_array_equal(consensus.step(3), fo.Consensus(VALUES, network, method="push_sum").step(3))


def test_consensus_follows_its_labels_through_every_change():
    ours, twin = fo.Consensus(0 * VALUES, chain(NAMES)), fo.Consensus(0 * VALUES, PATH)
    leaver = pd.Series({"d": False, "c": False, "b": True, "a": False})
    for method, labelled, plain in [
        ("update", {"values": TABLE}, {"values": VALUES}),
        ("update", {"network": fo.Network.star(4)}, {"network": fo.Network.star(4)}),
        ("update", {"values": 2 * SHUFFLED}, {"values": 2 * VALUES}),
        ("update", {"network": chain(NAMES, "bdca")}, {"network": PATH}),
        (
            "remove_agents",
            {"agents": leaver, "network": chain("acd", "cad")},
            {"agents": 1, "network": fo.Network.path(3)},
        ),
        (
            "add_agents",
            {
                "values": TABLE.set_axis(list("fexy"))[TURNED][:2],
                "network": chain("acdef", "edfca"),
            },
            {"values": VALUES[[1, 0]], "network": fo.Network.path(5)},
        ),
    ]:
        ours = stored(ours)
        getattr(ours, method)(**labelled)
        getattr(twin, method)(**plain)
        assert_array_equal(ours.step(2), twin.step(2))
    with pytest.raises(ValueError, match="the agents of network cannot be matched by label"):
        ours.update(network=chain("cadez"))
    assert_array_equal(ours.step(), twin.step())


@pytest.mark.parametrize("network", [PATH, chain(range(4))], ids=["unnamed", "numbered"])
def test_without_names_in_the_network_the_first_data_sets_the_order(network):
    consensus = fo.Consensus(TABLE, network)
    consensus.update(values=SHUFFLED)
    assert_array_equal(consensus.x_agents, VALUES)
    solver = fo.NIDS(C.Linear(TABLE), network, x0=SHUFFLED, step_size=0.1)
    assert_array_equal(solver.x_agents, VALUES)
    solver.update(cost=C.Linear(VALUES))
    solver.update(cost=C.Linear(SHUFFLED))
    assert_array_equal(solver.cost.gradient(np.zeros(3)), VALUES)


def test_a_network_that_is_given_at_every_tick_is_put_in_order_once():
    consensus, other = fo.Consensus(VALUES, chain(NAMES)), chain(NAMES, "dcab")
    consensus.update(network=other)
    first = consensus.network
    consensus.update(network=other)
    assert consensus.network is first


@pytest.mark.parametrize("kind", [fo.NIDS, fo.ADMM, fo.Newton, fo.LBFGS, fo.NewtonTracking])
def test_solvers_follow_their_labels_through_every_change(kind):
    targets, low = pd.DataFrame(Y, NAMES), pd.Series([-9, 0.1, -0.1], COLUMNS)
    cost = C.LeastSquares(frames(agents="dcba"), targets)
    ours = kind(cost, chain(NAMES), constraint=S.Box(low[TURNED], 9), x0=SHUFFLED)
    twin = kind(C.LeastSquares(X, Y), PATH, constraint=S.Box(low.to_numpy(), 9), x0=VALUES)
    newcomer = C.Quadratic(np.eye(4), TABLE.assign(z=1.0)[["z", *TURNED]][:1].set_axis(["e"]))
    for method, labelled, plain in [
        ("update", {"cost": C.LeastSquares(X, -Y)}, {"cost": C.LeastSquares(X, -Y)}),
        (
            "update",
            {
                "cost": C.LeastSquares(frames(TURNED, "badc"), targets),
                "network": chain(NAMES, "cbda"),
            },
            {"cost": C.LeastSquares(X, Y), "network": fo.Network.path(4)},
        ),
        ("update", {"regularizer": R.L1(abs(low[TURNED]))}, {"regularizer": R.L1([9, 0.1, 0.1])}),
        ("update", {"regularizer": None}, {"regularizer": None}),
        ("remove_agents", {"agents": 0, "network": chain("bcd", "cdb")}, {"agents": 0}),
        (
            "add_agents",
            {"cost": newcomer, "network": chain("bcde", "ecbd"), "constraint": None},
            {
                "cost": C.Quadratic(np.eye(4), [[*VALUES[0], 1]]),
                "network": PATH,
                "constraint": None,
            },
        ),
    ]:
        ours = stored(ours)
        getattr(ours, method)(**labelled)
        getattr(twin, method)(**plain)
        assert_allclose(ours.step(15), twin.step(15), atol=1e-9)


COSTS = {
    "logistic": lambda X, c: C.Logistic(X, Y > 0.5, l2=0.1),
    "poisson": lambda X, c: C.Poisson(X, Y),
    "huber": lambda X, c: C.Huber(X, 0.5),
    "log_sum_exp": lambda X, c: C.LogSumExp(X, Y),
    "quadratic": lambda X, c: C.Quadratic([rows.T @ rows for rows in X], c),
    "sum": lambda X, c: 2 * C.LeastSquares(X, Y) + C.Linear(c),
}


@pytest.mark.parametrize("make", COSTS.values(), ids=COSTS)
def test_costs_are_added_and_stacked_by_label(make):
    x, plain, turned = VALUES[0], make(X, VALUES), stored(make(frames(TURNED), TABLE[TURNED]))
    total = C.Linear(TABLE[::-1]) + turned
    assert_allclose(total.gradient(x)[::-1], VALUES + plain.gradient(x))
    assert_allclose(total.gradient(SHUFFLED)[::-1], VALUES + plain.gradient(VALUES))
    assert_allclose(C.stack([C.Linear(TABLE), turned]).gradient(x)[4:], plain.gradient(x))


def test_targets_are_matched_to_their_rows():
    rows = [frame.set_axis(list("pqrst")) for frame in frames()]
    targets = [pd.Series(own, list("pqrst"))[::-1] for own in Y]
    expected = C.Poisson(X, Y, weights=Y).gradient(VALUES)
    assert_array_equal(C.Poisson(rows, targets, weights=targets).gradient(VALUES), expected)
    with pytest.raises(ValueError, match=r"the index of y\[0\] cannot be matched"):
        C.Poisson([frame[1:] for frame in rows], [own[1:] for own in targets])


def test_sparse_rows_among_frames():
    cost = C.LeastSquares([sparse.csr_array(X[0][:, [2, 0, 1]]), *frames(TURNED)[1:]], Y)
    expected = C.LeastSquares(X, Y).gradient(VALUES) + VALUES
    assert_allclose((C.Linear(TABLE) + cost).gradient(VALUES), expected)


def test_a_part_without_labels_is_not_guessed_at():
    own = C.Linear(SHUFFLED) + C.Custom(lambda i, x: x, 4, 3)
    with pytest.raises(ValueError, match=r"its part Custom.* lacks some of the labels"):
        C.Linear(TABLE) + own


SETS = {
    "box": lambda it: S.Box(it[0] - 1, it[0] + 1),
    "l1_ball": lambda it: S.L1Ball(it[0], 1),
    "affine": lambda it: S.Affine(it[0], 1) & S.Affine(it[1], 2) & S.Box(-9, 9),
    "mixed": lambda it: S.Halfspace(it[0], -1) & S.Ball(it[1], 3),
    "sublevel": lambda it: S.Sublevel(C.Linear(it[:1]), -1),
}


@pytest.mark.parametrize("make", SETS.values(), ids=SETS)
def test_sets_take_the_order_of_the_problem(make):
    turned, x = stored(make([row for _, row in TABLE[TURNED].iterrows()])), TABLE.loc["d"] * 9
    learner = fo.OnlineGradientDescent(x, step_size=1, constraint=turned)
    assert_allclose(learner.x, make(VALUES).project(x.to_numpy()), atol=1e-7)
    twin = copy.copy(learner)
    assert_array_equal(learner.step(x[TURNED]), twin.step(x.to_numpy()))


@pytest.mark.parametrize(
    "noise",
    [
        lambda sizes: fo.sde.IndependentNoise(sizes, sizes.sum(axis=0)),
        lambda sizes: fo.sde.LinkNoise(
            sizes.T @ np.asarray(sizes.sum(axis=1))[:, None].repeat(3, 1), sizes.sum(axis=1)
        ),
    ],
)
def test_noisy_dynamics(noise):
    cost, options = C.Quadratic(np.eye(3), TABLE[::-1]), {"gamma": 1.0, "dt": 0.01}
    ours = fo.sde.Dynamics(cost, chain(NAMES), SHUFFLED, noise=noise(abs(SHUFFLED)), **options)
    plain = C.Quadratic(np.eye(3), VALUES)
    twin = fo.sde.Dynamics(plain, PATH, VALUES, noise=noise(abs(VALUES)), **options)
    ours = stored(ours)
    ours.update(cost=C.Quadratic(np.eye(3), SHUFFLED), network=chain(NAMES, "cadb"))
    assert_allclose(ours.step(3), twin.step(3))
    result = stored(fo.sde.simulate(cost, chain(NAMES), t_final=0.01, **options))
    assert result.mean_square_error(SHUFFLED.loc["a"]) == result.mean_square_error(VALUES[0])


def test_a_pivot_numbers_the_candidates_as_they_were_given():
    problem = fo.EvolvingProblem(C.Huber([[[0.0]], [[1.0]]], 9), chain("ab"), method="newton")
    problem.solve()
    candidates = C.Huber(pd.Series({"far": [[50.0]], "near": [[0.5]]}), 9)
    pivot = problem.pivot(candidates, chain(["far", "a", "b", "near"], ["near", "b", "far", "a"]))
    assert (pivot.admitted.tolist(), problem.network.labels) == ([1], ("a", "b", "near"))


def test_series_of_costs_and_of_sets():
    costs = pd.Series({name: C.Linear([row.to_numpy()]) for name, row in TABLE[::-1].iterrows()})
    assert_array_equal(
        fo.NIDS(C.stack(costs), chain(NAMES), step_size=1).cost.gradient([0] * 3), VALUES
    )
    sets = pd.Series({"low": S.Ball([0], 1), "high": S.Ball([9], 1)})
    mandatory = pd.Series({"high": True, "low": False})
    assert fo.max_feasible_subset(sets, mandatory=mandatory).selected.tolist() == [1]


def test_a_mask_of_objects_is_not_read_as_numbers():
    assert fo.Network.path(2).subset(np.array([False, True], object)).labels == (1,)


def test_float32_rounding_is_judged_in_each_variables_own_units():
    rows = np.float32([[0.1, 0.7, 0.2], [0.3, 2.1, 0.6]])  # Parallel, but for rounding.
    twice, once = S.Affine(rows, np.float32([0.1, 0.3])), S.Affine(rows[0], 0.1)
    assert_allclose(twice.project(VALUES), once.project(VALUES), atol=1e-6)
    assert_allclose(*fo.online.least_squares_curvature(rows))
    assert_allclose(
        S.Affine(np.float32([[1e8, 1], [1e8, 2]]), [1, 2]).project([5, 5]), [0, 1], atol=1e-6
    )

    tall = RNG.standard_normal((3, 1)) * [[1e4], [1], [1e-2]]
    assert C.Quadratic(np.float32(tall @ tall.T), VALUES).dim == 3
    with pytest.raises(ValueError, match="positive semidefinite"):
        C.Quadratic(np.diag(np.float32([1e8, 1, -1])), VALUES)
    skewed = np.float32([[1e8, 0, 0], [0, 1, 1], [0, -1, 1]])
    for call in (
        lambda: fo.project_psd(skewed),
        lambda: fo.lmi.violation(skewed, [np.eye(3)], [0]),
        lambda: fo.lmi.violation(np.eye(3), [sparse.csr_array(skewed)], [0]),
    ):
        with pytest.raises(ValueError, match="symmetric"):
            call()


def slab(columns):
    half = pd.Series([9, 0.1, 9], COLUMNS)[columns]
    return S.Box(-half, half)


def test_a_collision_filter_takes_the_order_of_its_positions():
    limits, wall = {"separation": 0.5, "max_step": 0.3}, pd.Series([1.0, 0, 0], COLUMNS)
    ours, twin = (
        fo.CollisionFilter(4, 3, obstacles=[S.Halfspace(wall[c], 0)], workspace=slab(c), **limits)
        for c in (TURNED, COLUMNS)
    )
    assert_array_equal(ours.step(TABLE, -SHUFFLED), twin.step(VALUES, -VALUES))
    ours = stored(ours)
    ours.update(workspace=slab(TURNED))
    for positions in TABLE[::-1], TABLE[TURNED]:
        with pytest.raises(ValueError, match="positions must keep its labels"):
            ours.step(positions, VALUES)
    assert_array_equal(ours.step(VALUES, SHUFFLED), twin.step(VALUES, VALUES))


def test_a_workspace_takes_the_order_of_the_team():
    def moves(columns):
        options = {"workspace": slab(columns), "separation": 0.1}
        paths = fo.sensing.simulate(9 * TABLE, VALUES, max_iter=3, **options).paths
        return [*paths, fo.sensing.Team(TABLE, 5, **options).step(9 * X)]

    assert_array_equal(moves(TURNED), moves(COLUMNS))


@pytest.mark.parametrize("network", [PATH, chain(range(4))], ids=["unnamed", "numbered"])
@pytest.mark.parametrize("consensus", [True, False])
def test_agents_that_only_their_data_names_come_and_go_by_label(network, consensus):
    def data(values):
        return values if consensus else C.Quadratic(np.eye(3), values)

    kind, options = (fo.Consensus, {}) if consensus else (fo.NIDS, {"step_size": 0.1})
    for method, labelled, plain in [
        ("remove_agents", [SHUFFLED.u == TABLE.u.a], [0]),
        ("remove_agents", [0, chain("bcd", "cdb")], [0]),
        (
            "add_agents",
            [data(VALUES[:1]), chain("abcde", "ecadb")],
            [data(VALUES[:1]), fo.Network.path(5)],
        ),
    ]:
        ours, twin = kind(data(TABLE), network, **options), kind(data(VALUES), PATH, **options)
        getattr(ours, method)(*labelled)
        getattr(twin, method)(*plain)
        assert_allclose(ours.step(3), twin.step(3))


@pytest.mark.parametrize("network", [PATH, chain(range(4))], ids=["unnamed", "numbered"])
def test_an_information_filter_remembers_the_labels_of_any_argument(network):
    ours, twin = (fo.sensing.InformationFilter(5, 3, it) for it in (network, PATH))
    weights, rows = TABLE.T @ TABLE, pd.Series(list(X), NAMES)
    ours.observe(rows, information=weights)
    ours.observe(rows[::-1], information=weights.loc[TURNED, TURNED])
    ours.update(network=chain(NAMES, "cadb"))
    twin.observe(X, information=2 * weights.to_numpy())
    assert_allclose(ours.step(), twin.step())


def test_teams_remember_the_labels_of_optional_arguments():
    def run(table):
        team, tracker = fo.sensing.Team(VALUES, 5), fo.Tracker(-VALUES, 4, max_step=1, radius=0.1)
        for each in TABLE, table:
            moves = team.step(X, positions=each), tracker.step(VALUES, each.u == TABLE.u.a)
        return moves

    assert_array_equal(run(SHUFFLED), run(TABLE))


@pytest.mark.parametrize("network", [PATH, chain(NAMES)], ids=["unnamed", "named"])
def test_faults_of_links_are_matched_to_their_agents(network):
    def runs(loss, schedule):
        links, cost = stored(fo.Links(loss=loss, schedule=schedule)), C.Quadratic(np.eye(3), TABLE)
        steppers = [fo.Consensus(TABLE, network, links=links)]
        steppers += [kind(cost, network, links=links) for kind in (fo.ADMM, fo.NewtonTracking)]
        once = [f(TABLE, network, links=links, max_iter=9) for f in (fo.average, fo.maximum)]
        return [stored(it).step(30) for it in steppers] + [it.x_agents for it in once]

    loss, cut = pd.DataFrame(Y[:, :4], NAMES, NAMES), [(0, 1)]
    labelled = [chain(NAMES, "cadb"), chain(NAMES, "badc").without_edges(cut)]
    assert_array_equal(
        runs(loss.loc[list("cadb"), list("bdca")], labelled),
        runs(Y[:, :4], [PATH, PATH.without_edges(cut)]),
    )


def test_nullable_float32_columns_are_float32():
    fusion = fo.sensing.InformationFilter(1, 2, fo.Network.path(1))
    one_way = pd.DataFrame(np.outer([0.6, 0.8], [0.6, 0.8])).astype("Float32")
    fusion.observe([[[1, 2]]], information=one_way)
    assert np.isnan(fusion.x).all()
    with pytest.raises(ValueError, match="missing"):
        fo.average(one_way.shift(), fo.Network.path(2))


def test_masks_inside_a_list_of_the_users_own():
    with pytest.raises(ValueError, match="masked"):
        fo.average(UserList(np.ma.masked_less(VALUES, 0)), PATH)


@pytest.mark.parametrize(
    "make",
    [
        lambda *problem: fo.sde.Dynamics(*problem, gamma=1.0, dt=0.01),
        lambda *problem: fo.lmi.RandomProjections(-np.eye(2), np.ones((3, 2, 2)), *problem),
        lambda *problem: fo.Allocation(*problem, VALUES),
    ],
    ids=["sde", "lmi", "allocation"],
)
def test_a_named_graph_replaces_a_numbered_one_in_the_order_of_the_cost(make):
    ours, twin = (make(C.Quadratic(np.eye(3), TABLE), chain(range(4))) for _ in range(2))
    ours.update(network=chain(NAMES, "cadb"))
    assert list(ours._network.labels) == list(NAMES)
    assert_allclose(ours.step(3), twin.step(3))


@pytest.mark.parametrize("kind", [fo.feasibility.SubsetSearch, fo.feasibility.SteeredProjections])
def test_sets_that_come_later_may_be_the_first_with_labels(kind):
    search = kind([S.Ball(VALUES[1], 1)])
    for table in TABLE, SHUFFLED:
        search.update([S.Ball(table.loc["a"], 1e-3)])
    assert_allclose(search.step(200), VALUES[0], atol=0.01)
