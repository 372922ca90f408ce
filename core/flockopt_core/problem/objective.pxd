cimport cython

from flockopt_core.costs.sums cimport Order, Sums


@cython.final
cdef class Objective:
    cdef object add_to, ridge
    cdef readonly Py_ssize_t n_agents, extra_numbers
    cdef readonly bint has_values, is_quadratic, flattens_out, is_constrained

    cpdef Sums measure(self, x, Order order, Py_ssize_t stride=*)
