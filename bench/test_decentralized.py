import numba
import numpy as np
import pytest

import flockopt as fo
from bench import loops
from tests.support import THOROUGH

N, DIM, STEP, ROUNDS = 100, 4, 0.005, 1000


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((N, 8, DIM))
    network = fo.Network.random_geometric(N, 0.145, seed=0)
    return A.swapaxes(-1, -2) @ A / 8, rng.standard_normal((N, DIM)), network


def solver_for(cost, network):
    return fo.GradientTracking(cost, network, step_size=STEP)


def test_round_against_numpy(race, problem):
    H, b, network = problem
    weights = network.weights.toarray()  # At this size BLAS beats a sparse product.

    def theirs():
        x, y, g = np.zeros_like(b), b, b
        for _ in range(ROUNDS):
            x = weights @ (x - STEP * y)
            new = np.einsum("ijk,ik->ij", H, x)
            new += b
            y = weights @ y
            y += new
            y -= g
            g = new
        return x

    solver = solver_for(fo.costs.Quadratic(H, b), network)
    error = abs(solver.step(ROUNDS) - theirs()).max()
    assert error < 1e-12
    race(
        "gradient-tracking round",
        "NumPy dense",
        lambda: solver.step(ROUNDS),
        theirs,
        error=error,
        units=(ROUNDS, ROUNDS),
    )


def test_round_against_tvopt(race, problem):
    solvers = pytest.importorskip("tvopt.distributed_solvers")
    from tvopt import costs, networks

    H, b, network = problem
    peer = {
        "f": costs.SeparableCost([costs.Quadratic(H[i], b[i, :, None]) for i in range(N)]),
        "network": networks.Network(network.adjacency.toarray(), network.weights.toarray()),
    }

    def theirs():
        return solvers.aug_dgm(peer, STEP, num_iter=20)[:, 0].T

    # tvopt's variant also mixes the change in gradient, so the iterates are close but not equal.
    solver = solver_for(fo.costs.Quadratic(H, b), network)
    error = abs(solver.step(20) - theirs()).max()
    assert error < 0.01
    work = "gradient-tracking round"
    race(
        work,
        "tvopt",
        lambda: solver.step(ROUNDS),
        theirs,
        error=error,
        caveat="two exchanges",
        units=(ROUNDS, 20),
    )


@numba.njit
def component(i, r, x, H, b):
    total = b[i, r]
    for c in range(DIM):
        total += H[i, r, c] * x[c]
    return total


@numba.njit
def in_place(i, x, out, H, b):
    for r in range(DIM):
        out[r] = component(i, r, x, H, b)


@numba.njit
def as_tuple(i, x, H, b):
    return (
        component(i, 0, x, H, b),
        component(i, 1, x, H, b),
        component(i, 2, x, H, b),
        component(i, 3, x, H, b),
    )


@numba.njit
def as_array(i, x, H, b):
    out = np.empty(DIM)
    in_place(i, x, out, H, b)
    return out


@pytest.mark.parametrize(
    ("form", "gradient"),
    [("in place", in_place), ("returning a tuple", as_tuple), ("returning an array", as_array)],
)
def test_jitted_cost_against_built_in(race, benchmark, problem, form, gradient):
    if benchmark.disabled and gradient is not in_place and not THOROUGH:
        pytest.skip("each form compiles afresh; see make test-thorough")
    H, b, network = problem
    cost = fo.costs.Custom(gradient, N, DIM, args=(H, b), inplace=gradient is in_place)
    custom, built_in = solver_for(cost, network), solver_for(fo.costs.Quadratic(H, b), network)
    error = abs(custom.step(ROUNDS) - built_in.step(ROUNDS)).max()
    assert error < 1e-12
    race(
        f"jitted cost, {form}",
        "built-in cost",
        lambda: custom.step(ROUNDS),
        lambda: built_in.step(ROUNDS),
        error=error,
        units=(ROUNDS, ROUNDS),
    )


