# Random numbers from a key and a counter (SplitMix64). With no state, a draw does not depend on
# how agents or rounds are grouped.

from libc.math cimport M_PI, cos, log, sqrt
from libc.stdint cimport uint64_t


cdef inline uint64_t draw(uint64_t key, uint64_t counter) noexcept nogil:
    cdef uint64_t x = key + counter * 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


ctypedef struct Stream:
    uint64_t key, counter


cdef inline Stream substream(uint64_t key, uint64_t label) noexcept nogil:
    return Stream(draw(key, label), 0)


cdef inline uint64_t bits(Stream* stream) noexcept nogil:
    stream.counter += 1
    return draw(stream.key, stream.counter)


cdef inline double uniform(Stream* stream) noexcept nogil:
    # In [0, 1).
    return <double><long long>(bits(stream) >> 11) * 1.1102230246251565e-16


cdef inline Py_ssize_t below(Stream* stream, Py_ssize_t limit) noexcept nogil:
    # A whole number in [0, limit).
    return <Py_ssize_t>(uniform(stream) * limit)


cdef inline double normal(Stream* stream) noexcept nogil:
    cdef double radius = sqrt(-2.0 * log(1.0 - uniform(stream)))
    return radius * cos(2.0 * M_PI * uniform(stream))
