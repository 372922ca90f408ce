"""Averaging over a network."""
