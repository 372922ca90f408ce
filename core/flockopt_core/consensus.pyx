"""Consensus rounds on a block of agents, plain or Chebyshev-accelerated.

With W's eigenvalues other than 1 in [c - r, c + r], the shifted matrix S = (W - c I) / (1 - c)
keeps the average and has the others within rho = r / (1 - c) of zero. Among polynomials of
degree k that keep the average, T_k(S / rho) / T_k(1 / rho) damps them most, and the three-term
recurrence of the Chebyshev polynomials T_k turns that into

    x[k+1] = omega[k+1] S x[k] + (1 - omega[k+1]) x[k-1],

where omega[1] = 1, omega[2] = 1 / (1 - rho^2 / 2) and omega[k+1] = 1 / (1 - omega[k] rho^2 / 4).
"""

import numpy as np

from flockopt_core.network cimport Block, mix


cdef void next_omega(Chebyshev* recurrence) noexcept nogil:
    cdef double rho = recurrence.radius / (1.0 - recurrence.centre)
    if recurrence.omega == 0.0:
        recurrence.omega = 1.0
    elif recurrence.omega == 1.0:
        recurrence.omega = 1.0 / (1.0 - rho * rho / 2.0)
    else:
        recurrence.omega = 1.0 / (1.0 - recurrence.omega * rho * rho / 4.0)


cdef void accelerated_mix(
    const Weights* W, const Chebyshev* recurrence, const double* x, double* previous,
    double* mixed, Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    # Written in differences, so that rounding vanishes as the agents agree:
    # previous = x + omega / (1 - c) * (W @ x - x) + (omega - 1) * (x - previous)
    cdef double pull = recurrence.omega / (1.0 - recurrence.centre)
    cdef double momentum = recurrence.omega - 1.0
    cdef Py_ssize_t k
    mix(W, x, mixed, width, start, stop)
    for k in range(start * width, stop * width):
        previous[k] = x[k] + (pull * (mixed[k] - x[k]) + momentum * (x[k] - previous[k]))


cdef class Rounds:
    """The state of consensus on one block.

    A round is `begin`, then `mix_rows` over all own rows in any split, then `finish`. A block
    with outside neighbours first writes what they sent into `current[n_own:]`. `run` does whole
    rounds for a block that holds everyone.
    """

    cdef public Block block
    cdef public Py_ssize_t nit
    cdef public bint accelerated
    cdef public Chebyshev recurrence
    cdef readonly object buffers
    cdef double[:, :, ::1] rows
    cdef Py_ssize_t width

    def __cinit__(self, Block block, Py_ssize_t width):
        self.block = block
        self.width = width
        # Planes 0 and 1 take turns as the current iterate. Plane 2 is scratch.
        self.buffers = np.zeros((3, block.n_rows, width))
        self.rows = self.buffers

    def __reduce__(self):
        state = self.buffers, self.nit, self.accelerated, self.recurrence
        return Rounds, (self.block, self.width), state

    def __setstate__(self, state):
        self.buffers[...], self.nit, self.accelerated, self.recurrence = state

    @property
    def current(self):
        return self.buffers[self.nit & 1]

    def ratios(self):
        """Push-sum's estimates, current[:, :-1] / current[:, -1:], in the scratch plane."""
        cdef const double* x = &self.rows[self.nit & 1, 0, 0]
        cdef double* out = &self.rows[2, 0, 0]
        cdef Py_ssize_t i, c, n = self.block.n_own, dim = self.width - 1
        for i in range(n):
            for c in range(dim):
                out[i * dim + c] = x[i * self.width + c] / x[i * self.width + dim]
        return self.buffers[2].ravel()[:n * dim].reshape(n, dim)

    cdef void _mix_rows(self, const Weights* W, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t now = self.nit & 1
        cdef double* x = &self.rows[now, 0, 0]
        cdef double* other = &self.rows[1 - now, 0, 0]
        if self.accelerated:
            accelerated_mix(
                W, &self.recurrence, x, other, &self.rows[2, 0, 0], self.width, start, stop
            )
        else:
            mix(W, x, other, self.width, start, stop)

    def begin(self):
        next_omega(&self.recurrence)

    def mix_rows(self, Py_ssize_t start, Py_ssize_t stop):
        cdef Block block = self.block
        with nogil:
            self._mix_rows(&block.weights, start, stop)

    def finish(self):
        self.nit += 1

    def run(self, Py_ssize_t rounds):
        cdef Block block = self.block  # Keeps the weights alive if another thread replaces them.
        with nogil:
            while rounds > 0:
                next_omega(&self.recurrence)
                self._mix_rows(&block.weights, 0, block.n_own)
                self.nit += 1
                rounds -= 1
