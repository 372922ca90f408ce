"""Ensembles of the noisy continuous-time dynamics."""
