from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy


cdef class Message:
    cdef readonly uint32_t version, sender, incarnation, epoch
    cdef readonly int64_t nit
    cdef readonly bint skipped
    cdef readonly bytes notes
    cdef readonly list frames


cdef class Radio:
    cdef readonly uint32_t subject, agent, version
    cdef public uint32_t incarnation
    cdef public int64_t clock, n_rejected
    cdef public bint has_sent
    cdef public tuple refusal
    cdef readonly dict parts
    cdef public Py_ssize_t room
    cdef public bint mends
    cdef Py_ssize_t held
    cdef dict begun  # By sender, the key of the last message whose first part has just come.

    cpdef bytes write(self, uint32_t epoch, int64_t nit, bytes notes, list frames, bint skipped=*)
    cpdef bint tick(self)
    cpdef Message read(self, data)
    cpdef Message refuse(self, int cause, sender=*, detail=*)
    cdef Message decode(self, bytes data)
    cdef bytes join(self, bytes part)
    cdef keep_latest(self, sender, count, index, bytes piece)


cdef inline double number_at(const char* at) noexcept:
    cdef double number
    memcpy(&number, at, 8)
    return number
