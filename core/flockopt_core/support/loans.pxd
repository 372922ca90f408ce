# Lending a kernel to a user's Numba function, for the length of one call of that.
#
# The function gets the address of a slot and a ticket, and holds no reference, so an exception
# leaks nothing of ours. Slots are never freed, so a stepper that was smuggled out of the call
# cannot dangle: its ticket no longer fits. `flockopt._running.in_numba` is the other half.

from libc.stdint cimport int64_t

from flockopt_core.support.outcomes cimport Outcome

cdef enum:
    N_SIZES = 4

# Do one of the kernel's actions. Each argument is the memory of an array, NULL, or an integer.
ctypedef Outcome (*Entry)(void* state, int64_t action, void** arguments) noexcept nogil

# Numba reads the first three fields.
cdef struct Slot:
    int64_t (*call)(Slot* slot, int64_t ticket, int64_t action, void** arguments) noexcept nogil
    int64_t ticket  # It is negative during a call, and 0 when the loan is over.
    int64_t sizes[N_SIZES]
    Entry entry
    void* state
    Slot* next_free


cdef class Loan:
    cdef Slot* slot
    cdef bint* busy
    cdef object owner
    cdef public object at_the_end

# The kernel is `busy` until the loan is dropped. It raises RuntimeError if it is so already.
cdef Loan lend(owner, bint* busy, Entry entry, void* state, tuple sizes)
