"""The question of a sweep, which `sweep.pxd` describes."""

import numpy as np

cimport cython

cdef double LARGEST = 1e150

# A question's numbers are its phase, money and stiffness, and then its `vectors`.
cdef enum:
    N_SCALARS = 3
    N_VECTORS = 4
    N_SUMMED_VECTORS = 6  # Those of `Sums`.

NONE = 1e300
GAP = 0  # Its place in the sums.
N_EXTREMES = sizeof(Extremes) // sizeof(double)  # They come last.


cpdef Py_ssize_t size_of_sums(Py_ssize_t r) noexcept:
    cdef Py_ssize_t structs = sizeof(Totals) + sizeof(Ray) + sizeof(Extremes)
    return structs // sizeof(double) + r * (N_SUMMED_VECTORS + r)


@cython.final
cdef class Question:
    """A new one asks for a survey. `agents.pyx` says what the agents make of the others."""

    def __init__(self, Py_ssize_t r):
        self.r, self.phase, self.money, self.stiffness = r, SURVEY, 1.0, 1.0
        self.vectors = np.zeros((N_VECTORS, r))
        self.volume, self.price = self.vectors[0], self.vectors[1]
        self.offset, self.direction = self.vectors[2], self.vectors[3]
        self.volume[:] = 1.0

    cdef Question copy(self):
        cdef Question other = Question(self.r)
        other.phase, other.money, other.stiffness = self.phase, self.money, self.stiffness
        other.vectors[:] = self.vectors
        return other

    @staticmethod
    def of(numbers):
        """The inverse of `numbers`. One that has come in a message may not make sense."""
        cdef Question asked = Question((len(numbers) - N_SCALARS) // N_VECTORS)
        asked.phase = int(numbers[0]) if SURVEY <= numbers[0] <= TRIAL else TRIAL + 1
        asked.money, asked.stiffness = numbers[1:N_SCALARS]
        np.asarray(asked.vectors).flat = numbers[N_SCALARS:]
        return asked

    @property
    def size(self):
        return N_SCALARS + N_VECTORS * self.r

    @property
    def is_first(self):
        """Whether it begins a solve that knows nothing of earlier ones."""
        return self.phase == SURVEY and self.stiffness == 1

    @property
    def makes_sense(self):
        positive = self.money > 0 and self.stiffness > 0 and self.volumes.min() > 0
        return bool(self.phase <= TRIAL and positive and abs(self.numbers).max() < LARGEST)

    @property
    def volumes(self):
        return np.array(self.volume)

    @property
    def numbers(self):
        return np.append([self.phase, self.money, self.stiffness], self.vectors)

    @property
    def prices(self):
        cdef Py_ssize_t k
        return np.array([self.price[k] + self.offset[k] for k in range(self.r)])
