# Ctrl-C in a kernel that runs without the GIL and cannot raise.

cdef extern from "Python.h":
    # Declared without its exception, which stays set until `raise_pending`.
    int check_signals "PyErr_CheckSignals"()


cdef inline bint interrupted() noexcept with gil:
    return check_signals() != 0


cdef inline int raise_pending() except -1:
    return -1
