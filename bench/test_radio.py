"""What a radio sees: rounds and bytes until every agent is within 1e-6, on a raw real table."""

import numpy as np
import pytest

import flockopt as fo
from bench.manual import volume
from flockopt.decentralized._minimize import METHODS
from tests.deployment.air import Air
from tests.support import dealt, table, table_cost, table_fit

ACCURACY, MOST = 1e-6, 1_000_000
TABLES = "diabetes", "breast_cancer"


def error(x_agents, name):
    return abs(x_agents - table_fit(name)).max() / abs(table_fit(name)).max()


def cost_of(name):
    return table_cost(name, *dealt(*table(name), 54))


def outcome(rounds, n_bytes, off):
    return f"{rounds:,}, {volume(n_bytes)}" if off < ACCURACY else f"{off:.0e} off after {rounds:,}"


def add_row(tabulate, method, outcomes):
    tabulate("radio", {"Method": method, "Diabetes": outcomes[0], "Breast cancer": outcomes[1]})


@pytest.mark.parametrize("method", METHODS)
def test_a_method_with_no_options(tabulate, benchmark, lab, method):
    most = 300 if benchmark.disabled else MOST

    def run(name):
        solver = METHODS[method](cost_of(name), lab)
        while (off := error(solver.x_agents, name)) >= ACCURACY and solver.nit < most:
            solver.step(min(1 + solver.nit // 200, most - solver.nit))
        assert off < (ACCURACY if method == "newton" else 100)
        return outcome(solver.nit, solver.n_bytes, off)

    add_row(tabulate, f"`{method}`", benchmark.pedantic(lambda: [*map(run, TABLES)]))


def test_nodes_on_an_uneven_radio(tabulate, benchmark, lab):
    if benchmark.disabled:
        pytest.skip("the tests of NewtonNode run the same")

    def run(name):
        cost = cost_of(name)
        air = Air.of(lab, [fo.nodes.NewtonNode(cost.subset(i), i, 54) for i in range(54)])
        air.delivery *= air.rng.uniform(0.4, 1, (54, 54))
        ticks = air.run(600, lambda: error([node.x for node in air.nodes], name) < ACCURACY)
        assert ticks is not None
        return outcome(ticks, air.n_bytes, 0)

    outcomes = benchmark.pedantic(lambda: [*map(run, TABLES)])
    add_row(tabulate, "`NewtonNode`, 40% to 100% delivered; whole broadcasts", outcomes)


def test_tvopts_admm(tabulate, benchmark, lab):
    """Its local solves are exact. The penalty is the best of a search with a copy in NumPy."""
    solvers = pytest.importorskip("tvopt.distributed_solvers")
    from tvopt import costs, networks

    X, y = dealt(*table("diabetes"), 54)
    H, b = np.array([A.T @ A for A in X]), np.array([A.T @ v for A, v in zip(X, y, strict=True)])
    (i, j), most, relaxation = lab.adjacency.nonzero(), 5 if benchmark.disabled else 20_000, 0.95
    opposite, starts = np.lexsort((i, j)), lab.adjacency.indptr

    def copy(penalty):
        inverses = np.linalg.inv(H + penalty * np.diff(starts)[:, None, None] * np.eye(11))
        z = np.zeros((len(i), 11))
        for rounds in range(1, most + 1):  # noqa: B007
            x = np.einsum("ijk,ik->ij", inverses, b + np.add.reduceat(z, starts[:-1]))
            z += relaxation * (2 * penalty * x[j] - z[opposite] - z)
            if error(x, "diabetes") < ACCURACY:
                break
        return rounds, error(x, "diabetes"), penalty

    rounds, expected, penalty = min(map(copy, np.geomspace(0.1, 1000, 13)))
    problem = {
        "f": costs.SeparableCost([costs.Quadratic(H[k], -b[k, :, None]) for k in range(54)]),
        "network": networks.Network(lab.adjacency.toarray()),
    }
    x = benchmark.pedantic(solvers.admm, (problem, penalty, relaxation), {"num_iter": rounds})[0]
    off = error(x[:, 0].T, "diabetes")
    assert off == pytest.approx(expected, rel=0.5)
    outcomes = outcome(rounds, rounds * len(i) * 8 * 11, off), "not run"
    add_row(tabulate, "tvopt's ADMM, best penalty", outcomes)
