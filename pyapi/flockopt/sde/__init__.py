"""Continuous-time optimisation under persistent noise, on weight-balanced directed graphs."""

from flockopt.sde._analysis import provable_gain, stationary_error
from flockopt.sde._dynamics import Dynamics
from flockopt.sde._example import example
from flockopt.sde._graph import balance
from flockopt.sde._noise import IndependentNoise, LinkNoise, SharedNoise, StateNoise
from flockopt.sde._simulate import SDEHistory, SDEResult, simulate

__all__ = [
    "Dynamics",
    "IndependentNoise",
    "LinkNoise",
    "SDEHistory",
    "SDEResult",
    "SharedNoise",
    "StateNoise",
    "balance",
    "example",
    "provable_gain",
    "simulate",
    "stationary_error",
]
