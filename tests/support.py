"""Independent statements of the costs and sets, and other helpers that tests share."""

import os
import re
import shutil
import subprocess
import sys
import tracemalloc
import warnings
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.special import xlogy

import flockopt as fo

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"

# `make test-thorough` sets it: more seeds and larger cases than fit in the time for a routine run.
THOROUGH = os.environ.get("FLOCKOPT_THOROUGH") == "1"


def some(cases, every):
    """One in `every` of these repetitions, or all of them in a thorough run."""
    return list(cases)[:: 1 if THOROUGH else every]


seeds = st.integers(0, 2**32 - 1)

COSTS = ["quadratic", "least_squares", "huber", "logistic", "log_sum_exp", "mixed", "poisson"]
COSTS += ["huber_regression", "binomial"]
METHODS = ["gradient_tracking", "nids", "admm", "push_pull", "dual_averaging", "gradient_descent"]
SECOND_ORDER = ["newton", "lbfgs", "newton_tracking"]
SETS = ["box", "ball", "halfspace", "affine", "simplex", "l1_ball", "intersection"]


def make_cost(kind, rng, n, dim):
    """A cost with uneven amounts of data, and a function that writes its sum in CVXPY."""
    counts = rng.integers(0, 2 * dim + 3, n)
    counts[0] = 2 * dim + 2
    A = [rng.standard_normal((k, dim)) for k in counts]
    b = [rng.standard_normal(k) for k in counts]
    rows, targets = np.vstack(A), np.concatenate(b)
    if kind == "quadratic":
        H, c = np.array([a.T @ a for a in A]), rng.standard_normal((n, dim))
        return fo.costs.Quadratic(H, c), lambda x: cp.sum_squares(rows @ x) / 2 + c.sum(0) @ x
    if kind == "least_squares":
        return fo.costs.LeastSquares(A, b), lambda x: cp.sum_squares(rows @ x - targets) / 2
    if kind == "huber":
        return fo.costs.Huber(A, 0.8), lambda x: huber(rows, x, 0.8)
    if kind == "huber_regression":
        cost = fo.costs.HuberRegression(A, b, 0.8)
        return cost, lambda x: cp.sum(cp.huber(rows @ x - targets, 0.8)) / 2
    if kind == "binomial":  # With offsets.
        y, won = [1.0 * (t > 0) + (t > 1) for t in b], 1.0 * (targets > 0) + (targets > 1)
        cost = fo.costs.Logistic(A, y, trials=2, offset=[t / 4 for t in b], l2=0.05)
        at_best = 2 * np.log(2) * np.count_nonzero(won == 1)
        return (
            cost,
            lambda x: (
                2 * cp.sum(cp.logistic(rows @ x + targets / 4))
                - won @ (rows @ x + targets / 4)
                + (0.025 * n * cp.sum_squares(x) - at_best)
            ),
        )
    if kind == "logistic":
        cost = fo.costs.Logistic(A, [np.sign(t) for t in b], l2=0.05)
        return cost, lambda x: logistic(rows, np.sign(targets), x, n * 0.05)
    if kind == "poisson":  # On sparse rows, with weights.
        counts, weights = np.rint(2 * abs(targets)), [abs(t) + 0.5 for t in b]
        y = [np.rint(2 * abs(t)) for t in b]
        cost = fo.costs.Poisson([sparse.csr_array(a / 2) for a in A], y, l2=0.05, weights=weights)
        at_best, w = xlogy(counts, counts) - counts, np.concatenate(weights)
        return (
            cost,
            lambda x: (
                w @ (cp.exp(rows @ x / 2) - cp.multiply(counts, rows @ x / 2) + at_best)
                + 0.025 * n * cp.sum_squares(x)
            ),
        )
    if kind == "log_sum_exp":
        ridge = 0.1 * fo.costs.Quadratic(np.eye(dim), np.zeros((n, dim)))
        return (
            fo.costs.LogSumExp(A, b) + ridge,
            lambda x: (
                sum(cp.log_sum_exp(a @ x + t) for a, t in zip(A, b, strict=True) if len(t))
                + 0.05 * n * cp.sum_squares(x)
            ),
        )
    (first, f), (second, g) = (
        make_cost("huber", rng, 1, dim),
        make_cost("logistic", rng, n - 1, dim),
    )
    c = 0.01 * rng.standard_normal((n, dim))
    cost = fo.costs.stack([2 * first, second]) + fo.costs.Linear(c)
    return cost, lambda x: 2 * f(x) + g(x) + c.sum(0) @ x


