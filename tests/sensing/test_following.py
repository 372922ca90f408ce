"""Seeing, agreeing and following, end to end, and its pictures."""

import numpy as np
import pytest
from matplotlib.collections import EllipseCollection, LineCollection
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from scipy.stats import chi2

import flockopt as fo
from examples import follow_pedestrians as example
from examples.pedestrians import load, true_coverage
from tests.support import THOROUGH


@pytest.mark.parametrize("scene", ["biwi_eth", "crowds_zara01"])
def test_robots_follow_pedestrians_by_their_own_estimates(scene, data):
    people = load(data("pedestrians") / f"{scene}.txt")[: None if THOROUGH else 150]
    paths, person, estimates, information = map(np.array, zip(*example.follow(people), strict=True))
    present = np.isfinite(people[..., 0])
    told = fo.track(example.lattice(people), people, active=present, **example.TEAM)
    assert true_coverage(paths, people) > told.coverage - 0.05
    assert min(pdist(robots).min() for robots in paths) >= example.SEPARATION
    errors = estimates[..., :2] - people[np.arange(len(people))[:, None], person]
    known = np.isfinite(errors[..., 0])
    variances = np.linalg.inv(information[known])[:, :2, :2]
    squares = np.einsum("ka,kab,kb->k", errors[known], np.linalg.inv(variances), errors[known])
    assert np.mean(squares < chi2(2).ppf(0.95)) > 0.95
    assert np.sqrt(2 * np.mean(errors[known] ** 2)) < example.NOISE / 2
    assert len(np.unique(person[:, 0])) > 1  # Rows serve one person after another.


def drawn(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)][-1]


def test_an_ellipse_is_that_of_the_position_whatever_the_velocity():
    covariance = np.diag([4.0, 1.0, 9.0])
    covariance[0, 2] = covariance[2, 0] = 5.0
    means, information = [[1, 2, 3], [np.nan] * 3], [np.linalg.inv(covariance), np.zeros((3, 3))]
    robots = [[0, 0], [1, 0], [5, 0]]
    ax = fo.plot.estimates(means, information, positions=robots, radio_range=2, confidence=0.9)
    ax.figure.draw_without_rendering()
    ellipses = drawn(ax, EllipseCollection)
    half_axes = ellipses.get_transforms()[0, :2, :2]
    assert_allclose(half_axes @ half_axes.T, chi2(2).ppf(0.9) * covariance[:2, :2], atol=1e-9)
    assert_allclose(ellipses.get_offsets(), [[1, 2]])
    assert_allclose(drawn(ax, LineCollection).get_segments(), [[[0, 0], [1, 0]]])
    with pytest.raises(ValueError, match="positive definite"):
        fo.plot.estimates(np.ones((2, 3)), information)


def test_an_animation_shows_each_tick_in_turn(tmp_path):
    means = np.arange(10.0).reshape(5, 1, 2)
    means[0] = np.nan
    film = fo.plot.animate_estimates(
        means, np.tile(np.eye(2), (5, 1, 1, 1)), targets=means, every=4
    )
    film.save(tmp_path / "run.gif", writer="pillow", dpi=20)
    (ax,) = film._fig.axes
    assert (ax.get_title(), len(ax.collections)) == ("tick 4", 3)
    assert_allclose(drawn(ax, EllipseCollection).get_offsets(), [[8, 9]])
