from libc.stdint cimport int64_t, uint8_t, uint64_t


ctypedef struct Faults:
    double outage, sleep  # Probabilities, for a link and for an agent, in each round.
    double noise, quantum
    Py_ssize_t delay      # The longest, in rounds.
    uint64_t key

ctypedef struct Mail:
    Py_ssize_t parts, width  # A message is a row of this width from each of `parts` planes.
    Py_ssize_t analog        # Noise and quantisation touch only this many leading numbers of a row.
    bint hold                # If nothing arrives, keep the last message, and not one's own row.
    bint mailboxes           # Each link has its own row to send.
    bint addressed           # Only the agent whose number ends the row is sent it.


cdef class Channel:
    cdef Faults faults
    cdef Mail mail
    cdef Py_ssize_t n, n_links
    cdef const int64_t[::1] receivers, senders, sources
    cdef const double[::1] loss
    cdef const uint8_t[:, ::1] schedule
    cdef int64_t[:, ::1] arrivals
    cdef int64_t[::1] stamps, sizes, totals
    cdef double[:, :, :, ::1] history
    cdef uint8_t[::1] asleep, heard
    cdef tuple state

    cdef void wake(self, int64_t nit) noexcept nogil
    cdef void post(self, int64_t nit, double** planes) noexcept nogil
    cdef bint is_sent(self, int64_t nit, Py_ssize_t link, const double* row) noexcept nogil
    cdef void transmit(self, int64_t nit, double** planes) noexcept nogil