def huber(readings, x, delta):
    return sum(cp.sum(cp.huber(x[c] - column, delta)) for c, column in enumerate(readings.T)) / 2


def logistic(rows, labels, x, l2):
    return cp.sum(cp.logistic(-cp.multiply(labels, rows @ x))) + l2 / 2 * cp.sum_squares(x)


def make_set(kind, rng, dim):
    """A set that contains the middle of the simplex, and its constraints in CVXPY."""
    inside, a = np.full(dim, 1 / dim), rng.standard_normal(dim)
    if kind == "box":
        low, high = inside - 0.1 * abs(a), inside + 0.2
        return fo.sets.Box(low, high), lambda x: [x >= low, x <= high]
    if kind in ("ball", "l1_ball"):
        make, p = (fo.sets.Ball, 2) if kind == "ball" else (fo.sets.L1Ball, 1)
        center, radius = inside + a, np.linalg.norm(a, p) + 0.1
        return make(center, radius), lambda x: [cp.norm(x - center, p) <= radius]
    if kind == "halfspace":
        return fo.sets.Halfspace(a, a @ inside + 0.05), lambda x: [a @ x <= a @ inside + 0.05]
    if kind == "affine":
        A = rng.standard_normal((max(1, dim // 2), dim))
        return fo.sets.Affine(A, A @ inside), lambda x: [A @ x == A @ inside]
    if kind == "simplex":
        return fo.sets.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]
    parts = [make_set(name, rng, dim) for name in ("ball", "halfspace", "box")]
    both = fo.sets.Intersection(*(part for part, _ in parts))
    return both, lambda x: [c for _, constraints in parts for c in constraints(x)]


def cvxpy_minimum(objective, dim, constraints=lambda x: []):
    x = cp.Variable(dim)
    problem = cp.Problem(cp.Minimize(objective(x)), constraints(x))
    with warnings.catch_warnings():  # It warns when it stops a little short of these tolerances.
        warnings.simplefilter("ignore", UserWarning)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return x.value, problem.value


def disguises(array):
    """A matrix of small whole numbers in each form that users may pass."""
    frozen = array.copy()
    frozen.flags.writeable = False
    return [
        array.tolist(),
        array.astype(int),
        array.astype(np.float32),
        array.astype(">f8"),
        frozen,
        np.repeat(array, 2, axis=0)[::2],
        np.asfortranarray(array),
        pd.DataFrame(array),
        pd.DataFrame(array).convert_dtypes(),
    ]


def run_python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def tracking_problem(x, y, weights, max_step, rho, cohesion=1.0):
    """The tick's problem in CVXPY, with its variable: the moves. `weights` has shape (n, m)."""
    n, dim = x.shape
    moves, centre = cp.Variable((n, dim)), cp.Variable((1, dim))
    constraints = [cp.norm(moves, axis=1) <= max_step]
    for target, column in zip(y, weights.T, strict=True):
        near = np.flatnonzero(column)
        offsets = cp.multiply(np.sqrt(column[near, None]), moves[near] + (x[near] - target))
        constraints.append(cp.norm(offsets, "fro") <= rho)
    apart = cp.sum_squares(x + moves - np.ones((n, 1)) @ centre)
    return cp.Problem(cp.Minimize(cohesion * apart + cp.sum_squares(moves)), constraints), moves


def switched_systems(rng, m, p, *, damping=1.0, condition=3.0, discrete=False):
    """Systems that share a Lyapunov function, seen through coordinates of this condition number."""
    S, R = rng.standard_normal((2, m, p, p))
    A = (S - S.swapaxes(-1, -2)) / np.sqrt(2 * p) - damping * (
        R @ R.swapaxes(-1, -2) / p + 0.1 * np.eye(p)
    )
    if discrete:
        A = np.linalg.solve(np.eye(p) - A, np.eye(p) + A)
    U, V = np.linalg.qr(rng.standard_normal((2, p, p)))[0]
    T = U * np.geomspace(1, condition, p) @ V
    return np.linalg.inv(T) @ A @ T


def random_lmis(rng, m, dim, p, slack=1.0):
    """Constraints that hold strictly at a hidden point if `slack` is positive."""
    F, R = rng.standard_normal((m, dim, p, p)), rng.standard_normal((m, p, p))
    F += F.swapaxes(-1, -2).copy()
    inside = np.einsum("j,ijab->iab", rng.standard_normal(dim), F)
    return -inside - slack * (R @ R.swapaxes(-1, -2) / p + 0.1 * np.eye(p)), F


def lmis_in_cvxpy(F0, F, z):
    return [
        constant + cp.reshape(np.reshape(terms, (len(terms), -1)).T @ z, constant.shape, "C") << 0
        for constant, terms in zip(F0, F, strict=True)
    ]


def largest_eigenvalue(F0, F, z):
    if isinstance(F, np.ndarray):
        return np.linalg.eigvalsh(F0 + np.tensordot(z, F, (0, 1))).max()
    pairs = zip(F0, F, strict=True)
    return max(np.linalg.eigvalsh(a + np.tensordot(z, b, 1))[-1] for a, b in pairs)


def psd_by_eigh(matrices):
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)


def falloff_information(position, landmark):
    """The sensor model of Freundlich et al., in any dimension."""
    offset = landmark - position
    distance = np.sqrt(offset @ offset)
    along = np.outer(offset, offset) / distance**2
    return 0.5 / (1 + 10 * distance) * (along + 30 * (np.eye(len(offset)) - along))


def planning_scene(rng, side, m=100, dim=2):
    """Four sensors, and landmarks that they have measured some times from elsewhere."""
    landmarks, earlier = rng.uniform(0, side, (m, dim)), rng.uniform(0, side, (8, dim))
    known = fo.sensing.FalloffSensor().information(earlier, landmarks).sum(axis=0)
    return rng.uniform(0, side, (4, dim)), landmarks, known * rng.uniform(0.5, 3)


def planning_problem(positions, landmarks, known, tau=9.0):
    """The linearised plan in CVXPY, with second-order cones in 2-D; and the gain of any moves."""
    unfinished = np.linalg.eigvalsh(known)[:, 0] < tau
    Q, dQ = fo.sensing.FalloffSensor()._model(positions, landmarks[None, unfinished], 1.0)
    B, dim = known[unfinished] + Q.sum(axis=0), positions.shape[1]
    D = dQ.transpose(1, 3, 4, 0, 2).reshape(*B.shape, -1)

    def value_of(moves):
        return np.minimum(np.linalg.eigvalsh(B + D @ moves.ravel())[:, 0], tau).sum()

    moves, gamma, still = cp.Variable(positions.shape), cp.Variable(len(B)), value_of(0 * positions)
    u, constraints = cp.vec(moves, "C"), [cp.norm(moves, axis=1) <= 1, gamma <= tau]
    if dim == 2:
        a, b, c = (B[:, i, j] + D[:, i, j] @ u for i, j in [(0, 0), (0, 1), (1, 1)])
        constraints.append(cp.SOC((a + c) / 2 - gamma, cp.vstack([(a - c) / 2, b])))
    else:
        for i in range(len(B)):
            change = cp.reshape(D[i].reshape(dim * dim, -1) @ u, (dim, dim), "C")
            constraints.append(B[i] + change >> gamma[i] * np.eye(dim))
    problem = cp.Problem(cp.Maximize(cp.sum(gamma) - still), constraints)
    return problem, lambda moves: value_of(moves) - still


EXAMPLE_MINIMISER = np.array([1.09877539, -2.74549444])
EXAMPLE_LAPLACIAN = np.eye(4) - np.eye(4)[[2, 3, 1, 0]]


def example_gradient(x, xp=np):
    """The noisy-dynamics example, written out, for x of shape (4, 2, ...)."""
    share = 1 / (1 + xp.exp(x[2, 1] - x[2, 0] - 2))
    one, (a, b) = xp.ones_like(share), x[3]
    rows = [x[0, 0] - 4, x[0, 1] - 3], [one, 3 * one], [share, 1 - share]
    return xp.array([*rows, [4 * a + 2 * b + 2, 2 * a + 10 * b + 28]])


def random_halfspaces(rng, m, dim, planted=False):
    """Unit normals and offsets. If `planted`, two thirds pass close by one point."""
    A, b = rng.standard_normal((m, dim)), rng.standard_normal(m)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    if planted:
        k = 2 * m // 3
        b[:k] = A[:k] @ rng.standard_normal(dim) + rng.uniform(0, 0.1, k)
    return A, b


def most_halfspaces_by_milp(A, b, side):
    """How many of the half-spaces can hold at one point of the cube [-side, side]^dim."""
    m, dim = A.shape
    binary = np.r_[np.zeros(dim), np.ones(m)]
    found = milp(
        binary,
        constraints=LinearConstraint(np.c_[A, -np.diag(abs(side * abs(A).sum(1) - b))], ub=b),
        integrality=binary,
        bounds=Bounds(-side * (1 - binary), side * (1 - binary) + binary),
    )
    return m - round(found.fun)


class CompletionInSciPy:
    """Streaming completion on integer ids, by the method of `MatrixCompletion`."""

    def __init__(self, rank=20):
        self.rank, self.rng = rank, np.random.default_rng(0)
        self.keys, self.values = np.empty(0, int), np.empty(0)
        self.left, self.right, self.item_bias = (
            np.zeros((0, rank)),
            np.zeros((0, rank)),
            np.zeros(0),
        )

    def partial_fit(self, users, items, ratings):
        keys = np.r_[self.keys, users << 32 | items]
        order = np.argsort(keys, kind="stable")  # Nearly sorted, so this is a merge.
        order = order[np.r_[np.diff(keys[order]) > 0, True]]
        self.keys, self.values = keys[order], np.r_[self.values, ratings][order]
        u, i, count = self.keys >> 32, self.keys & 2**32 - 1, len(order)
        n, m = u[-1] + 1, i.max() + 1
        left = np.pad(self.left, [(0, n - len(self.left)), (0, 0)])
        right = np.pad(self.right, [(0, m - len(self.right)), (0, 0)])
        self.item_bias, self.mean = (
            np.pad(self.item_bias, (0, m - len(self.item_bias))),
            self.values.mean(),
        )

        of_user, of_item = np.bincount(u), np.bincount(i)
        rest = self.values - self.mean - np.einsum("kr,kr->k", left.take(u, 0), right.take(i, 0))
        for _ in range(3):
            self.user_bias = np.bincount(u, rest - self.item_bias[i]) / (of_user + 5)
            self.item_bias = np.bincount(i, rest - self.user_bias[u]) / (of_item + 3)
        rest -= self.user_bias[u] + self.item_bias[i]
        penalty = 1.4 * rest.std() * (np.sqrt(count / n) + np.sqrt(count / m))

        R = sparse.csr_array((rest, i, np.r_[0, of_user.cumsum()]), shape=(n, m))
        image, fresh = R @ right + left, np.unique(users)
        image[fresh] += (1e-6 * abs(image).max() or 1) * self.rng.standard_normal(
            (len(fresh), self.rank)
        )
        Q = np.linalg.qr(image)[0]
        V, s, Wt = np.linalg.svd(R.T @ Q + right @ (left.T @ Q), full_matrices=False)
        spare = [(0, 0), (0, self.rank - len(s))]
        self.left, self.right = (
            np.pad(Q @ Wt.T * np.maximum(s - penalty, 0), spare),
            np.pad(V, spare),
        )
        return self

    def predict(self, users, items):
        low_rank = np.einsum("kr,kr->k", self.left[users], self.right[items])
        total = self.mean + self.user_bias[users] + self.item_bias[items] + low_rank
        return np.clip(total, self.values.min(), self.values.max())


def synthetic_ratings(rng, n_users, n_items, count, noise=0.5):
    """Ratings of rank 5 plus noise, in which some users and items are far more common."""
    users, items = ((size * rng.random(count) ** 2).astype(np.int64) for size in (n_users, n_items))
    left, right = (np.random.default_rng(k).normal(0, 0.6, (5, k)) for k in (n_users, n_items))
    ratings = rng.normal(3, noise, count)
    for a, b in zip(left, right, strict=True):
        ratings += a[users] * b[items]
    return users, items, ratings


REGULARIZERS = ["l1", "squared_l2", "elastic_net", "nuclear", "custom"]


def make_regularizer(kind, rng, dim):
    """A regulariser, and a function that writes it in CVXPY. `dim` must be even."""
    R, weights = fo.regularizers, rng.uniform(0, 1, dim)
    if kind == "l1":
        return R.L1(0.6), lambda x: 0.6 * cp.norm1(x)
    if kind == "squared_l2":
        return R.SquaredL2(2), cp.sum_squares
    if kind == "elastic_net":
        return R.ElasticNet(0.3, weights), lambda x: 0.3 * cp.norm1(x) + weights @ x**2 / 2
    if kind == "nuclear":
        shape = 2, dim // 2
        return R.NuclearNorm(0.8, shape), lambda x: 0.8 * cp.normNuc(cp.reshape(x, shape, "C"))

    def prox(x, step_size):
        return x * (1 - step_size / max(np.linalg.norm(x), step_size))

    return R.Custom(prox, dim, np.linalg.norm), cp.norm


def run_ranks(ranks, *arguments, timeout=400):
    """Run Python on some MPI ranks of this machine, by the mpiexec of the mpich wheel."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(ranks), sys.executable, *arguments]
    # This process may have started MPI by itself, which leaves traces in its C environment.
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=os.environ)


TABLES = ["diabetes", "wine", "breast_cancer", "digits"]


@cache
def table(name, standardised=False):
    """One of scikit-learn's tables with a column of ones, in two classes unless it is diabetes."""
    from sklearn import datasets

    options = {"scaled": False} if name == "diabetes" else {}
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    if standardised:
        X = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    classes = {"wine": y == 0, "digits": y >= 5}.get(name, y)
    return np.column_stack([X, np.ones(len(X))]), classes.astype(float)


def dealt(X, y, n, by_label=False):
    """The rows of a table for each of n agents: at random, or in the order of their targets."""
    order = (
        np.argsort(y, kind="stable") if by_label else np.random.default_rng(0).permutation(len(y))
    )
    parts = np.array_split(order, n)
    return [X[part] for part in parts], [y[part] for part in parts]


def table_cost(name, X, y, copy=True):
    if name == "diabetes":
        return fo.costs.LeastSquares(X, y, copy=copy)
    return fo.costs.Logistic(X, y, l2=1 / len(X), copy=copy)


@cache
def table_fit(name, standardised=False):
    """The minimiser of `table_cost`, by LAPACK or by scikit-learn."""
    from sklearn.linear_model import LogisticRegression

    X, y = table(name, standardised)
    if name == "diabetes":
        return np.linalg.lstsq(X, y)[0]
    model = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-14)
    return model.fit(X, y).coef_[0]


