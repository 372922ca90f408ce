"""Why a kernel stopped before it had done all its rounds."""

from enum import IntEnum


class Fault(IntEnum):
    NONE = 0
    CALLBACK = 1  # A user's function raised.
    PROJECTION = 2  # The members of an intersection have no common point.
    NOT_FINITE = 3
