"""Moves that keep agents from colliding."""

from flockopt.collisions._filter import CollisionFilter

__all__ = ["CollisionFilter"]
