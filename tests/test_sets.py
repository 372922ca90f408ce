import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, linprog

import flockopt as fo
from flockopt.sets import Affine, Ball, Box, Halfspace, Intersection, L1Ball, Simplex
from tests.support import COSTS, SETS, cvxpy_minimum, disguises, make_cost, make_set, seeds


@pytest.mark.parametrize("dim", [1, 2, 7])
@pytest.mark.parametrize("kind", SETS)
def test_projection_matches_cvxpy(kind, dim, rng):
    convex_set, constraints = make_set(kind, rng, dim)
    points = 2 * rng.standard_normal((3, dim))
    for point, projected in zip(points, convex_set.project(points), strict=True):
        expected, _ = cvxpy_minimum(lambda x, p=point: cp.sum_squares(x - p), dim, constraints)
        assert_allclose(projected, expected, atol=1e-5)  # Clarabel is that far off on a cone.


@given(seeds, st.lists(st.sampled_from(SETS), min_size=1, max_size=3), st.integers(1, 6))
def test_no_point_of_the_set_makes_an_acute_angle_with_a_projection(seed, kinds, dim):
    rng = np.random.default_rng(seed)
    members = [make_set(kind, rng, dim)[0] for kind in kinds]
    points = rng.standard_normal((12, dim)) * 10.0 ** rng.integers(-1, 4, (12, 1))
    projected = (Intersection(members) if len(members) > 1 else members[0]).project(points)
    for member in members:
        assert member.distance(projected).max() < 1e-9 * max(1, abs(projected).max())
    for point, foot in zip(points, projected, strict=True):
        slack = 1e-8 * max(1, abs(point).max()) * max(1, abs(projected).max())
        assert ((projected - foot) @ (point - foot)).max() <= slack


@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1e3, 1e200])
def test_projections_do_not_depend_on_units(scale, rng):
    def sets(s):
        simple = [Ball(0.1 * s, s), L1Ball(0, s), Simplex(total=s), Halfspace([s, s, 2 * s], 0)]
        return [*simple, Affine([[s, 0, s]], [0]), simple[0] & simple[3] & Box(-s / 2, s / 2)]

    points = 3 * rng.standard_normal((20, 3))
    for unit, scaled in zip(sets(1.0), sets(scale), strict=True):
        assert_allclose(scaled.project(scale * points) / scale, unit.project(points), atol=1e-10)


def test_very_distant_points():
    half_disk = Ball(0, 1) & Halfspace([0, 1], 0.6)
    assert_allclose(half_disk.project([1e9, 1e9]), [0.8, 0.6], atol=1e-10)
    assert_array_equal(Simplex().project([1e20, 0, -1e20]), [1, 0, 0])


def test_planes_at_a_tiny_angle():
    line = Affine([1, 0], 1) & Affine([1, 1e-6], 1)
    assert_allclose(line.project([5, 5]), [1, 0], atol=1e-8)


def test_degenerate_sets():
    assert_array_equal(Ball([1, 2], 0).project([5, 5]), [1, 2])
    assert_array_equal(L1Ball([1, 2], 0).project([5, 5]), [1, 2])
    assert_array_equal(Affine([[0, 0]], [0]).project([5, 5]), [5, 5])
    assert_allclose(Affine([[1, 1], [2, 2]], [2, 4]).project([5, 5]), [1, 1])
    assert Box(0, 1).project(np.empty((0, 3))).shape == (0, 3)


