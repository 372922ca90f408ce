"""Projections onto convex sets."""
