"""Why a kernel stopped before it had done all its rounds."""

from enum import IntEnum


class Fault(IntEnum):
    NONE = 0
    CALLBACK = 1  # A user's function raised.
    PROJECTION = 2  # The set is empty, or a user's function behind it raised.
    NOT_FINITE = 3
