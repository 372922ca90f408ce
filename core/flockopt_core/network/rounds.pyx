"""The round of every method that mixes with its neighbours: send, exchange, receive.

A method supplies the two halves, which return an `Outcome`. What is sent lies in planes, whose
first rows are the block's own and whose others hold what neighbours sent. A block with neighbours
outside calls `send` and `receive` itself, and fills those rows in between.
"""

import numpy as np

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy

from flockopt_core.network.channel cimport transmit, wake
from flockopt_core.support cimport calls
from flockopt_core.support.memory cimport data_of
from flockopt_core.support.outcomes cimport DONE, INTERRUPTED

cdef enum:
    BATCH = 1 << 24  # Long runs look for Ctrl-C whenever they have touched about this many numbers.


cdef Outcome send(Round* round) noexcept nogil:
    return DONE if round.send == NULL else round.send(round)


cdef Outcome receive(Round* round) noexcept nogil:
    round.last = round.nit + 1
    cdef Outcome outcome = round.receive(round)
    if outcome == DONE:
        round.nit += 1
    return outcome


cdef Outcome run(Round* round, Py_ssize_t rounds) noexcept nogil:
    cdef Outcome outcome
    round.last = round.nit + rounds
    while round.nit < round.last:
        if round.links != NULL:
            wake(round.links, round.nit)
        outcome = send(round)
        if outcome != DONE:
            return outcome
        if round.links != NULL:
            transmit(round.links, round.nit, round.sent[round.nit & 1])
        outcome = round.receive(round)
        if outcome != DONE:
            return outcome
        round.nit += 1
    return DONE


cdef Py_ssize_t rounds_within(
    const Round* round, Py_ssize_t numbers, Py_ssize_t width
) noexcept nogil:
    return numbers // (round.weights.indptr[round.weights.n_own] * width + 1)


cdef Outcome run_in_batches(
    Round* round, Py_ssize_t rounds, Py_ssize_t width, Interrupted interrupted
) noexcept nogil:
    cdef Py_ssize_t batch
    cdef Outcome outcome = DONE
    if interrupted == NULL:
        return run(round, rounds)
    while rounds > 0 and outcome == DONE:
        batch = min(rounds, rounds_within(round, BATCH, width) + 1)
        outcome = INTERRUPTED if interrupted() else run(round, batch)
        rounds -= batch
    return outcome


cdef void to_agents(
    const Agents* agents, const double* x, Py_ssize_t width, double* out
) noexcept nogil:
    cdef Py_ssize_t r, c, i, dim = agents.dim
    if agents.order == NULL and width == dim:
        memcpy(out, x, agents.n * width * sizeof(double))
        return
    for r in range(agents.n):
        i = r if agents.order == NULL else agents.order[r]
        for c in range(dim):
            out[i * dim + c] = x[r * width + c]


cdef bint has_fallen(Agents* agents, const double* data, double fraction) noexcept nogil:
    cdef Py_ssize_t i, c
    cdef double size
    cdef bint fallen = False
    for c in range(agents.dim):
        size = 0.0
        for i in range(agents.n):
            size = max(size, fabs(data[i * agents.dim + c]))
        agents.size[c], agents.peak[c] = size, max(size, agents.peak[c])
        fallen |= size < fraction * agents.peak[c]
    return fallen


@cython.auto_pickle(False)
cdef class Rounds:
    """Python's way to a `Round`. A subclass holds its method's struct, and points `round` at it."""

    @property
    def nit(self):
        return self.round.nit

    @nit.setter
    def nit(self, int64_t nit):
        self.round.nit = nit

    @property
    def block(self):
        """The weights. Between rounds, another block with as many rows may replace it."""
        return self._block

    @block.setter
    def block(self, Block block not None):
        self.rewire(block)

    cdef void rewire(self, Block block) noexcept:
        self._block, self.round.weights = block, &block.weights

    def send(self):
        cdef int outcome
        with nogil:
            outcome = send(self.round)
        return outcome

    def receive(self):
        cdef int outcome
        with nogil:
            outcome = receive(self.round)
        return outcome

    def run(self, Py_ssize_t rounds):
        cdef int outcome
        with nogil:
            outcome = run(self.round, rounds)
        return outcome


@cython.auto_pickle(False)
cdef class Iteration(Rounds):
    """Rounds after which each agent has an estimate. A subclass also sets `planes`."""

    cdef set_up(self, Agents* agents, Block block, Channel channel, order, tuple shape):
        # `shape` is that of the estimates, as the user sees them.
        self.rewire(block)
        self.channel, self.order, self.shape = channel, order, shape
        self.round.links = NULL if channel is None else &channel.links
        agents.n, agents.dim = shape[0], 1
        agents.order = NULL if order is None else &self.order[0]
        for axis, length in enumerate(shape):
            self.lengths[axis] = length
            agents.dim *= length if axis else 1
        self.peak, self.size = np.zeros((2, agents.dim))
        agents.peak, agents.size = <double*>data_of(self.peak), <double*>data_of(self.size)

    cdef void estimates(self, double* out) noexcept nogil:
        pass

    @property
    def outgoing(self):
        """The planes that are sent in this round."""
        return self.planes[self.round.nit & 1]

    def estimate(self):
        """A copy of the first agent's estimate, for a block that has only one."""
        cdef calls.Call call
        calls.begin(&call)
        out = calls.output(&call, None, len(self.shape), self.lengths, self.shape)
        self.estimates(call.out)
        calls.end(&call)
        return out[0]

    def tick(self, rounds, out, Py_ssize_t most, double until):
        """`run`, and then the estimates, in `out` or a new array, or (`Outcome`, rounds left).

        It returns None, having done nothing, unless `rounds` is an int up to `most` that ends by
        round `until`, and `out` is None or a plain array of the right shape.
        """
        cdef calls.Call call
        cdef Py_ssize_t count
        cdef int64_t began = self.round.nit
        cdef int fault
        if type(rounds) is not int or not 0 <= rounds <= most:
            return None
        count = rounds
        if count and began + count > until:
            return None
        calls.begin(&call)
        try:
            out = calls.output(&call, out, len(self.shape), self.lengths, self.shape)
            if not call.fits:
                return None
            with nogil:
                fault = run(self.round, count)
                if not fault:
                    self.estimates(call.out)
            return (fault, count - (self.round.nit - began)) if fault else out
        finally:
            calls.end(&call)
