import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import linalg

import flockopt as fo
from tests.support import disguises, seeds, switched_systems

both_times = pytest.mark.parametrize("discrete", [False, True])


def assert_proves_stability(P, A, discrete):
    S = A.swapaxes(-1, -2) @ P @ A - P if discrete else A.swapaxes(-1, -2) @ P + P @ A
    assert np.linalg.eigvalsh(P)[0] > 0
    assert np.linalg.eigvalsh(S)[..., -1].max() < 0


def assert_proves_impossibility(result, A, discrete, rounding=1e-12):
    assert (result.success, result.status) == (False, fo.Status.INFEASIBLE)
    Z, A = result.duals, np.reshape(A, result.duals.shape)
    total = (A @ Z @ A.swapaxes(-1, -2) - Z if discrete else A @ Z + Z @ A.swapaxes(-1, -2)).sum(
        axis=0
    )
    assert abs(Z).max() > 0.1
    assert min(np.linalg.eigvalsh(Z).min(), np.linalg.eigvalsh(total)[0]) > -rounding


@given(seeds, st.integers(1, 60), st.integers(1, 7), st.booleans())
def test_the_units_of_states_and_time_do_not_matter(seed, m, p, discrete):
    rng = np.random.default_rng(seed)
    A, units = switched_systems(rng, m, p, discrete=discrete), 10.0 ** rng.integers(-9, 10, p)
    rates = 1 if discrete else 10.0 ** rng.integers(-9, 10, (m, 1, 1))
    result = fo.lmi.common_lyapunov(rates * A * units / units[:, None], discrete=discrete)
    assert (result.success, result.violation) == (True, 0)
    assert_proves_stability(result.x / np.outer(units, units), A, discrete)


@both_times
@pytest.mark.parametrize("p", [4, 10])
@pytest.mark.parametrize(("damping", "condition"), [(1, 3), (1, 1000), (0.001, 3)])
def test_a_thousand_systems(p, damping, condition, discrete, rng):
    A = switched_systems(rng, 1000, p, damping=damping, condition=condition, discrete=discrete)
    result = fo.lmi.common_lyapunov(A, discrete=discrete)
    assert result.success
    assert_proves_stability(result.x, A, discrete)
    assert fo.lmi.common_lyapunov(A, discrete=discrete, x0=result.x).nit == 1


@both_times
@pytest.mark.parametrize("p", [2, 3, 5, 8, 12])
@pytest.mark.parametrize("coupling", [1, 3])
def test_jordan_blocks_and_delay_lines(coupling, p, discrete):
    A = coupling * np.eye(p, k=1) - (not discrete) * np.eye(p)
    result = fo.lmi.common_lyapunov(A, discrete=discrete)
    assert result.success
    units = np.sqrt(result.x.diagonal())
    assert_proves_stability(result.x / np.outer(units, units), A * units[:, None] / units, discrete)


def test_triangular_and_defective_systems(rng):
    A = np.triu(3 * rng.standard_normal((20, 5, 5)), 1) - np.eye(5)
    assert_proves_stability(fo.lmi.common_lyapunov(A).x, A, False)


@both_times
@pytest.mark.parametrize("room", [0.1, 1e-3, 1e-6, -1e-6, -1e-3, -2])
def test_on_both_sides_of_the_boundary(room, discrete):
    """For x'' + x' + k x = 0 with k from 1 to K, the circle criterion asks sqrt(K) - 1 < 1."""
    A = np.array([[[0, 1], [-k, -1]] for k in np.linspace(1, 4 - room, 2 if discrete else 40)])
    A = np.linalg.solve(np.eye(2) - A, np.eye(2) + A) if discrete else A
    result = fo.lmi.common_lyapunov(A, discrete=discrete)
    if room > 0:
        assert result.success
        assert_proves_stability(result.x, A, discrete)
    else:
        assert_proves_impossibility(result, A, discrete)


def test_a_conflict_in_some_of_the_states_only():
    A = [linalg.block_diag([[0, 1], [-k, -1]], -1) for k in (1, 6)]
    assert_proves_impossibility(fo.lmi.common_lyapunov(A), A, False, rounding=1e-6)


@pytest.mark.parametrize(
    ("A", "discrete", "culprit"),
    [
        ([-np.eye(2), [[0.1, 0], [0, -1]]], False, "A[1]"),
        ([[[0, 1], [-1, 0]]], False, "A[0]"),
        (np.zeros((2, 2)), False, "A[0]"),
        (np.eye(3), True, "A[0]"),
        ([[[-1, 9], [0, -1]], [[-1, 0], [9, -1]]], False, "the mean"),
    ],
)
def test_no_stability_no_success(A, discrete, culprit):
    result = fo.lmi.common_lyapunov(A, discrete=discrete)
    assert_proves_impossibility(result, A, discrete)
    assert culprit in result.message


def test_coordinates_too_bad_for_a_proof(rng):
    A = switched_systems(rng, 30, 4, condition=1e5, discrete=True)
    assert fo.lmi.common_lyapunov(A, discrete=True).status == fo.Status.PRECISION_LIMIT


def test_forms_and_bad_input():
    A = np.array([[-1.0, 5.0], [0.0, -2.0]])
    for form in disguises(A):
        assert_array_equal(fo.lmi.common_lyapunov(form).x, fo.lmi.common_lyapunov([A]).x)
    for options, message in [
        ({"A": np.ones((2, 3))}, "A must have shape"),
        ({"A": A * np.nan}, "A must be finite"),
        ({"x0": -np.eye(2)}, "x0 must be positive definite"),
        ({"max_iter": -1}, "max_iter"),
    ]:
        with pytest.raises(ValueError, match=message):
            fo.lmi.common_lyapunov(**{"A": A} | options)
