"""Why a kernel stopped before it had done all its rounds."""

from enum import IntEnum


class Fault(IntEnum):
    NONE = 0
    CALLBACK = 1  # A user's function raised.
    PROJECTION = 2  # The set is empty, or a user's function behind it raised.
    NOT_FINITE = 3
    WRONG_SHAPE = 4  # A user's method asked for an operation on unsuitable arrays.
    SEND_RAISED = 5  # Its jitted half raised; the exception cannot cross a C call.
    RECEIVE_RAISED = 6
