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

# Link e takes the row sources[e] of what agents send, from senders[e] to receivers[e]. It is up in
# round k if schedule[k % period, e] is, and loses the share loss[e]. What is under way is kept in
# a ring of `faults.delay + 1` slots.
ctypedef struct Links:
    Faults faults
    Mail mail
    Py_ssize_t n, n_links, n_sources, period  # With a period of 0 there is no schedule.
    const int64_t* receivers
    const int64_t* senders
    const int64_t* sources
    const double* loss
    const uint8_t* schedule
    int64_t* arrivals    # (slots, n_links): the round in which what arrives then was sent, or -1.
    int64_t* last_heard  # For each link, the round of its newest message.
    double* history      # (slots, n_sources, parts, width)
    int64_t* sizes       # The bytes of each source's message.
    int64_t n_messages, n_bytes
    uint8_t* asleep      # For each agent, in this round,
    uint8_t* heard       # and whether anything reached it.


# Decide who sleeps through round `nit`.
cdef void wake(Links* links, int64_t nit) noexcept nogil

# Send the planes' outgoing rows, and fill their incoming ones.
cdef void transmit(Links* links, int64_t nit, double** planes) noexcept nogil


cdef class Channel:
    cdef Links links
    cdef readonly dict in_flight
    cdef list memory
