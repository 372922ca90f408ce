"""Readers for two public suites of conic problems, and those problems in CVXPY."""

import cvxpy as cp
import numpy as np
from scipy import io, sparse

DUST = 0.1 + 0.2 - 0.3
NO_BOUND = 1e19

QUADRATIC = [
    "CVXQP1_S",
    "DPKLO1",
    "DUALC1",
    "HS118",
    "HS21",
    "LASER",
    "PRIMALC1",
    "QADLITTL",
    "QAFIRO",
    "QBRANDY",
    "QFORPLAN",
    "QRECIPE",
    "QSC205",
    "QSCFXM1",
    "QSCSD1",
    "QSHARE1B",
]

# The published optimum, or the status in CVXPY.
SEMIDEFINITE = {
    "truss1": -8.999996,
    "truss2": -123.3804,
    "control1": 17.78463,
    "hinf1": 2.0326,
    "theta1": 23.0,
    "mcp100": 226.1574,
    "arch0": 0.566517,
    "qap6": -381.44,
    "infp1": "infeasible",
    "infd1": "unbounded",
}


def maros_meszaros(path, *, linear=False, dust=False, infinity=None):
    """One of the quadratic programs, or the same without its quadratic term.

    With `dust`, bounds and costs of zero become rounding errors. Absent bounds are left out, unless
    `infinity` gives a number to write for them.
    """
    data = io.loadmat(path)
    A, P = (sparse.csr_array(data[name], dtype=float) for name in "AP")
    q, lower, upper = (data[name].ravel().astype(float) for name in "qlu")
    if dust:
        q, lower, upper = (np.where(vector == 0, DUST, vector) for vector in (q, lower, upper))
    if infinity is not None:
        lower, upper = np.maximum(lower, -infinity), np.minimum(upper, infinity)
    limit = NO_BOUND if infinity is None else np.inf
    equal = lower == upper
    below, above = ~equal & (upper < limit), ~equal & (lower > -limit)

    x = cp.Variable(len(q))
    objective = q @ x + float(data["r"].item())
    if not linear:
        objective += cp.quad_form(x, P, assume_PSD=True) / 2
    constraints = []
    if equal.any():
        constraints.append(A[equal] @ x == upper[equal])
    if below.any():
        constraints.append(A[below] @ x <= upper[below])
    if above.any():
        constraints.append(A[above] @ x >= lower[above])
    return cp.Problem(cp.Minimize(objective), constraints)


def read_sdpa(path):
    """The arguments F0, F and c of `lmi.solve`. A diagonal block becomes blocks of size one."""
    lines = [
        line.translate(str.maketrans("{},", "   ")).split()
        for line in path.read_text().splitlines()
    ]
    (dim,), _, sizes, c, *entries = (line for line in lines if line and line[0][0] not in '"*')
    sizes = [int(p) for p in sizes]
    matrices = [np.zeros((int(dim) + 1, abs(p), abs(p))) for p in sizes]
    for *index, value in entries:
        k, block, i, j = map(int, index)
        matrices[block - 1][k, i - 1, j - 1] = matrices[block - 1][k, j - 1, i - 1] = float(value)
    blocks = []
    for p, M in zip(sizes, matrices, strict=True):
        blocks += [M] if p > 0 else [M[:, i : i + 1, i : i + 1] for i in range(-p)]
    return [M[0] for M in blocks], [-M[1:] for M in blocks], np.array(c, float)


def sdplib(path):
    F0, F, c = read_sdpa(path)
    x, constraints = cp.Variable(len(c)), []
    scalars = [np.r_[a[0], b[:, 0, 0]] for a, b in zip(F0, F, strict=True) if len(a) == 1]
    if scalars:
        rows = np.array(scalars)
        constraints.append(rows[:, 0] + sparse.csr_array(rows[:, 1:]) @ x <= 0)
    for a, b in zip(F0, F, strict=True):
        if len(a) > 1:
            terms = sparse.csr_array(b.reshape(len(c), -1).T) @ x
            constraints.append(a + cp.reshape(terms, a.shape, "C") << 0)
    return cp.Problem(cp.Minimize(c @ x), constraints)
