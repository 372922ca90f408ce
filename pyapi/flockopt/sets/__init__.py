"""Closed convex sets, for use as constraints."""

from flockopt.sets._functions import Custom, Sublevel
from flockopt.sets._set import ConvexSet, Intersection
from flockopt.sets._simple import Affine, Ball, Box, Halfspace, L1Ball, Simplex

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "ConvexSet",
    "Custom",
    "Halfspace",
    "Intersection",
    "L1Ball",
    "Simplex",
    "Sublevel",
]