def one_way(network):
    """The same with a third of its edges going one way only, while all can be reached."""
    edges = np.transpose(sparse.triu(network.adjacency).nonzero())
    adjacency = network.adjacency.toarray()
    for i, j in np.random.default_rng(0).permutation(edges)[: len(edges) // 3]:
        adjacency[i, j] = 0
        adjacency[i, j] = not fo.Network(adjacency).connected
    return fo.Network(adjacency)


def power_grid(folder):
    """The arguments of `allocate` for the cheapest dispatch, with every bus as an agent."""
    buses, lines, generators = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("buses", "lines", "generators")
    )
    n, table = len(buses), np.zeros((4, len(buses)))
    table[:, generators[:, 0].astype(int)] = generators[:, 1:].T
    lower, upper, quadratic, linear = table
    edges = sparse.csr_array((np.ones(len(lines)), lines.T.astype(int)), (n, n))
    return {
        "cost": fo.costs.Quadratic(2 * quadratic[:, None, None], linear[:, None]),
        "network": fo.Network((edges + edges.T) > 0),
        "demand": buses[:, 1],
        "lower": lower,
        "upper": upper,
    }


def nist(name):
    """One of NIST's regressions: rows, targets, and the certified fit with its deviations."""
    lines = (DATA / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines]
    fit = np.array([row[1:] for row in rows if row and re.fullmatch(r"B\d+", row[0])], float)
    data = np.array([row for row in rows[60:] if row], float)
    y, columns = data[:, 0], data[:, 1:]
    X = np.c_[np.ones(len(y)), columns] if name == "Longley" else columns ** np.arange(len(fit))
    return X, y, *fit.T