def test_admm_on_bad_links(race, problem):
    H, b, network = problem
    step, penalty, loss, delay = 0.25, 0.4, 0.3, 5
    i, j = network.adjacency.nonzero()  # Link e brings agent i[e] the message of j[e].
    local_step = 1 / (1 / step + penalty * np.bincount(i))
    arrays = H, b, i, np.lexsort((i, j)), local_step

    def theirs():
        return loops.admm(*arrays, step, penalty, loss, delay, 2 * ROUNDS, np.random.default_rng(0))

    def ours():
        options = {"step_size": step, "penalty": penalty, "links": fo.Links(loss=loss, delay=delay)}
        return fo.ADMM(fo.costs.Quadratic(H, b), network, **options).step(2 * ROUNDS)

    error = abs(ours() - theirs()).max()  # The draws differ, and both near the optimum.
    assert error < 1e-3
    units = 2 * ROUNDS, 2 * ROUNDS
    race(
        "ADMM round, 30% loss and delay",
        "a Numba loop",
        ours,
        theirs,
        error=error,
        units=units,
        laps=5,
    )


@numba.njit
def tracking_loop(indptr, indices, weights, H, b, rounds):
    n, dim = b.shape
    x, y, g, proposal, mixed = np.zeros((n, dim)), b.copy(), b.copy(), b.copy(), b.copy()
    for _ in range(rounds):
        for i in range(n):
            for c in range(dim):
                proposal[i, c] = x[i, c] - STEP * y[i, c]
        for i in range(n):
            for c in range(dim):
                first = second = 0.0
                for k in range(indptr[i], indptr[i + 1]):
                    first += weights[k] * proposal[indices[k], c]
                    second += weights[k] * y[indices[k], c]
                x[i, c], mixed[i, c] = first, second
            for r in range(dim):
                new = b[i, r]
                for c in range(dim):
                    new += H[i, r, c] * x[i, c]
                mixed[i, r] += new - g[i, r]
                g[i, r] = new
        y, mixed = mixed, y
    return x


def test_round_against_a_numba_loop(race, problem):
    H, b, network = problem
    W, solver = network.weights, solver_for(fo.costs.Quadratic(H, b), network)

    def theirs():
        return tracking_loop(W.indptr, W.indices, W.data, H, b, ROUNDS)

    error = abs(solver.step(ROUNDS) - theirs()).max()
    assert error < 1e-12
    work, units = "gradient-tracking round", (ROUNDS, ROUNDS)
    race(work, "a Numba loop", lambda: solver.step(ROUNDS), theirs, error=error, units=units)


class OwnTracking(fo.FirstOrderMethod):
    state, sent = ("y", "g"), ("proposal", "y")

    def start(self, now):
        now.gradient(now.x, now.g)
        now.y[:] = now.g

    @staticmethod
    @numba.njit
    def send(now, new):
        for k in range(now.x.size):
            now.proposal.flat[k] = now.x.flat[k] - now.step.flat[k] * now.y.flat[k]

    @staticmethod
    @numba.njit
    def receive(now, heard, new):
        now.gradient(heard.proposal, new.g)
        for k in range(now.x.size):
            new.x.flat[k] = heard.proposal.flat[k]
            new.y.flat[k] = heard.y.flat[k] + (new.g.flat[k] - now.g.flat[k])


def test_a_users_method_against_the_built_in_one(race, problem):
    cost, network = fo.costs.Quadratic(*problem[:2]), problem[2]
    own, built_in = OwnTracking(cost, network, step_size=STEP), solver_for(cost, network)
    error = abs(own.step(ROUNDS) - built_in.step(ROUNDS)).max()
    assert error < 1e-12
    runs = (lambda: own.step(ROUNDS)), (lambda: built_in.step(ROUNDS))
    race(
        "a user's jitted gradient tracking",
        "the built-in one",
        *runs,
        error=error,
        units=(ROUNDS, ROUNDS),
    )
