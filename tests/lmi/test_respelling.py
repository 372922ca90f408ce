"""The same problem in another spelling gets the same answer and the same verdict."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flockopt as fo
from tests.lmi.suites import DUST
from tests.support import THOROUGH, largest_eigenvalue, seeds, switched_systems

often = settings(max_examples=1500 if THOROUGH else 60)
OUTCOMES = {
    "optimal": fo.Status.CONVERGED,
    "infeasible": fo.Status.INFEASIBLE,
    "unbounded": fo.Status.UNBOUNDED,
}
outcomes = st.sampled_from(list(OUTCOMES))


class Case(NamedTuple):
    """The arguments of `lmi.solve`, and the optimum, which is known by construction."""

    F0: list
    F: list
    c: np.ndarray
    optimum: float
    spread: float  # The size of the objective's terms.
    x0: np.ndarray | None = None

    def with_rows(self, constants, coefficients):
        """And with ``constant + coefficients @ x <= 0`` for each of these."""
        F0 = self.F0 + [np.full((1, 1), constant) for constant in constants]
        return self._replace(F0=F0, F=self.F + [row[:, None, None] for row in coefficients])


def sparse_normal(rng, shape):
    return rng.standard_normal(shape) * (rng.random(shape) < 0.6)


def planted(rng, outcome):
    """Sparse inequalities, with a solution and duals that are chosen first.

    Many variables are zero there. Every constraint holds strictly at ``x + inward``.
    """
    dim, count = rng.integers(1, 8), rng.choice([2, 10, 400])
    x, inward = sparse_normal(rng, dim), np.ones(dim)
    F0, F, c = [], [], np.zeros(dim)
    for i, p in enumerate(rng.choice([[1], [1, 1, 2, 3, 5]][rng.integers(2)], count)):
        terms = np.triu(sparse_normal(rng, (dim, p, p)))
        terms += np.triu(terms, 1).swapaxes(-1, -2)
        terms[0] -= (np.linalg.eigvalsh(terms.sum(axis=0))[-1] + 0.5) * np.eye(p)
        V = np.linalg.qr(rng.standard_normal((p, p)))[0]
        binds = np.arange(p) < (i < dim) * rng.integers(1, 3)
        slack = V * (~binds * rng.uniform(0.1, 2, p)) @ V.T
        F0.append(-np.tensordot(x, terms, 1) - (slack + slack.T) / 2)
        F.append(terms)
        c -= np.tensordot(terms, V * (binds * rng.uniform(0.1, 2, p)) @ V.T)
    signs = -np.eye(dim)[x == 0] * inward
    c -= (rng.random(len(signs)) < 0.5) @ signs
    case = Case(F0, F, c, c @ x, abs(c).sum()).with_rows(np.zeros(len(signs)), signs)

    if outcome == "infeasible":  # The last is a sum of some others, reversed and moved away.
        chosen = rng.choice(len(case.F), min(3, len(case.F)), replace=False)
        constant = rng.choice([1, 1e-2]) - sum(case.F0[i].trace() for i in chosen)
        row = -sum(case.F[i].trace(axis1=1, axis2=2) for i in chosen)
        return case.with_rows([constant], [row])
    if outcome == "unbounded":  # The last variable only loosens the constraints.
        extra = [-np.diag(rng.integers(0, 2, len(a)))[None] for a in case.F0]
        F = [np.concatenate(pair) for pair in zip(case.F, extra, strict=True)]
        return case._replace(F=F, c=np.append(c, -1.0))
    return case


def in_other_units(rng, case, outcome):
    def factors(n):
        return 10.0 ** rng.uniform(-3, 3, n)

    units, worth = factors(len(case.c)), factors(1)[0]
    lines = [np.sqrt(factors(len(a))) for a in case.F0]
    F0 = [a * np.outer(t, t) for a, t in zip(case.F0, lines, strict=True)]
    F = [b * np.outer(t, t) * units[:, None, None] for b, t in zip(case.F, lines, strict=True)]
    return Case(F0, F, worth * units * case.c, worth * case.optimum, worth * case.spread)


def with_an_offset(rng, case, outcome):
    shift = 100 * rng.standard_normal(len(case.c))
    F0 = [a + np.tensordot(shift, b, 1) for a, b in zip(case.F0, case.F, strict=True)]
    return case._replace(F0=F0, optimum=case.optimum - case.c @ shift, spread=100 * case.spread)


def with_dust(rng, case, outcome):
    """Dust in the coefficients can really end a ray, or open a way between the constraints."""

    def dusty(values):
        return np.where(values == 0, rng.choice([DUST, -DUST]), values)

    F = [dusty(b) for b in case.F] if outcome == "optimal" else case.F
    return case._replace(F0=[dusty(a) for a in case.F0], F=F, c=dusty(case.c))


def with_loose_bounds(rng, case, outcome):
    bounded = np.eye(len(case.c))[: -1 if outcome == "unbounded" else None]
    bound = rng.choice([1e9, 1e20])
    return case.with_rows(np.full(2 * len(bounded), -bound), np.vstack([bounded, -bounded]))


def with_repeats(rng, case, outcome):
    again = rng.integers(len(case.F), size=3)
    F0, F = (each + [each[i] for i in again] for each in (case.F0, case.F))
    return case._replace(F0=F0, F=F).with_rows([0.0, -1.0], np.zeros((2, len(case.c))))


def with_a_free_gift(rng, case, outcome):
    """A variable that costs nothing, and appears only in its own bound."""
    F = [np.concatenate([0 * b[:1], b]) for b in case.F]
    case = case._replace(F=F, c=np.append(0.0, case.c))
    return case.with_rows([0.0], -np.eye(1, len(case.c)))


def from_a_foreign_start(rng, case, outcome):
    return case._replace(x0=rng.choice([1, 1e6]) * rng.standard_normal(len(case.c)))


def with_dust_or_in_other_units(rng, case, outcome):
    """Not both, since in small enough units a real number looks like dust."""
    return (with_dust, in_other_units)[rng.integers(2)](rng, case, outcome)


# In the order in which they are applied.
SPELLINGS = [
    with_an_offset,
    with_a_free_gift,
    with_dust_or_in_other_units,
    with_repeats,
    with_loose_bounds,
    from_a_foreign_start,
]


def respelled(rng, outcome):
    case = planted(rng, outcome)
    for spelling in SPELLINGS:
        if rng.random() < 0.5:
            case = spelling(rng, case, outcome)
    return case


def assert_certificate(case, duals):
    """Each sum that should vanish does, beside the terms that cancel in it."""
    leak, terms, margin, constants = 0, 0, 0, 0
    for a, b, Z in zip(case.F0, case.F, duals, strict=True):
        roots = np.sqrt(Z.diagonal())
        sizes = np.outer(roots, roots)
        assert np.linalg.eigvalsh(Z / np.where(sizes > 0, sizes, 1))[0] > -1e-9
        leak, terms = leak + np.tensordot(b, Z), terms + np.tensordot(abs(b), sizes)
        margin, constants = margin + np.vdot(a, Z), constants + np.vdot(abs(a), sizes)
    assert margin > 0
    assert (abs(leak) <= 1.001e-6 * terms * margin / constants).all()


@often
@given(seeds, outcomes)
def test_solve(seed, outcome):
    case = respelled(np.random.default_rng(seed), outcome)
    result = fo.lmi.solve(case.F0, case.F, case.c, x0=case.x0)
    assert result.status == OUTCOMES[outcome], result.message
    if outcome == "optimal":
        assert result.fun == pytest.approx(case.optimum, rel=1e-6, abs=1e-6 * case.spread)
    if outcome == "infeasible":
        assert_certificate(case, result.duals)
    if outcome == "unbounded":
        assert case.c @ result.ray == pytest.approx(-1)
        for b in case.F:
            terms = np.tensordot(abs(result.ray), abs(b), 1)
            assert np.linalg.eigvalsh(np.tensordot(result.ray, b, 1))[-1] <= 1e-5 * terms.max()


def in_cvxpy(rng, case):
    """At times with infinite bounds, or with equalities that copy the variables."""
    x = y = cp.Variable(len(case.c))
    constraints = [x <= np.inf] if rng.random() < 0.3 else []
    if rng.random() < 0.5:
        y = cp.Variable(x.size)
        constraints.append(y == x)
    rows = np.array([[a[0, 0], *b[:, 0, 0]] for a, b in zip(case.F0, case.F, strict=True)])
    scalar = np.array([len(a) == 1 for a in case.F0])
    constraints.append(rows[scalar, 0] + rows[scalar, 1:] @ y <= 0)
    for i in np.flatnonzero(~scalar):
        terms = case.F[i].reshape(x.size, -1).T @ y
        constraints.append(case.F0[i] + cp.reshape(terms, case.F0[i].shape, "C") << 0)
    return cp.Problem(cp.Minimize(case.c @ x), constraints)


@settings(max_examples=1000 if THOROUGH else 30)
@given(seeds, outcomes)
def test_cvxpy_solver(seed, outcome):
    rng = np.random.default_rng(seed)
    case = respelled(rng, outcome)
    problem = in_cvxpy(rng, case)
    value = problem.solve(solver=fo.lmi.CvxpySolver())
    assert problem.status == outcome
    if outcome == "optimal":
        assert value == pytest.approx(case.optimum, rel=1e-6, abs=1e-6 * case.spread)


@settings(max_examples=100 if THOROUGH else 5)
@given(seeds)
def test_data_that_drifts_from_tick_to_tick(seed):
    rng = np.random.default_rng(seed)
    case, x0 = planted(rng, "optimal"), None
    for _ in range(10):
        shift = 0.01 * rng.standard_normal(len(case.c))
        F0 = [a + np.tensordot(shift, b, 1) for a, b in zip(case.F0, case.F, strict=True)]
        case = case._replace(F0=F0, optimum=case.optimum - case.c @ shift)
        result = fo.lmi.solve(case.F0, case.F, case.c, x0=x0)
        assert result.success, result.message
        assert result.fun == pytest.approx(case.optimum, rel=1e-6, abs=1e-6 * case.spread)
        assert largest_eigenvalue(case.F0, case.F, result.x) < 1e-9
        x0 = result.x


@often
@given(seeds, st.booleans())
def test_common_lyapunov(seed, exists):
    """Both of the pair are stable, but switching between them is not, so no P serves both."""
    rng = np.random.default_rng(seed)
    p = rng.integers(2, 5)
    A = np.zeros((rng.choice([2, 30]), p + 1, p + 1))
    A[:, :p, :p], A[:, p, p] = switched_systems(rng, len(A), p), -1
    if not exists:
        A[:2] = -0.1 * np.eye(p + 1)
        A[0, 0, 1], A[0, 1, 0], A[1, 0, 1], A[1, 1, 0] = 1, -3, 3, -1
    if rng.random() < 0.5:
        A = np.where(A == 0, DUST, A)
    if rng.random() < 0.5:
        A = np.concatenate([A, A[:2]])
    if rng.random() < 0.5:  # Other units of time, for each system.
        A = A * 10.0 ** rng.uniform(-3, 3, (len(A), 1, 1))
    units = 10.0 ** (rng.uniform(-3, 3, p + 1) * rng.integers(2))
    given = A * units / units[:, None]
    result = fo.lmi.common_lyapunov(given)

    assert result.status == (fo.Status.CONVERGED if exists else fo.Status.INFEASIBLE)
    if exists:
        P = result.x / np.outer(units, units)
        assert np.linalg.eigvalsh(P)[0] > 0
        assert np.linalg.eigvalsh(P @ A + A.swapaxes(1, 2) @ P).max() < 0
    else:
        Z = result.duals
        half, terms = (given @ Z).sum(axis=0), (abs(given) @ abs(Z)).sum(axis=0)
        assert np.linalg.eigvalsh(Z).min() >= -1e-8 * abs(Z).max()
        assert np.linalg.eigvalsh(half + half.T)[0] >= -1e-6 * terms.max()
