"""Convex penalties that a solver handles through their proximal operator."""

from flockopt.regularizers._builtin import L1, Custom, ElasticNet, NuclearNorm, SquaredL2
from flockopt.regularizers._regularizer import Regularizer

__all__ = ["L1", "Custom", "ElasticNet", "NuclearNorm", "Regularizer", "SquaredL2"]
