"""The search and adaptive random projection, against brute force and `milp`."""

import _thread
import copy
import itertools
import pickle
import threading

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import flockopt as fo
from flockopt.sets import Affine, Ball, Box, Custom, Halfspace, Sublevel
from tests.support import SETS, make_set, most_halfspaces_by_milp, random_halfspaces, seeds, some

ARP = "adaptive_random_projection"
each_method = pytest.mark.parametrize("method", ["search", ARP])


def subsets(m, size):
    return np.array(list(itertools.combinations(range(m), size)))


def most_halfspaces(A, b):
    """In general position, some deepest cell has a vertex."""
    corners = subsets(*A.shape)
    vertices = np.linalg.solve(A[corners], b[corners, None])[..., 0]
    return (vertices @ A.T <= b + 1e-9).sum(axis=1).max()


def most_balls(centres, radii):
    """The lowest point of an intersection of balls is the lowest of one of at most dim spheres."""
    (m, dim), best = centres.shape, 0
    for size in range(1, dim + 1):
        picks = subsets(m, size)
        first, radius = centres[picks[:, 0]], radii[picks[:, 0]]
        D = centres[picks[:, 1:]] - first[:, None]
        heights = ((D**2).sum(axis=2) + radius[:, None] ** 2 - radii[picks[:, 1:]] ** 2) / 2
        solved = np.linalg.solve(D @ D.swapaxes(-1, -2), np.stack([heights, D[..., 0]], axis=2))
        middle, along = np.moveaxis(D.swapaxes(-1, -2) @ solved, 2, 0)
        up, room = np.eye(dim)[0] - along, radius**2 - (middle**2).sum(axis=1)
        length = np.sqrt(np.maximum(room, 0) / (up**2).sum(axis=1))
        points = (first + middle - length[:, None] * up)[room >= 0]
        squares = (points**2).sum(axis=1)[:, None] - 2 * points @ centres.T + (centres**2).sum(1)
        best = max(best, (squares <= radii**2 + 1e-9).sum(axis=1).max(initial=0))
    return best


def problem(rng, kind, m, dim, planted):
    """A function from a scale and a shift to the sets, and the size of their largest subset."""
    if kind == "balls":
        centres, radii = rng.random((m, dim)), rng.uniform(0.1, 0.2, m) * dim**0.8
        if planted:
            k = m // 2
            radii[:k] = np.linalg.norm(centres[:k] - rng.random(dim), axis=1) + 0.02 * rng.random(k)
        most = most_balls(centres, radii)
        return lambda scale, shift: list(map(Ball, scale * centres + shift, scale * radii)), most
    A, b = random_halfspaces(rng, m, dim, planted)
    most = most_halfspaces(A, b)
    return lambda scale, shift: list(map(Halfspace, A, scale * b + shift * A.sum(axis=1))), most


def assert_witness(result, sets):
    assert all(sets[k].contains(result.x) for k in result.selected)


