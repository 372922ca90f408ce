"""A team of agents keeps moving targets covered."""

from flockopt.tracking._scenario import diverging_targets
from flockopt.tracking._track import TrackingResult, track
from flockopt.tracking._tracker import Tracker

__all__ = ["Tracker", "TrackingResult", "diverging_targets", "track"]
