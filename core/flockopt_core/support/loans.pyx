"""Loans of kernels, which `loans.pxd` describes."""

from libc.stdlib cimport calloc

from flockopt_core.support.calls cimport require_idle

cdef extern from *:
    """
    #ifdef _MSC_VER
    #include <intrin.h>
    #define flockopt_swap(at, old, new) (_InterlockedCompareExchange64(at, new, old) == (old))
    #define flockopt_put(at, new) _InterlockedExchange64(at, new)
    #else
    #define flockopt_swap(at, old, new) __sync_bool_compare_and_swap(at, old, new)
    #define flockopt_put(at, new) __atomic_store_n(at, new, __ATOMIC_RELEASE)
    #endif
    """
    bint swap "flockopt_swap"(int64_t* at, int64_t old, int64_t new) noexcept nogil
    void put "flockopt_put"(int64_t* at, int64_t new) noexcept nogil

cdef Slot* first_free = NULL
cdef int64_t last_ticket = 0


cdef int64_t call(Slot* slot, int64_t ticket, int64_t action, void** arguments) noexcept nogil:
    # An `Outcome`, or -1 if the loan is over or another thread is in the kernel.
    if not swap(&slot.ticket, ticket, -ticket):
        return -1
    cdef Outcome outcome = slot.entry(slot.state, action, arguments)
    put(&slot.ticket, ticket)
    return outcome


cdef class Loan:
    """`at_the_end` is called once the kernel is free again."""

    @property
    def address(self):
        return <size_t>self.slot

    def end(self):
        global first_free
        if self.slot != NULL:
            put(&self.slot.ticket, 0)
            self.slot.next_free, first_free = first_free, self.slot
            self.slot, self.busy[0], self.owner = NULL, False, None
            if self.at_the_end is not None:
                self.at_the_end()

    def __del__(self):
        self.end()


cdef Loan lend(owner, bint* busy, Entry entry, void* state, tuple sizes):
    global first_free, last_ticket
    cdef Loan loan = Loan.__new__(Loan)
    require_idle(busy[0], "stepper")
    cdef Slot* slot = first_free if first_free != NULL else <Slot*>calloc(1, sizeof(Slot))
    if slot == NULL:
        raise MemoryError
    first_free, last_ticket = slot.next_free, last_ticket + 1
    for k in range(len(sizes)):
        slot.sizes[k] = sizes[k]
    slot.call, slot.entry, slot.state, slot.ticket = call, entry, state, last_ticket
    loan.slot, loan.busy, loan.owner, busy[0] = slot, busy, owner, True
    return loan
