"""A robot team estimates moving targets, or maps landmarks to the accuracy that you ask for."""

from flockopt.sensing._filter import InformationFilter
from flockopt.sensing._motion import constant_velocity
from flockopt.sensing._plan import Plan, plan
from flockopt.sensing._sensors import CustomSensor, FalloffSensor, RangeBearingSensor, Sensor
from flockopt.sensing._simulate import SensingHistory, SensingResult, simulate
from flockopt.sensing._team import Team

__all__ = [
    "CustomSensor",
    "FalloffSensor",
    "InformationFilter",
    "Plan",
    "RangeBearingSensor",
    "SensingHistory",
    "SensingResult",
    "Sensor",
    "Team",
    "constant_velocity",
    "plan",
    "simulate",
]
