"""Starts and goals, a way to run them, and measures of safety that owe nothing to the filter."""

import numpy as np
from scipy.spatial import KDTree

import flockopt as fo

SEPARATION, STEP = 3.0, 0.25
ARRIVED = SEPARATION / 2


def circle(n, radius):
    """Everyone goes to the opposite point."""
    angles = 2 * np.pi * np.arange(n) / n
    start = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return start, -start


def sphere(n, radius):
    height, angles = (2 * np.arange(n) + 1) / n - 1, np.pi * (3 - np.sqrt(5)) * np.arange(n)
    ring = np.sqrt(1 - height**2)
    start = radius * np.column_stack([ring * np.cos(angles), ring * np.sin(angles), height])
    return start, -start


def scattered(rng, n, side):
    """Random points of a square that keep the separation."""
    points = rng.uniform(0, side, (n, 2))
    while len(close := KDTree(points).query_pairs(SEPARATION, output_type="ndarray")):
        points[close[:, 1]] = rng.uniform(0, side, (len(close), 2))
    return points


def random_scene(seed):
    rng = np.random.default_rng(seed)
    return scattered(rng, 100, 75), scattered(rng, 100, 75)


def straight_ticks(start, goals, step=STEP, within=ARRIVED):
    return np.ceil((np.linalg.norm(goals - start, axis=1).max() - within) / step)


def slowdown(start, goals, *, step=STEP, within=ARRIVED, speed=None, measure=np.copy, **options):
    """The ticks until all are near their goals, over a straight line's; infinity after six times.

    Agents wish for the whole way, or for no more than `speed`.
    """
    guard = fo.CollisionFilter(*start.shape, separation=SEPARATION, max_step=step, **options)
    x, least = start.copy(), straight_ticks(start, goals, speed or step, within)
    while guard.nit < 6 * least:
        wishes = goals - x
        squares = np.einsum("ic,ic->i", wishes, wishes)
        if squares.max() <= within**2:
            return guard.nit / least
        if speed:
            wishes *= speed / np.sqrt(np.maximum(squares, speed**2))[:, None]
        x += guard.step(measure(x), wishes, wishes)
    return np.inf


def closest_approaches(x, moves, pairs=None):
    """Each pair's distance before these moves, and its least all along them."""
    i, j = np.triu_indices(len(x), 1) if pairs is None else pairs.T
    apart, change = x[i] - x[j], moves[i] - moves[j]
    squares = (change**2).sum(axis=1)
    when = np.clip(-(apart * change).sum(axis=1) / np.where(squares, squares, 1), 0, 1)
    return np.linalg.norm(apart, axis=1), np.linalg.norm(apart + when[:, None] * change, axis=1)


def closest_approach(paths):
    """The least distance between two agents on straight moves through `paths`, (ticks, n, dim)."""
    n_ticks, n, dim = paths[1:].shape
    pairs = np.transpose(np.triu_indices(n, 1)) + n * np.arange(n_ticks)[:, None, None]
    x, moves = paths[:-1].reshape(-1, dim), np.diff(paths, axis=0).reshape(-1, dim)
    return closest_approaches(x, moves, pairs.reshape(-1, 2))[1].min()
