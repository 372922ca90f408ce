"""The ridge biases of users and items, by alternating sweeps over a store of ratings."""

import numpy as np

from libc.stdint cimport int64_t, uint32_t

# What a sweep reads of an item and what it writes share a cache line.
ctypedef struct Item:
    double bias, taken


cdef inline double sweep_user(
    Item* state, const uint32_t* rated, Py_ssize_t count, double total, double ridge
) noexcept nogil:
    # bias = (total - state.bias[rated].sum()) / (count + ridge); state.taken[rated] += bias
    # Four ratings at a time, in sums that do not wait for each other.
    cdef double[4] sums = [total, 0.0, 0.0, 0.0]
    cdef Py_ssize_t j, k, fours = count // 4
    for k in range(fours):
        for j in range(4):
            sums[j] -= state[rated[4 * k + j]].bias
    total = (sums[0] + sums[1]) + (sums[2] + sums[3])
    for k in range(4 * fours, count):
        total -= state[rated[k]].bias
    cdef double bias = total / (count + ridge)
    for k in range(fours):
        for j in range(4):
            state[rated[4 * k + j]].taken += bias
    for k in range(4 * fours, count):
        state[rated[k]].taken += bias
    return bias


def fit_biases(
    ratings, const double[::1] user_sums, const double[:, ::1] item_sums,
    const double[::1] start, double user_ridge, double item_ridge, int sweeps,
):
    """The users' and the items' biases, from the sums of `step.unexplained`.

    `start` has the last biases of the items that are not new.
    """
    cdef const int64_t[::1] starts = ratings[0]
    cdef const uint32_t[::1] items = ratings[1]
    cdef Py_ssize_t user, item, n_items = item_sums.shape[0]
    biases = np.empty(user_sums.shape[0]), np.empty(n_items)
    cdef double[::1] of_user = biases[0], of_item = biases[1], room = np.empty(2 * n_items)
    cdef Item* state = <Item*>&room[0]
    with nogil:
        for item in range(n_items):
            state[item] = Item(start[item] if item < start.shape[0] else 0.0, 0.0)
        for _ in range(sweeps):
            for user in range(of_user.shape[0]):
                of_user[user] = sweep_user(
                    state, &items[0] + starts[user], starts[user + 1] - starts[user],
                    user_sums[user], user_ridge,
                )
            for item in range(n_items):
                of_item[item] = (
                    (item_sums[item, 0] - state[item].taken) / (item_sums[item, 1] + item_ridge)
                )
                state[item] = Item(of_item[item], 0.0)
    return biases
