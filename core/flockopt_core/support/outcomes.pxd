# What every tick and round returns. Unless it is DONE, the state is as it was before.
cpdef enum Outcome:
    DONE = 0
    REFUSED = 1         # The input was not what the kernel takes, or a number was out of range.
    INTERRUPTED = 2     # By Ctrl-C, which only a caller from Python looks for.
    PROJECTION = 3      # The set is empty, or a user's function behind it raised.
    CALLBACK = 4        # A user's function raised.
    NOT_FINITE = 5
    WRONG_SHAPE = 6     # A user's method asked for an operation on unsuitable arrays.
    SEND_RAISED = 7     # Its jitted half raised; the exception cannot cross a C call.
    RECEIVE_RAISED = 8

# A long tick asks this every few milliseconds, unless it is NULL. True ends the tick.
ctypedef bint (*Interrupted)() noexcept nogil
