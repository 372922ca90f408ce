"""The eigen-projection, h+ and the Polyak step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import flockopt as fo
from tests.support import disguises, psd_by_eigh, random_lmis, seeds

sizes = st.sampled_from([1, 2, 2, 3, 3, 3, 4, 5, 9, 30, 56, 57])
SPECTRUM = [0, 0, 1, 1, -1, -1, 1 + 1e-8, 1 + 1e-15, 1e-8, -1e-8, 1e-15, -1e-200, 2, -0.5]


def assert_matches_eigh(matrices):
    size = abs(matrices).max(axis=(-2, -1), keepdims=True)
    size = np.maximum(size, 1e-300)  # Below this, doubles lose digits.
    projected = fo.project_psd(matrices)
    assert_allclose(projected / size, psd_by_eigh(matrices / size), rtol=0, atol=1e-12)
    assert_array_equal(projected, projected.swapaxes(-1, -2))


@settings(max_examples=200)
@given(seeds, sizes, st.sampled_from([1e-290, 1e-150, 1e-99, 1, 1e99, 1e150, 1e300]), st.booleans())
def test_repeated_zero_and_spread_eigenvalues_at_any_scale(seed, p, scale, nearly_diagonal):
    rng = np.random.default_rng(seed)
    count = 2 + 400 // p**2
    Q = np.linalg.qr(rng.standard_normal((count, p, p)) + 1e9 * nearly_diagonal * np.eye(p))[0]
    assert_matches_eigh(scale * (Q * rng.choice(SPECTRUM, (count, 1, p))) @ Q.swapaxes(-1, -2))


@settings(max_examples=300)
@given(
    st.integers(1, 6).flatmap(
        lambda p: arrays(float, (p, p), elements=st.floats(-1e150, 1e150, allow_subnormal=False))
    )
)
def test_any_entries(square):
    assert_matches_eigh(np.tril(square) + np.tril(square, -1).T)


@pytest.mark.parametrize("p", [2, 3, 4, 7])
def test_small_whole_numbers_which_give_exact_ties(p, rng):
    square = rng.integers(-1, 2, (3000, p, p)) * (rng.random((3000, p, p)) < 0.5)
    assert_matches_eigh((square + square.swapaxes(-1, -2)).astype(float))


@pytest.mark.parametrize("p", [2, 3])
def test_a_result_does_not_depend_on_the_rest_of_the_stack(p, rng):
    """Runs of ordinary matrices take a vector path, and an unusual one sends its run back."""
    square = rng.standard_normal((100, p, p))
    stack = square + square.swapaxes(-1, -2) + 1e-13 * square
    stack[3], stack[40], stack[70] = np.eye(p), 0.0, 1e200 * stack[70]
    assert_array_equal(fo.project_psd(stack), [fo.project_psd(matrix) for matrix in stack])


def test_shapes_and_forms():
    for form in disguises(np.array([[0.0, 2.0], [2.0, 0.0]])):
        assert_array_equal(fo.project_psd(form), np.ones((2, 2)))
    assert fo.project_psd(np.zeros((4, 0, 3, 3))).shape == (4, 0, 3, 3)
    assert_array_equal(fo.project_psd(-np.ones((2, 5, 1, 1))), np.zeros((2, 5, 1, 1)))


@pytest.mark.parametrize("p", [2, 3, 5])
@pytest.mark.parametrize("index", [(0, 0), (0, 1), (1, 0)])
def test_bad_matrices_are_refused_by_position(p, index):
    for value in np.nan, np.inf, -np.inf, 0.001:
        stack = np.tile(np.eye(p), (40, 1, 1))
        stack[(2, *index)] = value
        if not (index == (0, 0) and value == 0.001):
            with pytest.raises(ValueError, match=r"must be (finite|symmetric).*index \[2, "):
                fo.project_psd(stack)
    with pytest.raises(ValueError, match=r"shape \(..., p, p\)"):
        fo.project_psd(np.ones((p, 9)))


@given(seeds, st.integers(1, 6), st.integers(1, 5))
def test_violation_and_its_gradient(seed, p, dim):
    rng = np.random.default_rng(seed)
    (F0, F), z = random_lmis(rng, 6, dim, p), rng.standard_normal(dim)
    expected = np.linalg.norm(psd_by_eigh(F0 + np.einsum("j,ijab->iab", z, F)), axis=(1, 2))
    assert_allclose(fo.lmi.violation(F0, F, z), expected, atol=1e-12)
    slopes = [
        (fo.lmi.violation(F0, F, z + move) - fo.lmi.violation(F0, F, z - move)) / 2e-7
        for move in 1e-7 * np.eye(dim)
    ]
    assert_allclose(fo.lmi.violation_gradient(F0, F, z), np.transpose(slopes), atol=1e-6)


@given(seeds, st.sampled_from([1e-150, 1, 1e150]))
def test_polyak_steps_follow_the_formula_at_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    (F0, F), start = random_lmis(rng, 5, 4, 3), rng.standard_normal(4)
    z = start
    for constant, terms in zip(F0, F, strict=True):
        X = psd_by_eigh(constant + np.tensordot(z, terms, 1))
        if h := np.linalg.norm(X):
            g = np.einsum("jab,ab->j", terms, X) / h
            z = z - (1.5 * h / (g @ g) + 0.1 / np.linalg.norm(g)) * g
    stepped = fo.lmi.polyak_step(scale * F0, scale * F, start, relaxation=1.5, margin=0.1)
    assert_allclose(stepped, z, atol=1e-10)


@pytest.mark.parametrize("density", [0.05, 1])
def test_every_way_to_write_the_constraints(density, rng):
    F0, F = zip(*(random_lmis(rng, 1, 7, p, -1) for p in (3, 1, 6, 3)), strict=True)
    F0, F = [a[0] for a in F0], [np.triu(b[0] * (rng.random(b[0].shape) < density)) for b in F]
    F, z = [b + b.swapaxes(-1, -2) for b in F], rng.standard_normal(7)
    expected = np.vstack([fo.lmi.violation_gradient(a, b, z) for a, b in zip(F0, F, strict=True)])
    assert expected.any()
    for constants, coefficients in [
        (F0, F),
        ([a.tolist() for a in F0], [b.tolist() for b in F]),
        (list(map(sparse.csr_array, F0)), [list(map(sparse.coo_matrix, b)) for b in F]),
        (F0, [F[0], *(sparse.csc_array(b.reshape(7, -1)) for b in F[1:])]),
    ]:
        assert_allclose(fo.lmi.violation_gradient(constants, coefficients, z), expected, atol=1e-13)


EYE, SKEW = np.eye(2), np.array([[0.0, 1.0], [0.0, 0.0]])


@pytest.mark.parametrize(
    ("F0", "F", "error", "message"),
    [
        (SKEW, [EYE], ValueError, "F0 must be symmetric"),
        ([EYE], [[SKEW]], ValueError, r"F\[0\] must be symmetric"),
        (EYE[None], SKEW[None, None], ValueError, r"F must be symmetric.*\[0, 0, 0, 1\]"),
        (EYE, [sparse.csr_array(SKEW)], ValueError, r"F\[0\] must be symmetric"),
        (EYE, [sparse.eye_array(2) * np.nan], ValueError, "F must be finite"),
        (EYE, [sparse.eye_array(3)], ValueError, r"F\[0\] must have shape \(2, 2\)"),
        (EYE[None], EYE[None], ValueError, r"F must have shape \(1, dim, 2, 2\)"),
        ([EYE, EYE], [[EYE]], ValueError, "same constraints, got 2 and 1"),
        ([EYE, EYE], [[EYE], [EYE, EYE]], ValueError, r"F\[1\] has 2 variables"),
        ([EYE * np.nan], [[EYE]], ValueError, r"F0\[0\] must be finite"),
        (None, [EYE], TypeError, "F0 must be"),
        (EYE, [EYE, EYE], ValueError, r"z must have shape \(2,\)"),
    ],
)
def test_bad_constraints(F0, F, error, message):
    with pytest.raises(error, match=message):
        fo.lmi.violation(F0, F, [0.0])