@pytest.mark.parametrize("kind", ["halfspaces", "balls"])
@pytest.mark.parametrize(
    ("m", "dims", "share"),
    some([(30, [2, 3, 4], 0.95), (12, [2, 3, 4, 5], 0.95), (60, [2, 3], 0.9)], 3),
)
def test_it_usually_finds_a_maximum_at_any_scale_and_place(kind, m, dims, share):
    rng, hits = np.random.default_rng([m, len(kind)]), []
    for k in range(20):
        make, most = problem(rng, kind, m, dims[k // 2 % len(dims)], planted=k % 2)
        for scale, shift in (1, 0), (1e3, -1e7), (1e-3, 1e3):
            sets = make(scale, shift)
            result = fo.max_feasible_subset(sets, seed=rng)
            assert result.success
            assert_witness(result, sets)
            assert len(result.selected) <= most
            hits.append(len(result.selected) == most)
    assert (np.reshape(hits, (-1, 3)).mean(axis=0) >= share).all()


def test_a_mandatory_box_against_milp(rng):
    shortfalls = []
    for m, dim, planted in some([(30, 5, False)] * 4 + [(60, 4, True), (60, 5, True)] * 3, 3):
        A, b = random_halfspaces(rng, m, dim, planted)
        result = fo.max_feasible_subset([Box(-3, 3), *map(Halfspace, A, b)], mandatory=0)
        assert (result.selected[0], abs(result.x).max() <= 3) == (0, True)
        assert_array_equal(result.selected[1:] - 1, np.flatnonzero(A @ result.x <= b + 1e-12))
        shortfalls.append(most_halfspaces_by_milp(A, b, 3) - (len(result.selected) - 1))
    assert min(shortfalls) == 0
    assert sum(shortfalls) <= 1


@each_method
def test_sets_that_meet_only_in_pairs(method):
    corners = np.array([[0, 0], [2, 0], [1, 3**0.5]])
    lines = [Affine([1, 0], 0), Affine([0, 1], 0), Affine([1, 1], 1)]
    for sets in [Ball(corner, 1.05) for corner in corners], lines:
        for seed in range(5):
            result = fo.max_feasible_subset(sets, method=method, seed=seed)
            assert_witness(result, sets)
            assert len(result.selected) == 2 if method == "search" else len(result.selected) <= 2
    assert "larger subset may exist" in result.message


def test_sets_that_only_touch_or_are_parallel():
    touching = [Halfspace([1, 1], 1), Halfspace([-3, -3], -3), Box([0, 1], [0, 2]), Ball([0, 1], 0)]
    assert_array_equal(fo.max_feasible_subset(touching).selected, range(4))
    a = np.array([0.1, 0.7, 0.3])
    parallel = [Halfspace(a, 0), Halfspace(-3 * a, -1e-3), Halfspace(7 * a, -1)]
    assert_array_equal(fo.max_feasible_subset(parallel).selected, [0, 2])


@pytest.mark.parametrize(("first", "span"), [(1e6, 100), (1.7e9, 86_400), (1.7e9, 3e7)])
def test_a_line_fit_on_time_stamps(first, span):
    t, y = first + np.linspace(0, span, 20), np.linspace(0, 10, 20)
    y[[3, 11]] += 5
    bands = [
        Halfspace([a, 1], c + 0.3) & Halfspace([-a, -1], 0.3 - c) for a, c in zip(t, y, strict=True)
    ]
    result = fo.max_feasible_subset(bands, mandatory=[0, 19])
    assert_array_equal(result.selected, np.delete(range(20), [3, 11]))
    assert_array_equal(result.selected, np.flatnonzero(abs(result.x @ [t, t**0] - y) <= 0.3))


def test_whole_numbers_that_meet_in_corners(rng):
    for _ in range(30):
        A, b = rng.integers(-2, 3, (14, 3)), rng.integers(-1, 2, 14)
        A, b = A[A.any(axis=1)], b[A.any(axis=1)]
        corners = subsets(*A.shape)
        corners = corners[abs(np.linalg.det(A[corners])) > 0.5]
        vertices = np.linalg.solve(A[corners], b[corners, None])[..., 0]
        result = fo.max_feasible_subset(map(Halfspace, A, b), seed=rng)
        assert len(result.selected) == (vertices @ A.T <= b + 1e-9).sum(axis=1).max()


def test_remote_sets_change_nothing_about_the_near_ones():
    near = [Ball([5, 5], 1), Ball([5, 6.9], 1)]
    far = [Ball([1e7, 0], 1), Ball([0, 1e7], 1), Ball([-1e7, 0], 1)]
    assert_array_equal(fo.max_feasible_subset(near + far, mandatory=[0, 1]).selected, [0, 1])
    apart = [Halfspace([1, 0], 0), Halfspace([-1, 0], -1e-3), Halfspace([0, -1], -1.7e12)]
    assert len(fo.max_feasible_subset(apart).selected) == 2


def test_tol_moves_every_face_out():
    sets = [Halfspace([1], 0), Ball([2], 1)]
    assert [len(fo.max_feasible_subset(sets, tol=tol).selected) for tol in (0.4, 0.6)] == [1, 2]


@settings(max_examples=20)
@given(seeds, st.integers(1, 6))
def test_every_kind_of_set_at_once(seed, dim):
    rng = np.random.default_rng(seed)
    sets = [make_set(kind, rng, dim)[0] for kind in SETS]  # They share a point.
    sets += [Sublevel(fo.costs.Huber([[np.full(dim, 1 / dim)]], 0.5), 0.01)]
    sets += [Custom(Ball(1 / dim, 0.3).project, dim)]
    never = Sublevel(fo.costs.LeastSquares([np.eye(dim)] * 2, [np.zeros(dim), np.ones(dim)]), 0.1)
    others = [Ball(np.full(dim, 50), 1), never, Ball(0, 1) & Ball(np.full(dim, 9), 1)]
    result = fo.max_feasible_subset(sets + others, rounds=2, seed=seed)
    assert_array_equal(result.selected, range(len(sets)))
    assert_witness(result, sets)


@numba.njit
def onto_ball(x, centre, radius):
    return centre + (x - centre) * (radius / max(np.sqrt(((x - centre) ** 2).sum()), radius))


@pytest.mark.parametrize("form", ["jitted", "python", "sublevel"])
def test_the_same_balls_given_by_functions(form, rng):
    centres, radii = rng.random((10, 3)), rng.uniform(0.2, 0.5, 10)
    if form == "sublevel":
        costs = [fo.costs.LeastSquares([np.eye(3)], [centre]) for centre in centres]
        sets = list(map(Sublevel, costs, radii**2 / 2))
    else:
        project = onto_ball if form == "jitted" else onto_ball.py_func
        sets = [Custom(project, 3, ball) for ball in zip(centres, radii, strict=True)]
    result = fo.max_feasible_subset(sets, rounds=4)
    inside = np.linalg.norm(result.x - centres, axis=1) <= radii
    assert_array_equal(result.selected, np.flatnonzero(inside))
    assert inside.sum() == most_balls(centres, radii) < 10


def test_a_thin_or_inexact_projection_of_ones_own():
    line = Custom(lambda x: np.full(2, x.mean()), 2)
    sets = [line, Ball([3, 3.5], 1), Ball([2, 3], 1), Ball([9, 0], 1)]
    assert_array_equal(fo.max_feasible_subset(sets, rounds=2).selected, [0, 1, 2])
    sets[0] = Custom(lambda x: x.mean() + np.array([1e-6, 0]), 2)
    assert_array_equal(fo.max_feasible_subset(sets, tol=1e-5, rounds=2).selected, [0, 1, 2])


@each_method
def test_mandatory_sets(method):
    sets = [Ball([c, 0], 1) for c in (0, 0.5, 1, 10, 11)]
    for mandatory in [4], {3, 4}, [False, False, False, True, False]:
        result = fo.max_feasible_subset(sets, mandatory=mandatory, method=method)
        assert result.success
        assert set(result.selected) == {3, 4} if method == "search" else result.x[0] >= 9
    result = fo.max_feasible_subset(sets, mandatory=[0, 4], method=method)
    assert (result.success, result.status) == (False, fo.Status.INFEASIBLE)
    assert "mandatory sets have no common point" in result.message


def test_contraction_records_consistent_stages_and_checks_its_answer(rng):
    outcomes = set()
    for _ in range(30):
        sets = list(map(Halfspace, *random_halfspaces(rng, 16, 2)))
        result = fo.max_feasible_subset(sets, method=ARP, seed=rng)
        assert_witness(result, sets)
        assert result.stages[0].nodes == tuple((k,) for k in range(16))
        for stage, following in itertools.pairwise(result.stages):
            for i, j in stage.contracted:
                assert min(stage.weights[i, j], stage.weights[j, i]) > 0.75
                assert tuple(sorted(stage.nodes[i] + stage.nodes[j])) in following.nodes
            assert (stage.weights[:, stage.isolated] <= 0.75).all()
            assert len(following.nodes) == len(stage.nodes) - len(stage.contracted + stage.isolated)
        largest = max(len(node) for stage in result.stages for node in stage.nodes)
        assert len(result.selected) >= largest or not result.success
        outcomes.add(result.status)
    assert outcomes <= {fo.Status.CONVERGED, fo.Status.INFEASIBLE}


def test_a_contraction_without_a_common_point_is_no_success(monkeypatch):
    monkeypatch.setattr("flockopt.feasibility._contraction.THRESHOLD", -1.0)  # Merge everything.
    sets = [Ball([c], 1) for c in (0, 5, 10)]
    result = fo.max_feasible_subset(sets, method=ARP)
    assert (result.success, result.status) == (False, fo.Status.INFEASIBLE)
    assert_witness(result, sets)


def test_a_thousand_sets_with_and_without_a_time_limit(rng):
    A, b = random_halfspaces(rng, 1000, 4, planted=True)
    sets = list(map(Halfspace, A, b))
    result = fo.max_feasible_subset(sets, history=True)
    assert result.success
    assert set(range(666)) <= set(result.selected)
    assert (np.diff(result.history.fun) <= 0).all()
    for limit in 1e-9, 0.2:
        cut_short = fo.max_feasible_subset(sets, rounds=10**12, max_time=limit)
        assert (cut_short.success, cut_short.status) == (False, fo.Status.TIME_LIMIT)
        assert_array_equal(cut_short.selected, np.flatnonzero(A @ cut_short.x <= b + 1e-12))


def test_the_stepper(rng):
    sets = [*map(Halfspace, *random_halfspaces(rng, 200, 5)), Custom(Box(-9, 9).project, 5)]
    single, whole = (fo.feasibility.SubsetSearch(sets[:-1], seed=3) for _ in range(2))
    sizes = [(single.step(), len(single.selected))[1] for _ in range(6)]
    assert sizes == sorted(sizes)
    assert_array_equal(whole.step(6), single.x)
    single.update(sets[150:], mandatory=[50])
    single.step()
    assert 50 in single.selected
    for other in copy.copy(single), pickle.loads(pickle.dumps(single)):
        assert_array_equal(other.step(), copy.deepcopy(single).step())
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        whole.step(10**15)
    assert len(whole.selected) >= sizes[-1]


def test_a_start_in_the_most_sets_is_kept():
    sets = [Ball([0], 1), Ball([1], 1), Ball([7], 1)]
    assert fo.max_feasible_subset(sets, x0=[0.125]).x == 0.125


@each_method
def test_errors_of_a_projection_reach_the_caller(method):
    calls = itertools.count()

    def project(x):
        return 1 / 0 if next(calls) > 50 else x + 1

    with pytest.raises(ZeroDivisionError):
        fo.max_feasible_subset([Custom(project, 1), Ball([5], 1)], method=method)


@pytest.mark.parametrize(
    ("sets", "options", "error", "message"),
    [
        ([], {}, ValueError, "at least one set"),
        (Ball(0, 1), {}, TypeError, "sets must be a list of sets"),
        ([Ball([0], 1), 3], {}, TypeError, r"sets\[1\] must be a set"),
        ([Ball([0], 1), Ball([0, 0], 1)], {}, ValueError, "one dimension"),
        ([Ball(0, 1)], {}, ValueError, "x0 must be given"),
        ([Ball([0], 1)], {"x0": [np.nan]}, ValueError, "x0 must be finite"),
        ([Ball([0], 1)], {"mandatory": [1]}, ValueError, "mandatory must be whole numbers"),
        ([Ball([0], 1)], {"method": "milp"}, ValueError, "method must be one of"),
        ([Ball([0], 1)], {"rounds": 0}, ValueError, "rounds must be at least 1"),
        ([Ball([0], 1)], {"tol": -1}, ValueError, "tol must be at least 0"),
        ([Custom(lambda x: x * np.nan, 1)], {}, ValueError, "result of project must be finite"),
        ([Custom(lambda x: [1, 2], 1)], {}, ValueError, "project must return shape"),
    ],
)
def test_bad_input(sets, options, error, message):
    with pytest.raises(error, match=message):
        fo.max_feasible_subset(sets, **options)