def test_every_form_of_input():
    points = np.array([[3.0, 4.0], [0.0, 1.0]])
    for form in disguises(points):
        assert_allclose(Ball(0, 1).project(form), [[0.6, 0.8], [0, 1]])
        assert_array_equal(np.asarray(form, float), points)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Box(1, 0), ValueError, "enclose a number, got 1.0 and 0.0"),
        (lambda: Box(np.nan, 0), ValueError, "enclose a number"),
        (lambda: Box([0, 0], [1, 1, 1]), ValueError, "upper must have shape"),
        (lambda: Ball(0, -1), ValueError, "radius must be at least 0"),
        (lambda: Ball([[0]], 1), ValueError, "center must be a number or"),
        (lambda: Halfspace([0, 0], 1), ValueError, "non-zero"),
        (lambda: Affine([[1, 1], [1, 1]], [0, 1]), ValueError, "no solution"),
        (lambda: Simplex(total=0), ValueError, "total must be positive"),
        (lambda: Intersection(), ValueError, "at least one set"),
        (lambda: Intersection(Ball(0, 1), "box"), TypeError, r"sets\[1\] must be a set"),
        (lambda: Ball([0], 1) & Ball([0, 0], 1), ValueError, "one dimension"),
        (lambda: Affine([1], 0) & Affine([1], 1), ValueError, "no common point"),
        (lambda: (Ball(0, 1) & Box(2, 3)).project([1, 0]), ValueError, "no common point"),
        (lambda: Ball([0, 0], 1).project([1, 2, 3]), ValueError, r"shape \(..., 2\), got \(3,\)"),
        (lambda: Ball(0, 1).project([np.inf]), ValueError, "x must be finite"),
        (lambda: Ball(0, 1).project([1j]), TypeError, "real numbers"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("dim", [2, 5, 30])
def test_polyhedra_are_exact(dim, rng):
    """The optimality conditions: the move is a non-negative sum of the active normals."""
    A = rng.standard_normal((6 * dim, dim)) * 10.0 ** rng.integers(-3, 1, dim)
    E, inside = rng.standard_normal((dim // 2, dim)), rng.random(dim)
    b = A @ inside + rng.random(len(A)) * (rng.random(len(A)) < 0.8)
    members = [*map(Halfspace, A, b), Affine(E, E @ inside), Box(0, np.inf)]
    normals = np.vstack([A, E, -E, -np.eye(dim)])
    offsets = np.concatenate([b, E @ inside, -E @ inside, np.zeros(dim)])
    points = rng.standard_normal((100, dim)) * 10.0 ** rng.integers(0, 6, (100, 1))
    for point, foot in zip(points, Intersection(members).project(points), strict=True):
        excess, size = normals @ foot - offsets, max(1, abs(point).max())
        assert excess.max() < 1e-10 * max(1, abs(foot).max())
        active = normals[excess > -1e-9 * size].T
        if active.size:
            assert linprog(
                np.zeros(active.shape[1]), A_eq=active, b_eq=(point - foot) / size
            ).success
        else:
            assert_allclose(foot, point)


def test_a_sharp_corner():
    wedge = Halfspace([1, 1000], 1000) & Box(0, np.inf)
    assert_allclose(wedge.project([2000, -1]), [1000, 0], atol=1e-9)
    with pytest.raises(ValueError, match="no common point"):
        (wedge & Halfspace([-1, 0], -1000.001)).project([0, 0])


def test_many_dimensions(rng):
    point = rng.standard_normal(400)
    level = brentq(lambda t: np.clip(point - t, 0, 0.1).sum() - 1, -9, 9, xtol=1e-14)
    assert_allclose(
        (Simplex() & Box(0, 0.1)).project(point), np.clip(point - level, 0, 0.1), atol=1e-9
    )


def test_a_set_contains_its_projections_near_the_origin():
    for convex_set in Halfspace([1, 1], 0), Affine([1, 1], 0):
        assert convex_set.contains(convex_set.project([1, 1]))


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("dim", [1, 3, 12])
def test_sublevel_sets_against_cvxpy(kind, dim, rng):
    cost, objective = make_cost(kind, rng, 3, dim)
    level, point = cost.value(np.zeros(dim)) + 1, 10 * rng.standard_normal(dim)
    for others, constraints in (Box(-np.inf, np.inf), lambda x: []), make_set("box", rng, dim):
        level = max(level, cost.value(np.full(dim, 1 / dim)) + 0.1)
        expected, _ = cvxpy_minimum(
            lambda x: cp.sum_squares(x - point),
            dim,
            lambda x, c=constraints, level=level: [objective(x) <= level, *c(x)],
        )
        assert_allclose(
            (fo.sets.Sublevel(cost, level) & others).project(point), expected, atol=1e-4
        )


@pytest.mark.parametrize(("dim", "distance"), [(3, 1), (12, 100), (40, 100)])
def test_an_ellipsoid_against_its_secular_equation(dim, distance, rng):
    A, point = rng.standard_normal((2 * dim, dim)), distance * rng.standard_normal(dim)

    def shrunk(multiplier):
        return np.linalg.solve(np.eye(dim) + multiplier * A.T @ A, point)

    expected = shrunk(brentq(lambda t: np.linalg.norm(A @ shrunk(t)) - 1, 0, 1e6))
    ellipsoid = fo.sets.Sublevel(fo.costs.LeastSquares([A], [np.zeros(2 * dim)]), 0.5)
    found, norm = ellipsoid.project(point), np.linalg.norm
    assert_allclose([norm(A @ found), norm(point - found)], [1, norm(point - expected)], rtol=1e-11)
    # Along the surface the distance is flat, so half of the digits are lost.
    assert norm(found - expected) < 3e-8 * norm(point)


def test_an_empty_sublevel_set():
    empty = fo.sets.Sublevel(fo.costs.Quadratic(np.eye(2), [[0, 0]]), -1)
    for point in [0, 0], [3, 1]:
        with pytest.raises(ValueError, match="is empty"):
            empty.project(point)


def test_sets_given_by_functions_serve_as_constraints_and_can_be_copied():
    cost, network = fo.costs.Quadratic(np.eye(2), [[-3, -4]] * 3), fo.Network.ring(3)
    disk = fo.sets.Sublevel(fo.costs.Quadratic(np.eye(2), [[0, 0]]), 0.5)
    own = fo.sets.Custom(Ball(0, 1).project, 2)
    for constraint in disk, own, own & Halfspace([1, 0], 5):
        assert_allclose(fo.minimize(cost, network, constraint=constraint).x, [0.6, 0.8], atol=1e-6)
        solver = pickle.loads(
            pickle.dumps(fo.GradientTracking(cost, network, constraint=constraint))
        )
        assert_allclose(solver.step(50), [[0.6, 0.8]] * 3, atol=1e-6)
    with pytest.raises(ZeroDivisionError):
        (fo.sets.Custom(lambda x: 1 / 0, 2) & Ball(0, 1)).project([1, 1])
