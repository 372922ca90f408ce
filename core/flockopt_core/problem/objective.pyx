"""What a compiled root needs to know of a problem."""

from flockopt_core.support.memory cimport data_of


cdef class Objective:
    """`add_to(sums, x, scale)` adds all agents' costs. `ridge` is the regulariser's smooth part.

    A message up the tree has `extra_numbers` beside `Sums.message_size`. A problem `is_constrained`
    if it has a constraint, or a regulariser that is not smooth.
    """

    def __cinit__(
        self, add_to, ridge, n_agents, extra_numbers, has_values, is_quadratic, flattens_out,
        is_constrained,
    ):
        self.add_to, self.ridge, self.n_agents = add_to, ridge, n_agents
        self.extra_numbers, self.has_values = extra_numbers, has_values
        self.is_quadratic, self.flattens_out = is_quadratic, flattens_out
        self.is_constrained = is_constrained

    cpdef Sums measure(self, x, Order order, Py_ssize_t stride=1):
        """The sums at x, which is a C-ordered array."""
        cdef Sums sums = Sums.__new__(Sums, len(x), <int>order, stride)
        self.add_to(sums, x, 1.0)
        if self.ridge is not None:
            sums.add_ridge_at(<double*>data_of(self.ridge), 1, <double*>data_of(x))
        return sums
