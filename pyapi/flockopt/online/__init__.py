"""Following the minimiser of a cost that changes at every tick, from inexact gradients."""

from flockopt.online._bounds import (
    least_squares_bound,
    least_squares_curvature,
    regret_bound,
    step_size_interval,
    tracking_bound,
)
from flockopt.online._descent import OnlineGradientDescent
from flockopt.online._measures import cumulative_error, dynamic_regret, path_length
from flockopt.online._noise import AdversarialNoise, GradientNoise, ProportionalNoise, WhiteNoise
from flockopt.online._sampling import GrowingSample
from flockopt.online._study import EstimationStudy, estimation_study
from flockopt.online._trace import Trace

__all__ = [
    "AdversarialNoise",
    "EstimationStudy",
    "GradientNoise",
    "GrowingSample",
    "OnlineGradientDescent",
    "ProportionalNoise",
    "Trace",
    "WhiteNoise",
    "cumulative_error",
    "dynamic_regret",
    "estimation_study",
    "least_squares_bound",
    "least_squares_curvature",
    "path_length",
    "regret_bound",
    "step_size_interval",
    "tracking_bound",
]
